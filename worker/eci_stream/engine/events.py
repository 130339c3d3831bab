"""Input events. They are plain tuples, because the worker builds one for every record."""

from math import nan
from typing import Any, Final, TypeAlias

Horizon: TypeAlias = str | int | None

# (at, kind, series, time, value, horizon, lower, upper, dated, origin)
#   at      issued_at or observed_at
#   dated   whether the producer gave `at`. If not, a retry has another `at`, so it is no part of the event's identity
#   origin  anything; it comes back with a refusal
Event: TypeAlias = tuple[int, int, str, int, float, Horizon, float, float, bool, Any]

AT: Final = 0
KIND: Final = 1
SERIES: Final = 2
ORIGIN: Final = 9

# Kinds. They are stored in the journal, and a label sorts before a forecast.
LABEL: Final = 0
FORECAST: Final = 1
SWEEP: Final = 2  # give up on the series' events that have waited too long by the wall clock
DROP: Final = 3  # forget an idle series
SCATTER: Final = 4  # the series arrives over several partitions, so its order says nothing about what is missing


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
    return (issued_at, FORECAST, series, time, float(value), horizon, float(lower), float(upper), True, origin)


def label_event(series: str, time: int, value: float, observed_at: int, origin: Any = None) -> Event:
    return (observed_at, LABEL, series, time, float(value), None, nan, nan, True, origin)


def upkeep_event(kind: int, series: str, now: int) -> Event:
    return (now, kind, series, now, 0.0, None, nan, nan, True, None)
