"""Input events."""

from math import nan
from operator import attrgetter
from typing import Any, Final, TypeAlias

import msgspec

Horizon: TypeAlias = str | int | None

# Kinds. They are stored in the journal, and a label sorts before a forecast.
LABEL: Final = 0
FORECAST: Final = 1
SWEEP: Final = 2  # give up on the series' events that have waited too long by the wall clock
DROP: Final = 3  # forget an idle series
SCATTER: Final = 4  # the series arrives over several partitions, so its order says nothing about what is missing
RESET: Final = 5  # an operator's: start the series' calibration afresh
DELETE: Final = 6  # an operator's: forget the series
ERASE: Final = 7  # an operator's, after a DELETE: the audit erases the series' history up to here
MARKS: Final = 8  # another partition has rejected some of the series' events. It is never applied or journalled
REPAIRS: Final = (RESET, DELETE, ERASE)


class Event(msgspec.Struct, gc=False):
    """A forecast, a label, or a piece of upkeep for one series. Times are epoch milliseconds.

    It is a struct because the worker builds one for every record, and a struct costs no more than a tuple.
    """

    known_at: int  # a forecast's issued_at, a label's observed_at
    kind: int
    series: str
    time: int
    value: float
    horizon: Horizon = None
    lower: float = nan  # the producer's own band
    upper: float = nan
    dated: bool = True  # whether the producer gave `known_at`; if not, a retry has another, so it identifies nothing
    origin: Any = None  # where it came from, for whoever reports a refusal
    extra: dict[str, Any] | None = None  # a forecast's own fields, which its interval repeats


def plain_fields(event: Event) -> tuple[Any, ...]:
    """Those before `origin`."""
    return msgspec.structs.astuple(event)[:-2]


series_of: Final = attrgetter("series")
known_at_of: Final = attrgetter("known_at")


def forecast_event(
    series: str,
    time: int,
    value: float,
    issued_at: int,
    horizon: Horizon = None,
    lower: float = nan,
    upper: float = nan,
    origin: Any = None,
) -> Event:
    return Event(issued_at, FORECAST, series, time, float(value), horizon, float(lower), float(upper), True, origin)


def label_event(series: str, time: int, value: float, observed_at: int, origin: Any = None) -> Event:
    return Event(observed_at, LABEL, series, time, float(value), origin=origin)


def upkeep_event(kind: int, series: str, now: int) -> Event:
    return Event(now, kind, series, now, 0.0)
