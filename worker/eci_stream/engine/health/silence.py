"""When a series' next forecast or label is overdue."""

from dataclasses import dataclass
from typing import Final

import numpy as np

from eci_stream.engine.forgetting import labelled_rows
from eci_stream.engine.health.rhythm import Rhythm
from eci_stream.engine.health.wording import HOUR_MS, roughly
from eci_stream.engine.series import NEVER, Series
from eci_stream.engine.times import DAY_MS, format_time

_MONTH_MS: Final = 35 * DAY_MS
_NEWLY_WATCHED_MS: Final = 8 * DAY_MS


@dataclass(slots=True)
class Flow:
    """A series' forecasts, or its labels."""

    kind: str
    rhythm: Rhythm
    gap: int  # the longest that is usual
    deadline: int

    def describe(self) -> str:
        return f"no {self.kind} since {format_time(self.rhythm.last)}, where the usual gap is {roughly(self.gap)}"


def allowance(gap: int) -> int:
    """Four hours for hourly events, two days for daily ones, and 47 for monthly ones."""
    return gap + min(3 * gap, 12 * HOUR_MS + gap // 2)


def flows_of(series: Series, now: int) -> list[Flow]:
    """Those that have begun. A deadline that has not passed may be too early."""
    vitals = series.vitals
    flows = []
    for kind, rhythm in (("forecast", vitals.forecasts), ("label", vitals.labels)):
        if rhythm.has_begun:
            gap = rhythm.usual_gap()
            flows.append(Flow(kind, rhythm, gap, rhythm.last + allowance(gap)))
    if overdue := [flow for flow in flows if flow.deadline <= now]:
        step = _step_of(series)
        for flow in overdue:
            _allow_for_a_short_history(series, flow, step)
    return flows


def describe_silence(overdue: list[Flow]) -> str:
    producers = "its producers are" if len(overdue) > 1 else f"the producer of its {overdue[0].kind}s is"
    return (
        f"There has been {', and '.join(flow.describe() for flow in overdue)}. Check that {producers} running; "
        "if the series has ended, `eci series delete` forgets it."
    )


def _allow_for_a_short_history(series: Series, flow: Flow, step: int) -> None:
    """Events that all came in one lot say nothing of when the next lot is due."""
    rhythm, forecasts = flow.rhythm, series.vitals.forecasts
    flow.gap = max(flow.gap, step)
    if flow.kind == "label" and forecasts.has_begun and rhythm.last - rhythm.first < step:
        flow.gap = max(flow.gap, min(rhythm.first - forecasts.first, _MONTH_MS))
    flow.deadline = rhythm.last + allowance(flow.gap)
    if flow.kind == "forecast" and rhythm.heard < min(flow.deadline, rhythm.first_heard + _NEWLY_WATCHED_MS):
        runs_out = max(series.waiting, default=-NEVER)
        flow.deadline = max(flow.deadline, min(runs_out, rhythm.last + _MONTH_MS) + allowance(step))


def _step_of(series: Series) -> int:
    """The usual distance between the series' times. A series with only one time may be monthly."""
    times = np.unique([*labelled_rows(series)["time"].tolist(), *series.waiting] or [*series.early])
    steps = np.sort(np.diff(times))
    return int(steps[(len(steps) - 1) // 2]) if len(steps) else _MONTH_MS
