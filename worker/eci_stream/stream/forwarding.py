"""How the reader of gathered inputs passes events on: in merged order, and many to a record of the rerouted topic."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Final

import msgspec
from aiokafka import TopicPartition

from eci_stream.engine.events import FORECAST, LABEL, Event, Horizon
from eci_stream.engine.stored import check_version
from eci_stream.kafka.records import Record
from eci_stream.stream.batch import Batch, Writes
from eci_stream.stream.origins import LONGEST_ORIGINAL, Element, Forwarded, Original, not_the_workers, original_in

VERSION: Final = 1

_MARK: Final = b"\xc1"  # no JSON, UTF-8 or MessagePack begins with it. A byte for the version follows
_EVENTS_PER_RECORD: Final = 512
_RECORD_BYTES: Final = 300_000
_MOST_KEYS: Final = 500_000


class _Row(msgspec.Struct, array_like=True, gc=False):
    known_at: int
    kind: int
    series: str
    time: int
    value: float
    horizon: Horizon
    lower: float
    upper: float
    dated: bool
    extra: dict[str, Any] | None
    original: Original
    is_scattered: bool


_encode: Final = msgspec.msgpack.Encoder().encode
_decode: Final = msgspec.msgpack.Decoder(list[_Row]).decode


class Forwarder:
    def __init__(self, rerouted: str) -> None:
        self._rerouted = rerouted
        self._keys: tuple[dict[str, int], dict[str, int]] = ({}, {})  # by kind, the hash of each series' key

    def forward(
        self, writes: Writes, batch: Batch, origins: Sequence[tuple[TopicPartition, bool]], homes: dict[str, int]
    ) -> set[str]:
        """Send on the events whose series are in `homes`. Returns the batch's scattered series, wherever they live.

        A series with no key or with several in one topic is scattered: its producer may write those in any order.
        """
        rows: dict[int, list[_Row]] = defaultdict(list)
        scattered: set[str] = set()
        for event, queue in zip(batch.events, batch.queues or (), strict=True):
            if queue == len(origins) - 1:
                continue  # it was rerouted, and so is at home
            origin, name = event.origin, event.series
            key = (origin.record if type(origin) is Element else origin).key
            if key is None or self._keys[event.kind].setdefault(name, hash(key)) != hash(key):
                scattered.add(name)
            if (home := homes.get(name)) is not None:
                partition, with_key = origins[queue]
                rows[home].append(_row(event, original_in(origin, partition, with_key=with_key), name in scattered))
        for home, passed in rows.items():
            writes.counts.rerouted += len(passed)
            for start in range(0, len(passed), _EVENTS_PER_RECORD):
                for value in _records(passed[start : start + _EVENTS_PER_RECORD]):
                    writes.outbox(self._rerouted, home).add(b"forwarded", value)
        for keys in self._keys:
            if len(keys) > _MOST_KEYS:
                keys.clear()
        return scattered


def is_forwarded(record: Record) -> bool:
    return record.value is not None and record.value.startswith(_MARK) and record.key == b"forwarded"


def decode_forwarded(record: Record) -> list[Event]:
    """The events are not checked yet."""
    value = record.value or b""
    try:
        check_version("forwarded events", value[1], VERSION)
        rows = _decode(memoryview(value)[2:])
    except (ValueError, IndexError, RecursionError):
        raise not_the_workers() from None
    if not {row.kind for row in rows} <= {LABEL, FORECAST}:
        raise not_the_workers()
    return [
        Event(
            r.known_at, r.kind, r.series, r.time, r.value, r.horizon, r.lower, r.upper, r.dated,
            Forwarded(record, place, r.original, r.is_scattered), r.extra,
        )
        for place, r in enumerate(rows)
    ]  # fmt: skip


def split_forwarded(record: Record, start: int, home_of: Callable[[str], int]) -> Iterator[tuple[int, bytes]]:
    """Its events from that place on, as records for their homes."""
    rows: dict[int, list[_Row]] = defaultdict(list)
    for event in decode_forwarded(record)[start:]:
        rows[home_of(event.series)].append(_row(event, event.origin.original, event.origin.is_scattered))
    return ((home, value) for home, passed in rows.items() for value in _records(passed))


def _row(e: Event, original: Original, is_scattered: bool) -> _Row:
    if original.value is not None and len(original.value) > LONGEST_ORIGINAL:
        original.value = _cut(original.value)
    return _Row(
        e.known_at, e.kind, e.series, e.time, e.value, e.horizon, e.lower, e.upper, e.dated, e.extra,
        original, is_scattered,
    )  # fmt: skip


def _cut(value: bytes) -> bytes:
    """Still longer than a rejection quotes, and still text if it was."""
    try:
        value.decode()
    except UnicodeDecodeError:
        return value[:LONGEST_ORIGINAL] + _MARK
    return value[: LONGEST_ORIGINAL + 4].decode(errors="ignore").encode()


def _records(rows: list[_Row]) -> Iterator[bytes]:
    value = _encode(rows)
    if len(value) <= _RECORD_BYTES or len(rows) == 1:
        yield _MARK + bytes([VERSION]) + value
    else:
        del value
        yield from _records(rows[: len(rows) // 2])
        yield from _records(rows[len(rows) // 2 :])
