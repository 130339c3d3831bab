"""Turns a file's rows into events, in the order they would have reached the worker."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from math import inf, isnan
from operator import attrgetter
from typing import NamedTuple

from eci_stream.engine.events import Event, forecast_event, label_event


class Row(NamedTuple):
    """One row with every cell parsed. An absent number is NaN."""

    line: int
    series: str
    time: int
    forecast: float
    actual: float
    horizon: str | int | None
    issued_at: int | None
    observed_at: int | None
    lower: float
    upper: float


def events_of(rows: Iterable[Row]) -> list[Event]:
    """The rows' events in event-time order. An event's origin is its line."""
    forecasts: list[Row] = []
    labels: dict[tuple[str, int, float, int], Event] = {}
    for row in rows:
        line, series, time, forecast, actual, _, _, observed_at, _, _ = row
        if not isnan(forecast):
            forecasts.append(row)
        if not isnan(actual):
            # A file with several horizons repeats each label on every one of their rows.
            label = (series, time, actual, time if observed_at is None else observed_at)
            if label not in labels:
                labels[label] = label_event(*label, origin=line)
    events = list(labels.values())
    undated = {row.series for row in forecasts if row.issued_at is None}
    clocks = _label_clocks(label for label in labels if label[0] in undated)
    del labels

    forecasts.sort(key=lambda row: "" if row.horizon is None else str(row.horizon))
    for line, series, time, value, _, horizon, issued_at, _, lower, upper in forecasts:
        if issued_at is None:
            issued_at = clocks[series].just_after_previous(time)
        events.append(forecast_event(series, time, value, issued_at, horizon, lower, upper, origin=line))
    # Ties on the instant and the kind go by series and time, so that the order of the rows changes nothing.
    events.sort(key=attrgetter("known_at", "kind", "series", "time"))
    return events


class _LabelClock:
    """When one series' labels first became known."""

    def __init__(self, first_seen: dict[int, int] | None = None) -> None:
        first_seen = first_seen or {}
        self._times = sorted(first_seen)
        self._arrivals = sorted(first_seen.values())
        # For each time: when the first label of that time, or of a later one, arrived.
        self._deadlines: list[float] = [inf]
        for time in reversed(self._times):
            self._deadlines.append(min(first_seen[time], self._deadlines[-1]))
        self._deadlines.reverse()

    def just_after_previous(self, time: int) -> int:
        """The last arrival before any label of `time` or later is known. Labels sort first, so it is seen."""
        deadline = self._deadlines[bisect_left(self._times, time)]
        earlier = bisect_left(self._arrivals, deadline)
        return self._arrivals[earlier - 1] if earlier else int(min(time, deadline)) - 1


def _label_clocks(labels: Iterable[tuple[str, int, float, int]]) -> dict[str, _LabelClock]:
    first_seen: dict[str, dict[int, int]] = defaultdict(dict)
    for series, time, _, observed_at in labels:
        seen = first_seen[series]
        seen[time] = min(observed_at, seen.get(time, observed_at))
    return defaultdict(_LabelClock, {series: _LabelClock(seen) for series, seen in first_seen.items()})
