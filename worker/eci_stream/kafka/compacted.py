"""The latest value of each key in one of the worker's compacted logs."""

from collections.abc import Callable, Iterable

from eci_stream.engine.stored import damaged
from eci_stream.kafka.records import Record, Unreadable


def keep_latest(
    log: dict[bytes, bytes], records: Iterable[Record], wanted: Callable[[bytes], bool] | None = None
) -> None:
    """A key that is not `wanted` gets an empty value, so that it can still be counted."""
    for record in records:
        if isinstance(record, Unreadable):
            raise damaged("record batch", record.why)
        key = record.key or b""
        if record.value is None:
            log.pop(key, None)
        else:
            log[key] = record.value if wanted is None or wanted(key) else b""
