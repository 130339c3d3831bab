"""Outcomes in COPY's binary format, which Postgres takes in with no parsing. Each field is a length and its bytes."""

from binascii import a2b_hex
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from struct import Struct
from typing import Any, Final

COPY_OUTCOMES: Final = """
    COPY {table} (
        track, method, time, issued_at, observed_at,
        history, number, id, forecast, calibrated, issued_after_label, superseded, actual, lower, upper
    ) FROM STDIN (FORMAT binary)
"""
HEADER: Final = b"PGCOPY\n\xff\r\n\0" + bytes(8)
TRAILER: Final = b"\xff\xff"

_FIELDS: Final = 15
_NULL: Final = b"\xff" * 4
_POSTGRES_EPOCH: Final = datetime(2000, 1, 1, tzinfo=UTC)
_MICROSECOND: Final = timedelta(microseconds=1)
_MOST_TIMES: Final = 50_000

_pack_head: Final = Struct(">h ii i").pack
_pack_time: Final = Struct(">iq").pack
_pack_float: Final = Struct(">id").pack
_pack_middle: Final = Struct(">ii iq i16s id i? i? i?").pack
_pack_floats: Final = Struct(">id id id").pack


class _Times(dict[str | None, bytes]):
    """Most outcomes of a batch share their times."""

    def __missing__(self, text: str | None) -> bytes:
        if text is None:
            return _NULL
        moment = datetime.fromisoformat(text)
        if moment.tzinfo is None or not 1 < moment.year < 9999:
            raise ValueError("a time has no zone or is out of range")
        if len(self) >= _MOST_TIMES:
            self.clear()
        field = self[text] = _pack_time(8, (moment - _POSTGRES_EPOCH) // _MICROSECOND)
        return field


_TIMES: Final = _Times()
time_field: Final = _TIMES.__getitem__


def head_of_row(track: int, method: str) -> bytes:
    name = method.encode()
    return _pack_head(_FIELDS, 4, track, len(name)) + name


def track_in(head: bytes) -> int:
    return int.from_bytes(head[6:10])


def encode_rows(history: int, numbered: Iterable[tuple[int, Any]], heads: Mapping[Any, bytes]) -> bytes:
    """One row per outcome and level. Raises KeyError for a track with no head, and AttributeError for a revision."""
    pieces: list[bytes] = []
    times = _TIMES
    for number, o in numbered:
        actual = o.actual
        middle = _pack_middle(
            4, history, 8, number, 16, a2b_hex(o.id), 8, o.forecast,
            1, o.status == "calibrated", 1, o.issued_after_label, 1, o.superseded,
        )  # fmt: skip
        for bounds in o.intervals:
            lower, upper = bounds.lower, bounds.upper
            if actual is None or lower is None or upper is None:
                floats = nullable(actual) + nullable(lower) + nullable(upper)
            else:
                floats = _pack_floats(8, actual, 8, lower, 8, upper)
            head = heads[o.series, o.horizon, bounds.level, o.method]
            pieces += (head, times[o.time], times[o.issued_at], times[o.observed_at], middle, floats)
    return b"".join(pieces)


def nullable(value: float | None) -> bytes:
    return _NULL if value is None else _pack_float(8, value)
