"""Stores outcomes' quantiles: a row of values for each outcome, and each list of probabilities once."""

from struct import unpack
from typing import Any, Final

from psycopg import Cursor
from xxhash import xxh3_64_digest

from eci_stream.audit import copying
from eci_stream.audit.columns import Columns, Event
from eci_stream.audit.scanner import NULL
from eci_stream.machine.byte_ranges import common_length, put_big_endian
from eci_stream.machine.marks import interpreted, native
from eci_stream.machine.records import Byte, Shared, record
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Ints, Table, Text, bytes_at

_COPY: Final = """
    COPY {table} (history, track, number, probabilities_key, time, quantiles) FROM STDIN (FORMAT binary)
"""
_ADD_PROBABILITIES: Final = "INSERT INTO eci_private.probabilities VALUES (%s, %s) ON CONFLICT DO NOTHING"
_FIELDS: Final = 6
_FLOAT8: Final = 701  # the type's number in Postgres


@record
class QuantileRows(Shared):
    """Those of one transaction, kept until its outcomes are in, because a connection runs one COPY at a time."""

    encoded: Text

    def __init__(self) -> None:
        super().__init__()
        self.encoded = Table(Byte)
        self._keys: dict[bytes, int] = {}

    def add(self, history: int, numbers: Ints, columns: Columns) -> None:
        if columns.quantiles.size:
            write_quantiles(self, history, numbers, columns)

    def store(self, cursor: Cursor[Any], table: str) -> None:
        if not self._keys:
            return
        with cursor.copy(_COPY.format(table=table).encode()) as copy:
            for piece in (copying.HEADER, self.encoded.content(), copying.TRAILER):
                copy.write(piece)
        lists = [(key, list(unpack(f">{len(packed) // 8}d", packed))) for packed, key in self._keys.items()]
        cursor.executemany(_ADD_PROBABILITIES, sorted(lists))  # the order keeps two writers from deadlocking

    @interpreted
    def key_of(self, address: int, size: int) -> int:
        """Of the probabilities that are packed there."""
        packed = bytes_at(address, size)
        if packed not in self._keys:
            self._keys[packed] = int.from_bytes(xxh3_64_digest(packed), signed=True)
        return self._keys[packed]


@routine
def write_quantiles(rows: QuantileRows, history: int, numbers: Ints, columns: Columns) -> int:
    out, key, last_address, last_size = rows.encoded, 0, 0, 0
    for place in range(columns.events.size):
        event = columns.events[place]
        size = 8 * (event.quantiles_end - event.quantiles_start)
        if not (event.is_read and size):
            continue
        address = columns.probabilities.address + 8 * event.quantiles_start
        if size != last_size or common_length(address, last_address, size) < size:
            key, last_address, last_size = rows.key_of(address, size), address, size
        put_big_endian(out, _FIELDS, 2)
        copying.put_integer(out, history)
        copying.put_integer(out, columns.keys.rows[event.key].track)
        copying.put_word(out, numbers[place])
        put_big_endian(out, 8, 4)  # not `put_word`, since a key may have the bits of NULL
        put_big_endian(out, key, 8)
        copying.put_word(out, event.time)
        _put_array(out, event, columns.quantiles)
    return 0


@native
def _put_array(out: Text, event: Event, values: Table[int]) -> None:
    count, nulls = event.quantiles_end - event.quantiles_start, 0
    for place in range(event.quantiles_start, event.quantiles_end):
        nulls += values[place] == NULL
    # Its size, its dimensions, whether it has nulls, its type, its length and its first index.
    for number in (20 + 12 * count - 8 * nulls, 1, min(nulls, 1), _FLOAT8, count, 1):
        put_big_endian(out, number, 4)
    for place in range(event.quantiles_start, event.quantiles_end):
        copying.put_word(out, values[place])
