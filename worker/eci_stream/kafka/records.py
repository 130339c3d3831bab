"""Reading a batch's records one at a time, in bounded memory: the slow way, for what aiokafka's reader cannot take.

The layouts are those of "Message Format" in Kafka's documentation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final, NamedTuple, Protocol

from eci_stream.kafka.codecs import unpack

CODEC_BITS: Final = 0x07
LONGEST_KEY: Final = 4096  # more than any key of the changelog. Of other keys, only their presence counts
NO_TIMESTAMP: Final = -1
BROKERS_TIME_BIT: Final = 0x08


class Record(Protocol):
    """A Kafka record as it was fetched."""

    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


@dataclass(slots=True)
class Bare:
    """A record without its headers."""

    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


@dataclass(slots=True)
class Oversized(Bare):
    """`value` is only the start, one byte longer than the reader would take."""

    size: int


@dataclass(slots=True)
class Unreadable(Bare):
    """Stands for the rest of a batch that cannot be unpacked. `value` is the start of that batch."""

    why: str


class BatchHeader(NamedTuple):
    base_offset: int
    length: int
    leader_epoch: int
    magic: int
    crc: int
    attributes: int
    last_offset_delta: int
    base_timestamp: int
    max_timestamp: int
    producer_id: int
    producer_epoch: int
    base_sequence: int
    record_count: int


class _Reader:
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._piece = b""
        self._at = 0
        self._before = 0

    @property
    def position(self) -> int:
        return self._before + self._at

    def has_more(self) -> bool:
        while self._at == len(self._piece):
            if (piece := next(self._pieces, None)) is None:
                return False
            self._before, self._piece, self._at = self.position, piece, 0
        return True

    def read(self, size: int, keep: int | None = None) -> bytes:
        """Moves past `size` bytes, and returns the first `keep` of them."""
        parts, keep = [], size if keep is None else keep
        while size:
            if size < 0 or not self.has_more():
                raise ValueError("a record's length is wrong")
            step = min(size, len(self._piece) - self._at)
            if keep > 0:
                parts.append(self._piece[self._at : self._at + min(step, keep)])
            self._at, size, keep = self._at + step, size - step, keep - step
        return b"".join(parts)

    def field(self, size: int, keep: int) -> bytes | None:
        return None if size < 0 else self.read(size, keep)

    def integer(self, size: int) -> int:
        return int.from_bytes(self.read(size), signed=True)

    def varint(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            if not self.has_more():
                break
            byte = self._piece[self._at]
            self._at += 1
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return (number >> 1) ^ -(number & 1)
        raise ValueError("a number has no end")


def records_in(header: BatchHeader, body: memoryview, longest: int) -> Iterator[tuple[Bare, int]]:
    """Each record of a batch, with the bytes that were unpacked for it."""
    reader = _Reader(unpack(header.attributes & CODEC_BITS, body))
    for _ in range(header.record_count):
        length = reader.varint()
        end = reader.position + length
        reader.read(1)
        timestamp = header.base_timestamp + reader.varint()
        if header.attributes & BROKERS_TIME_BIT:
            timestamp = header.max_timestamp
        offset = header.base_offset + reader.varint()
        key = reader.field(reader.varint(), LONGEST_KEY)
        value = reader.field(size := reader.varint(), longest + 1)
        reader.read(end - reader.position, keep=0)
        yield _record(offset, timestamp, key, value, size, longest), length


def records_in_old_format(message: memoryview, longest: int) -> Iterator[tuple[Bare, int]]:
    """The same for a message from before Kafka 0.11. A compressed one holds others in its value."""
    ((outer, attributes, length),) = _old_messages(unpack(0, message), len(message))
    if not attributes & CODEC_BITS:
        yield next((record, length) for record, _, _ in _old_messages(unpack(0, message), longest))
        return

    def inner(longest: int) -> Iterator[tuple[Bare, int, int]]:
        return _old_messages(unpack(attributes & CODEC_BITS, memoryview(outer.value or b"")), longest)

    # The outer offset is that of the last inner message. Theirs may count from 0.
    shift = outer.offset - max((record.offset for record, _, _ in inner(0)), default=0)
    for record, _, length in inner(longest):
        record.offset += shift
        if attributes & BROKERS_TIME_BIT:
            record.timestamp = outer.timestamp
        yield record, length


def _old_messages(pieces: Iterator[bytes], longest: int) -> Iterator[tuple[Bare, int, int]]:
    """Each with its attributes and its length."""
    reader = _Reader(pieces)
    while reader.has_more():
        offset, length, _crc, magic, attributes = map(reader.integer, (8, 4, 4, 1, 1))
        timestamp = reader.integer(8) if magic else NO_TIMESTAMP
        key = reader.field(reader.integer(4), LONGEST_KEY)
        value = reader.field(size := reader.integer(4), longest + 1)
        yield _record(offset, timestamp, key, value, size, longest), attributes, length


def _record(offset: int, timestamp: int, key: bytes | None, value: bytes | None, size: int, longest: int) -> Bare:
    return Oversized(offset, timestamp, key, value, size) if size > longest else Bare(offset, timestamp, key, value)
