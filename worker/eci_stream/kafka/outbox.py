"""Packing records into Kafka's batches, without aiokafka's work for each record or its slow checksum."""

from collections.abc import Iterable
from struct import Struct
from typing import Final

from crc32c import crc32c

from eci_stream.machine.marks import native
from eci_stream.machine.pieces import MISSING, Pieces
from eci_stream.machine.records import Byte, Row, Shared, record
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Table, Text, put_part

_BATCH_BYTES: Final = 400_000  # within Kafka's default max.message.bytes
_MOST_FRAMING: Final = 24  # bytes around a key and a value

_START: Final = Struct(">qiibI")  # offset, length of the rest, leader epoch, format, checksum
# Attributes, last offset, first and last timestamp, the producer's id, epoch and sequence, and the count.
_CHECKED: Final = Struct(">hiqqqhii")
_BEFORE_THE_REST: Final = 12
_FORMAT: Final = 2
_TRANSACTIONAL: Final = 0x10


@record
class RecordBatch(Shared):
    """Uncompressed records of one transaction, with one timestamp.

    It stands in for aiokafka's BatchBuilder in `send_batch`. tests/stream/test_private_hooks.py fails when that moves.
    """

    data: Text
    count: int

    def __init__(self, timestamp: int) -> None:
        super().__init__()
        self.data = Table(Byte, bytes(_START.size + _CHECKED.size))
        self._timestamp, self._producer = timestamp, (-1, -1, 0)

    def record_count(self) -> int:
        return self.count

    def close(self) -> None:
        pass

    def closed(self) -> bool:
        return True

    def _set_producer_state(self, producer_id: int, producer_epoch: int, base_sequence: int) -> None:
        self._producer = (producer_id, producer_epoch, base_sequence)

    def _build(self) -> memoryview:
        data, times = self.data.content(), (self._timestamp, self._timestamp)
        _CHECKED.pack_into(data, _START.size, _TRANSACTIONAL, self.count - 1, *times, *self._producer, self.count)
        _START.pack_into(data, 0, 0, len(data) - _BEFORE_THE_REST, -1, _FORMAT, crc32c(data[_START.size :]))
        return data


class Outbox:
    """One partition's records for a transaction."""

    def __init__(self, timestamp: int, records: Iterable[tuple[bytes, bytes | None]] = ()) -> None:
        pack_records.load()  # not later, inside the transaction
        self._timestamp = timestamp
        self._batches: list[RecordBatch] = []
        self._loose = [piece for key_and_value in records for piece in key_and_value]

    @property
    def batches(self) -> list[RecordBatch]:
        """For `send_batch`."""
        self._pack_loose()
        return self._batches

    def add(self, key: bytes, value: bytes | None) -> None:
        self._loose += (key, value)

    def add_all(self, records: Pieces) -> None:
        """Keys and values in turn."""
        self._pack_loose()
        self._pack(records)

    def _pack_loose(self) -> None:
        if self._loose:
            self._pack(Pieces.of(self._loose))
            self._loose.clear()

    def _pack(self, records: Pieces) -> None:
        read, is_full = _Read(), not self._batches
        while read.pieces < records.sizes.size:
            if is_full:
                self._batches.append(RecordBatch(self._timestamp))
            data = self._batches[-1].data
            left = records.data.size - read.data + _MOST_FRAMING * (records.sizes.size - read.pieces) // 2
            data.reserve(min(data.size + left, _BATCH_BYTES))
            is_full = bool(pack_records(self._batches[-1], records, read))


@record
class _Read(Row):
    pieces: int
    data: int


@routine
def pack_records(batch: RecordBatch, records: Pieces, read: _Read) -> int:
    """Returns whether some did not fit. An empty batch takes a record of any size."""
    data = batch.data
    while read.pieces < records.sizes.size:
        key, value = records.sizes[read.pieces], records.sizes[read.pieces + 1]
        content = max(key, 0) + max(value, 0)
        if batch.count and data.size + content + _MOST_FRAMING > _BATCH_BYTES:
            return 1
        _put_varint(data, 3 + _varint_size(batch.count) + _varint_size(key) + _varint_size(value) + content)
        data.append(0)  # attributes
        data.append(0)  # time since the batch's
        _put_varint(data, batch.count)
        for size in (key, value):
            _put_varint(data, size)
            if size != MISSING:  # which Kafka too writes as -1
                put_part(data, records.data, read.data, read.data + size)
                read.data += size
        data.append(0)  # headers
        read.pieces += 2
        batch.count += 1
    return 0


@native
def _put_varint(data: Text, number: int) -> None:
    rest = (number << 1) ^ (number >> 63)
    while rest > 0x7F:
        data.append(rest & 0x7F | 0x80)
        rest >>= 7
    data.append(rest)


@native
def _varint_size(number: int) -> int:
    size, rest = 1, ((number << 1) ^ (number >> 63)) >> 7
    while rest:
        size, rest = size + 1, rest >> 7
    return size
