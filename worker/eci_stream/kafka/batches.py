"""The committed records in one partition's fetched batches, whatever they hold, a few megabytes at a time."""

import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, Final, TypeAlias

from aiokafka.errors import CorruptRecordException
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.default_records import DefaultRecordBatch
from crc32c import crc32c

from eci_stream.kafka.codecs import UNPACKING_ERRORS, unpack
from eci_stream.kafka.records import (
    CODEC_BITS,
    LONGEST_KEY,
    NO_TIMESTAMP,
    Bare,
    BatchHeader,
    Record,
    Unreadable,
    records_in,
    records_in_old_format,
)
from eci_stream.kafka.spans import Spans

LONGEST_VALUE: Final = 4 << 20  # unless the reader says otherwise. The worker writes none over 1 MB

_START: Final = struct.Struct(">qiIb")  # offset, length of the rest, CRC in the old formats, format
_HEADER: Final = struct.Struct(">qiibIhiqqqhii")
_BEFORE_THE_REST: Final = 12
_CHECKED_FROM: Final = 21
_CODEC_BYTE: Final = 22
_TRANSACTIONAL_BIT: Final = 0x10
_CONTROL_BIT: Final = 0x20
# aiokafka's compiled reader unpacks a batch whole, so it gets only those within these.
_WHOLE_BYTES: Final = 8 << 20
_WHOLE_RECORDS: Final = 100_000
_OBJECT_BYTES: Final = 128  # what a record costs beyond its content
_BAGGAGE_BYTES: Final = 256  # for each record, in keys and headers, before they are worth dropping
_SHOWN_BYTES: Final = 16 << 10

# Records, or None for a batch that is not for readers; the offset after them; and their cost in bytes.
_Step: TypeAlias = tuple[Sequence[Any] | None, int, int]
_value_of: Final = attrgetter("value")


class Unpacking:
    """The records from `offset` on. `aborted` has the producer and first offset of each aborted transaction."""

    def __init__(
        self,
        data: bytes,
        aborted: Iterable[tuple[int, int]],
        offset: int,
        longest: int = LONGEST_VALUE,
        *,
        as_spans: bool = False,
    ) -> None:
        """`as_spans` makes `take_spans` the quick way, and `take` the slow one."""
        self.offset = offset  # after all that was taken
        self.is_done = False
        self.missing = 0  # offsets that the last `take` passed, and the log no longer holds
        self._steps = _steps(memoryview(data), sorted(aborted, key=lambda one: -one[1]), offset, longest, as_spans)

    def take(self, budget: int) -> list[Record]:
        """About that many bytes of records. Raises only for a checksum that fails, which no producer can cause."""
        taken: list[Record] = []
        for records in self._take(budget):
            taken += records
        return taken

    def take_spans(self, budget: int) -> list[Spans]:
        taken: list[Spans] = []
        objects: list[Record] = []
        for records in self._take(budget):
            if type(records) is Spans:
                taken += [Spans.of(objects), records] if objects else [records]
                objects = []
            else:
                objects += records
        return [*taken, Spans.of(objects)] if objects else taken

    def _take(self, budget: int) -> list[Sequence[Record]]:
        taken: list[Sequence[Record]] = []
        self.missing = 0
        for records, after, cost in self._steps:
            if records:
                taken.append(records)
            if records is not None and not (type(records) is list and records and type(records[-1]) is Unreadable):
                self.missing += max(after - self.offset - len(records), 0)
            self.offset = max(self.offset, after)
            if (budget := budget - cost) < 0:
                return taken
        self.is_done = True
        return taken


