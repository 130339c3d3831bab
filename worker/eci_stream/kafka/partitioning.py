"""Which partition holds a series."""

from functools import lru_cache

from kafka.partitioner import murmur2


@lru_cache(maxsize=65_536)
def home_partition(series: str, partitions: int) -> int:
    """Where Java's and kafka-python's default partitioners put a record keyed by the series."""
    return (int(murmur2(series.encode())) & 0x7FFFFFFF) % partitions
