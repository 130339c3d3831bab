"""COPY's binary format, which Postgres takes in with no parsing. Each field is a length and its bytes."""

from typing import Final

from eci_stream.audit.scanner import NULL
from eci_stream.audit.track_keys import TrackKeys
from eci_stream.machine.byte_ranges import put_big_endian
from eci_stream.machine.marks import native
from eci_stream.machine.tables import Text, bytes_at, put, put_part

HEADER: Final = b"PGCOPY\n\xff\r\n\0" + bytes(8)
TRAILER: Final = b"\xff\xff"

_NO_LENGTH: Final = -1


@native
def put_boolean(out: Text, value: bool) -> None:
    put_big_endian(out, 1, 4)
    put_big_endian(out, 1 if value else 0, 1)


@native
def put_integer(out: Text, number: int) -> None:
    put_big_endian(out, 4 << 32 | number, 8)


@native
def put_word(out: Text, word: int) -> None:
    """A bigint, a time, a float's bits, or NULL."""
    if word == NULL:
        put_big_endian(out, _NO_LENGTH, 4)
    else:
        put_big_endian(out, 8, 4)
        put_big_endian(out, word, 8)


@native
def put_uuid(out: Text, high: int, low: int) -> None:
    put_big_endian(out, 16, 4)
    put_big_endian(out, high, 8)
    put_big_endian(out, low, 8)


@native
def put_json(out: Text, address: int, size: int) -> None:
    """Null if there is no text."""
    put_big_endian(out, size or _NO_LENGTH, 4)
    if size:
        put(out, bytes_at(address, size))


@native
def put_track_and_method(out: Text, keys: TrackKeys, place: int) -> None:
    key = keys.rows[place]
    put_integer(out, key.track)
    put_big_endian(out, key.method_end - key.method_start, 4)
    put_part(out, keys.texts, key.method_start, key.method_end)
