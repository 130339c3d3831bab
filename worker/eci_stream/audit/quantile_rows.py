"""Stores outcomes' quantiles: a row of values for each outcome, and each list of probabilities once."""

from functools import cache
from struct import Struct, pack
from typing import Any, Final

from psycopg import Cursor
from xxhash import xxh3_64_digest

from eci_stream.audit import rows
from eci_stream.engine.published import Outcome

_COPY: Final = """
    COPY {table} (history, track, number, probabilities_key, time, quantiles) FROM STDIN (FORMAT binary)
"""
_ADD_PROBABILITIES: Final = "INSERT INTO eci_private.probabilities VALUES (%s, %s) ON CONFLICT DO NOTHING"
_FIELDS: Final = 6
_FLOAT8: Final = 701  # the type's number in Postgres

_pack_head: Final = Struct(">h ii ii iq iq").pack
_pack_array_head: Final = Struct(">i iii ii").pack


class QuantileRows:
    """Those of one transaction, kept until its outcomes are in, because a connection runs one COPY at a time."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self._keys: dict[tuple[float, ...], int] = {}

    def add(self, history: int, number: int, track: int, outcome: Outcome) -> None:
        quantiles = outcome.quantiles or []
        ps = tuple([quantile.p for quantile in quantiles])
        key = self._keys.get(ps)
        if key is None:
            key = self._keys[ps] = int.from_bytes(xxh3_64_digest(pack(f">{len(ps)}d", *ps)), signed=True)
        head = _pack_head(_FIELDS, 4, history, 4, track, 8, number, 8, key)
        self._pieces += (head, rows.time_field(outcome.time), _array([quantile.value for quantile in quantiles]))

    def store(self, cursor: Cursor[Any], table: str) -> None:
        if not self._pieces:
            return
        with cursor.copy(_COPY.format(table=table).encode()) as copy:
            copy.write(b"".join([rows.HEADER, *self._pieces, rows.TRAILER]))
        # The order keeps two writers from deadlocking.
        cursor.executemany(_ADD_PROBABILITIES, sorted((key, list(ps)) for ps, key in self._keys.items()))


def _array(values: list[float | None]) -> bytes:
    if has_nulls := None in values:
        elements = b"".join(map(rows.nullable, values))
    else:
        fields: list[float | None] = [8] * (2 * len(values))
        fields[1::2] = values
        elements = _elements(len(values)).pack(*fields)
    return _pack_array_head(20 + len(elements), 1, has_nulls, _FLOAT8, len(values), 1) + elements


@cache
def _elements(count: int) -> Struct:
    return Struct(">" + "id" * count)
