"""A batch's events as rows for the join, each with its series and its id."""

from collections.abc import Mapping, Sequence
from ctypes import addressof
from functools import lru_cache
from struct import Struct
from typing import Final

import msgspec
from xxhash import xxh3_128_digest

from eci_stream.engine.events import FORECAST, Event, Horizon
from eci_stream.engine.series import NEVER, Series, digest_of_horizon
from eci_stream.engine.waiting import AS_NUMBER, AS_TEXT, NO_HORIZON, Digest
from eci_stream.machine.records import Byte, Int32, Row, record
from eci_stream.machine.tables import Table, Text

# A forecast's id is the hash of these bytes, its series' name, a zero byte and its horizon, so they can never change.
_pack_with_band: Final = Struct("<qqd?dd").pack
_pack_without_band: Final = Struct("<qqd17x").pack

_encode: Final = msgspec.json.Encoder().encode
_UNKNOWN: Final = Series.__new__(Series)  # it is under no policy


@record
class EventRow(Row):
    series: Series  # as it was when the batch began
    known_at: int
    time: int
    value: float
    kind: Byte

    # Only a forecast has these.
    spelling: Byte
    extra_size: Int32
    extra_start: int
    lower: float
    upper: float
    digest: Digest
    horizon: Digest


_pack_forecast: Final = Struct("PqqdBBiqdd16s16s").pack
_pack_other: Final = Struct("PqqdB63x").pack


def rows_of(events: Sequence[Event], known: Mapping[str, Series]) -> tuple[Table[EventRow], Text]:
    """Also gives the forecasts' extra fields, as JSON."""
    find, rows, extras = known.get, [], bytearray()
    usual_horizon = _describe_horizon(None)
    for event in events:
        name, at, time, value = event.series, event.known_at, event.time, event.value
        series = addressof(find(name, _UNKNOWN))
        if event.kind != FORECAST:
            rows.append(_pack_other(series, at, time, value, event.kind))
            continue
        lower, upper, stamp = event.lower, event.upper, at if event.dated else NEVER
        if lower == lower:
            identity = _pack_with_band(time, stamp, value + 0.0, True, lower + 0.0, upper + 0.0)
        else:
            identity = _pack_without_band(time, stamp, value + 0.0)
        spelling, ending, horizon = usual_horizon if event.horizon is None else _describe_horizon(event.horizon)
        digest = xxh3_128_digest(identity + name.encode() + ending)
        start = size = 0
        if event.extra is not None:
            start, size = len(extras), len(extra := _encode(event.extra))
            extras += extra
        rows.append(
            _pack_forecast(series, at, time, value, FORECAST, spelling, size, start, lower, upper, digest, horizon)
        )
    table: Table[EventRow] = Table(EventRow)
    table.hold(bytearray().join(rows))
    return table, Table(Byte, extras)


def spelling_of(horizon: Horizon) -> int:
    return NO_HORIZON if horizon is None else AS_TEXT if isinstance(horizon, str) else AS_NUMBER


@lru_cache(maxsize=4096)
def _describe_horizon(horizon: Horizon) -> tuple[int, bytes, bytes]:
    """Its spelling, its part of a forecast's id, and its digest."""
    key = "" if horizon is None else str(horizon)
    return spelling_of(horizon), b"\0" + key.encode(), digest_of_horizon(key)