def _steps(
    data: memoryview, aborted: list[tuple[int, int]], offset: int, longest: int, as_spans: bool
) -> Iterator[_Step]:
    aborting: set[int] = set()
    end, size = 0, len(data)
    while end + _START.size <= size:
        first, length, old_crc, magic = _START.unpack_from(data, start := end)
        if length < _START.size - _BEFORE_THE_REST:
            raise CorruptRecordException(f"The batch at offset {first} is too short")
        if (end := start + _BEFORE_THE_REST + length) > size:
            return  # the broker cuts the last one off at the size that was asked for
        raw = data[start:end]
        if magic < 2:
            if zlib.crc32(raw[_START.size - 1 :]) != old_crc:
                raise CorruptRecordException(f"The message at offset {first} fails its checksum")
            yield from _one_by_one(records_in_old_format(raw, longest), raw, offset, first)
            continue

        batch = DefaultRecordBatch(raw)
        if crc32c(raw[_CHECKED_FROM:]) != batch.crc:  # aiokafka's own check is ten times slower
            raise CorruptRecordException(f"The batch at offset {first} fails its checksum")
        attributes, after = batch.attributes, batch.next_offset
        if attributes & (_TRANSACTIONAL_BIT | _CONTROL_BIT):
            while aborted and aborted[-1][1] < after:
                aborting.add(aborted.pop()[0])
            # Compaction leaves markers with no record in them.
            if attributes & _CONTROL_BIT and any(ControlRecord.parse(one.key) == ABORT_MARKER for one in batch):
                aborting.discard(batch.producer_id)
            if attributes & _CONTROL_BIT or batch.producer_id in aborting:
                yield [], first, 0
                yield None, after, 0
                continue
        plain = _plain(raw, attributes & CODEC_BITS, after - first)
        if plain and as_spans and (spans := Spans.in_batch(_header_of(plain), plain[_HEADER.size :])):
            cost = len(plain) + _OBJECT_BYTES * len(spans)
            yield spans if first >= offset else spans[spans.count_before(offset) :], after, cost
        elif plain and (whole := _whole(batch if plain is raw else DefaultRecordBatch(plain), len(plain))):
            records, cost = whole
            yield records if first >= offset else [one for one in records if one.offset >= offset], after, cost
        else:
            yield from _one_by_one(records_in(_header_of(raw), raw[_HEADER.size :], longest), raw, offset, after - 1)


def _header_of(raw: memoryview) -> BatchHeader:
    return BatchHeader._make(_HEADER.unpack_from(raw))


def _plain(raw: memoryview, codec: int, count: int) -> memoryview | None:
    """The batch with no compression. None for one that is too large, or damaged."""
    if count > _WHOLE_RECORDS or len(raw) > _WHOLE_BYTES:
        return None
    if not codec:
        return raw
    plain = bytearray(raw[: _HEADER.size])
    plain[_CODEC_BYTE] &= ~CODEC_BITS
    try:
        for piece in unpack(codec, raw[_HEADER.size :]):
            if len(plain) + len(piece) > _WHOLE_BYTES:
                return None
            plain += piece
    except UNPACKING_ERRORS:
        return None
    return memoryview(plain)


def _whole(batch: Any, size: int) -> tuple[list[Any], int] | None:
    """The records and their cost. None for a batch that aiokafka fails on."""
    try:
        records = list(batch)
    except (*UNPACKING_ERRORS, CorruptRecordException):  # a header's name that is not UTF-8, for one
        return None
    # An event keeps its record until it is processed, and only values count towards a queue's size.
    allowed = _BAGGAGE_BYTES * len(records)
    if size > allowed and size - sum(map(len, filter(None, map(_value_of, records)))) > allowed:
        records = [Bare(one.offset, one.timestamp, one.key and one.key[:LONGEST_KEY], one.value) for one in records]
    return records, size + _OBJECT_BYTES * len(records)


def _one_by_one(records: Iterator[tuple[Bare, int]], raw: memoryview, offset: int, last: int) -> Iterator[_Step]:
    try:
        for record, length in records:
            is_new = offset <= record.offset <= last
            offset = record.offset + 1 if is_new else offset
            yield [record] if is_new else [], offset, length + _OBJECT_BYTES
    except UNPACKING_ERRORS as error:
        if offset <= last:
            yield [Unreadable(last, NO_TIMESTAMP, b"", bytes(raw[:_SHOWN_BYTES]), str(error))], last + 1, _SHOWN_BYTES
    yield [], last + 1, 0
