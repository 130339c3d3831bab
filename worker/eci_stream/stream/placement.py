"""Whether input was placed by its topic's present partition count. Only then does reading it apart keep its order."""

import time
from collections.abc import Callable, Mapping
from contextlib import aclosing
from math import inf
from typing import Final
from zlib import crc32

from aiokafka import TopicPartition
from kafka.partitioner import murmur2

from eci_stream.kafka.fetch import Fetcher
from eci_stream.kafka.scan import scan

# The default partitioners' hashes: Java's and kafka-python's, and librdkafka's.
_HASHES: Final[tuple[Callable[[bytes], int], ...]] = (lambda key: int(murmur2(key)) & 0x7FFFFFFF, crc32)
_MOST_KEYS: Final = 100_000


async def first_misplaced(
    fetcher: Fetcher, starts: Mapping[TopicPartition, int], partitions: int, seconds: float = inf
) -> str | None:
    """A record from these offsets on that shows that no one partitioner has placed them all by this count.

    Each partition is read for at most its share of `seconds`.
    """
    fitting = list(_HASHES)
    for partition, start in sorted(starts.items()):
        deadline = time.monotonic() + seconds / len(starts)
        seen: set[bytes | None] = set()
        async with aclosing(scan(fetcher, partition, start)) as records:
            async for record in records:
                if time.monotonic() > deadline:
                    break
                if (key := record.key) in seen:
                    continue
                fitting = [one for one in fitting if key is not None and one(key) % partitions == partition.partition]
                if not fitting:
                    return f"{partition.topic}-{partition.partition} at offset {record.offset}"
                if len(seen) >= _MOST_KEYS:
                    seen.clear()
                seen.add(key)
    return None
