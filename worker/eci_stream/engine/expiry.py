"""When an event has waited long enough for its other half.

There are two clocks. By event time, a forecast is overdue once the series' own *labels* have moved a whole wait past
it, and a label once its *forecasts* have: a topic that lags stops the clock that its events would have answered.
By the wall clock, which only a worker that has caught up supplies, the wait counts from the later of the event's
time and its arrival, so loading history expires nothing. A series that arrives over several partitions has only
the wall clock, because one partition may be any distance ahead of another.

A gap in the labels may yet be filled, so after one the clock of event time needs a whole wait of steady labels. And
unless the wait is set, the wall clock is far more patient with forecasts, whose labels may be months late.

Each series keeps a lower bound on when its oldest wait began, and is scanned only once that bound has passed.
"""

from typing import Final

from eci_stream.engine.policy import Policy
from eci_stream.engine.series import NEVER, Series
from eci_stream.engine.times import DAY_MS
from eci_stream.machine.marks import native

# A series is scanned at most this often per wait, so expiry is late by at most that share of it.
SCANS_PER_WAIT: Final = 16
# Labels that jump by this share of the wait, with more than so many times waiting, have left a gap.
GAPS_PER_WAIT: Final = 4
FEW_TIMES: Final = 8
_LEAST_PATIENCE_MS, _MOST_PATIENCE_MS = 70 * DAY_MS, 550 * DAY_MS


def patience(series: Series, policy: Policy) -> int:
    """How long the series' forecasts wait by the wall clock."""
    if policy.label_wait_ms is not None or is_crowded(series, policy.limits.waiting_per_series):
        return policy.wait_ms
    return min(max(2 * series.label_delay, _LEAST_PATIENCE_MS), _MOST_PATIENCE_MS)


@native
def is_crowded(series: Series, most_waiting: int) -> bool:
    """Whether waiting longer could fill the series up, so that its new forecasts would be rejected."""
    return series.waiting_count > most_waiting // 2


def forecasts_passed_by(series: Series, cutoff: int, wait: int) -> list[int]:
    """The times whose forecasts began to wait before `cutoff`."""
    began = {time: time if time >= cutoff else start for time, start in _starts(series, "issued_at").items()}
    overdue, series.waiting_due = _split(began, cutoff, wait)
    return overdue


def labels_passed_by(series: Series, time: int, issued_at: int, wait: int) -> int:
    """Move the forecast clock, drop the labels that it has left behind, and count them."""
    if time == series.last_early_time:  # many horizons share one wild time
        return 0
    reached = min(time, issued_at)
    cutoff = min(reached, series.forecast_clock) - wait
    series.last_early_time, series.forecast_clock = time, reached
    if cutoff <= series.early_due:
        return 0
    began = {time: max(time, label.observed_at) for time, label in series.early.items()}
    overdue, series.early_due = _split(began, cutoff, wait)
    return _drop_labels(series, overdue)


def overdue_by_wall_clock(series: Series, now: int, policy: Policy) -> tuple[list[int], int]:
    """Drop the overdue labels. Returns the times of the overdue forecasts, and how many labels went."""
    wait = policy.wait_ms
    longer = patience(series, policy) - wait
    forecasts = {time: longer + start for time, start in _starts(series, "arrived").items()}
    labels = {time: max(time, label.arrived) for time, label in series.early.items()}
    overdue_forecasts, forecasts_due = _split(forecasts, now - wait, wait)
    overdue_labels, labels_due = _split(labels, now - wait, wait)
    series.wall_due = min(forecasts_due, labels_due, now)
    return overdue_forecasts, _drop_labels(series, overdue_labels)


def _starts(series: Series, field: str) -> dict[int, int]:
    """For each waiting time, the latest of itself and that field of its forecasts."""
    starts: dict[int, int] = {}
    for time, moment in series.waiting.rows()[["time", field]].tolist():
        starts[time] = max(starts.get(time, time), moment)
    return starts


def _split(began: dict[int, int], cutoff: int, wait: int) -> tuple[list[int], int]:
    """The overdue times, and the cutoff that calls for the next scan."""
    overdue = [time for time, start in began.items() if start < cutoff]
    oldest_left = min((start for start in began.values() if start >= cutoff), default=NEVER)
    return overdue, max(oldest_left, cutoff + wait // SCANS_PER_WAIT)


def _drop_labels(series: Series, times: list[int]) -> int:
    count = sum(len(series.early.pop(time).values) for time in times)
    series.early_count -= count
    return count
