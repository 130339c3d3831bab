"""Fetched records as a table of where each one lies in its batch, with no object for each."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Final, Self, overload

import numpy as np
from numpy.typing import NDArray

from eci_stream.kafka.records import BROKERS_TIME_BIT, LONGEST_KEY, NO_TIMESTAMP, Bare, BatchHeader, Record
from eci_stream.machine.marks import native
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Bytes, Ints, bytes_at

# The columns. A key and a value are each an address and a size, which is -1 for a null.
OFFSET, TIMESTAMP, KEY, KEY_SIZE, VALUE, VALUE_SIZE = range(6)
WIDTH: Final = 6

_SHORTEST_RECORD: Final = 7
_NO_NUMBER: Final = -(2**62)


class Spans(Sequence[Record]):
    """It never changes. Indexing it makes a record, so that only what must be quick needs to know the table."""

    __slots__ = ("_buffers", "table")

    def __init__(self, table: Ints, buffers: list[tuple[int, Bytes]]) -> None:
        self.table = table  # a row for each record
        self._buffers = buffers  # what the addresses point into, each with the row from which it is not needed

    @classmethod
    def of(cls, records: Iterable[Record]) -> Self:
        rows, pieces, size = [], [], 0
        for record in records:
            key, value = record.key or b"", record.value or b""
            timestamp = NO_TIMESTAMP if record.timestamp is None else record.timestamp  # aiokafka's way to say so
            key_size, value_size = -1 if record.key is None else len(key), -1 if record.value is None else len(value)
            rows += [record.offset, timestamp, size, key_size, size + len(key), value_size]
            pieces += [key, value]
            size += len(key) + len(value)
        table, buffer = np.array(rows, np.int64).reshape(-1, WIDTH), np.frombuffer(b"".join(pieces), np.uint8)
        table[:, KEY::2] += buffer.ctypes.data
        return cls(table, [(len(table), buffer)])

    @classmethod
    def of_values(cls, offsets: list[int], values: list[bytes]) -> Self:
        """With no keys and no timestamps."""
        table, buffer = np.full((len(values), WIDTH), -1, np.int64), np.frombuffer(b"".join(values), np.uint8)
        sizes = np.fromiter(map(len, values), np.int64, len(values))
        table[:, OFFSET], table[:, VALUE_SIZE] = offsets, sizes
        table[:, VALUE] = buffer.ctypes.data + sizes.cumsum() - sizes
        return cls(table, [(len(table), buffer)])

    @classmethod
    def in_batch(cls, header: BatchHeader, body: memoryview) -> Self | None:
        """`body` is not compressed. None if it is damaged, or a record has headers or a very long key."""
        if not 0 <= header.record_count <= len(body) // _SHORTEST_RECORD:
            return None
        table, buffer = np.empty((header.record_count, WIDTH), np.int64), np.frombuffer(body, np.uint8)
        if not find_spans(buffer, buffer.ctypes.data, header.base_offset, header.base_timestamp, table.ravel()):
            return None
        if header.attributes & BROKERS_TIME_BIT:
            table[:, TIMESTAMP] = header.max_timestamp
        return cls(table, [(len(table), buffer)])

    @staticmethod
    def joined(parts: Iterable["Spans"]) -> "Spans":
        filled = [part for part in parts if part]
        if len(filled) <= 1:
            return filled[0] if filled else NO_SPANS
        buffers, before = [], 0
        for part in filled:
            buffers += [(before + min(stop, len(part)), buffer) for stop, buffer in part._buffers]
            before += len(part)
        return Spans(np.concatenate([part.table for part in filled]), buffers)

    @property
    def flat(self) -> Ints:
        """The table, for a routine. These spans must be kept for as long as it is used."""
        return self.table.ravel()

    @property
    def offsets(self) -> Ints:
        return self.table[:, OFFSET]

    @property
    def timestamps(self) -> Ints:
        return self.table[:, TIMESTAMP]

    @property
    def value_sizes(self) -> Ints:
        return self.table[:, VALUE_SIZE]

    def where(self, is_kept: NDArray[np.bool_]) -> "Spans":
        table = self.table[is_kept]
        return Spans(table, [(len(table), buffer) for _, buffer in self._buffers])

    def count_before(self, offset: int) -> int:
        return int(self.offsets.searchsorted(offset))

    def __len__(self) -> int:
        return len(self.table)

    def __iter__(self) -> Iterator[Record]:
        yield from map(_record, *self.table.T.tolist())  # a generator, so that it keeps the buffers

    @overload
    def __getitem__(self, place: int) -> Record: ...
    @overload
    def __getitem__(self, place: slice) -> "Spans": ...
    def __getitem__(self, place: int | slice) -> "Record | Spans":
        if not isinstance(place, slice):
            return _record(*self.table[place].tolist())
        start, stop, step = place.indices(len(self))
        if step != 1:
            raise ValueError("Spans are sliced with no step.")
        if start >= stop:
            return NO_SPANS
        return Spans(self.table[start:stop], [(end - start, buffer) for end, buffer in self._buffers if end > start])


NO_SPANS: Final = Spans(np.empty((0, WIDTH), np.int64), [])


def _record(offset: int, timestamp: int, key: int, key_size: int, value: int, size: int) -> Bare:
    key_bytes = None if key_size < 0 else bytes_at(key, key_size)
    return Bare(offset, timestamp, key_bytes, None if size < 0 else bytes_at(value, size))


@routine
def find_spans(body: Bytes, address: int, base_offset: int, base_timestamp: int, table: Ints) -> int:
    """Whether the body is exactly the records that fill the table."""
    at = 0
    for row in range(0, len(table), WIDTH):
        length, at = _varint(body, at)
        end = at + length
        attributes, at = _varint(body, at)
        later, at = _varint(body, at)
        further, at = _varint(body, at)
        key_size, key = _varint(body, at)
        if attributes != 0 or later == _NO_NUMBER or further < 0 or not -1 <= key_size <= LONGEST_KEY:
            return False
        size, value = _varint(body, key + max(key_size, 0))
        at = value + max(size, 0) + 1
        if size < -1 or at != end or end > len(body) or body[end - 1] != 0:  # the last is the count of headers
            return False
        table[row + OFFSET], table[row + TIMESTAMP] = base_offset + further, base_timestamp + later
        table[row + KEY], table[row + KEY_SIZE] = address + key, key_size
        table[row + VALUE], table[row + VALUE_SIZE] = address + value, size
    return at == len(body)


@native
def _varint(body: Bytes, at: int) -> tuple[int, int]:
    """The number, and where the next begins."""
    number = shift = 0
    while at < len(body) and shift < 56:
        byte = int(np.int64(body[at]))
        number, shift, at = number | (byte & 0x7F) << shift, shift + 7, at + 1
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), at
    return _NO_NUMBER, len(body)
