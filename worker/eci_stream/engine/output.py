"""What one batch gives: the events to publish, the refusals and the counts."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import msgspec

from eci_stream.engine.events import Event
from eci_stream.engine.published import (
    VERSION,
    Bounds,
    Interval,
    JudgedBounds,
    LabelKind,
    LabelOutcome,
    Outcome,
    Quantile,
    Side,
)
from eci_stream.engine.series import IssuedForecast
from eci_stream.engine.times import TIME_TEXTS
from eci_stream.errors import FeedWarning

# (forecast, actual, observed_at, issued_after_label, superseded); the actual is None if no label came.
Settlement: TypeAlias = tuple[IssuedForecast, float | None, int, bool, bool]


@dataclass
class Output:
    """The result of one batch. Events are structs, which cost a third of what dicts do to build."""

    interval_structs: list[Interval] = field(default_factory=list)
    outcome_structs: list[Outcome | LabelOutcome] = field(default_factory=list)
    refusals: list[tuple[Event, str, str]] = field(default_factory=list)  # (event, reason, message)
    unjournaled: list[Event] = field(default_factory=list)  # refused before they reached a series
    warnings: list[FeedWarning] = field(default_factory=list)
    changed: set[str] = field(default_factory=set)  # the series whose health may have changed
    forgotten: list[str] = field(default_factory=list)  # series
    duplicates: int = 0
    expired_forecasts: int = 0
    expired_labels: int = 0
    judged: int = 0  # settled intervals and levels, warming ones left out
    misses: int = 0

    @cached_property
    def intervals(self) -> list[dict[str, Any]]:
        """As a consumer reads them."""
        return list(msgspec.to_builtins(self.interval_structs))

    @cached_property
    def outcomes(self) -> list[dict[str, Any]]:
        return list(msgspec.to_builtins(self.outcome_structs))


def describe_intervals(forecasts: list[IssuedForecast]) -> list[Interval]:
    intervals = []
    for forecast in forecasts:
        calibration, result = forecast.calibration, forecast.result
        bounds, column = [], 2
        for level in calibration.levels:
            bounds.append(Bounds(level, result[column], result[column + 1]))
            column += 2
        intervals.append(
            Interval(
                VERSION,
                forecast.digest.hex(),
                forecast.series,
                TIME_TEXTS[forecast.time],
                forecast.horizon,
                TIME_TEXTS[forecast.issued_at],
                forecast.value,
                calibration.method,
                "calibrated" if result[1] else "warming",
                int(result[0]),
                bounds,
                list(map(Quantile, calibration.quantiles, result[column:])) if calibration.quantiles else None,
            )
        )
    return intervals


def add_outcomes(output: Output, settlements: list[Settlement | LabelOutcome]) -> None:
    """Judge each forecast against the bounds that were published for it."""
    outcomes = output.outcome_structs
    judged = misses = 0
    for settlement in settlements:
        if not isinstance(settlement, tuple):
            outcomes.append(settlement)
            continue
        forecast, actual, observed_at, issued_after_label, superseded = settlement
        calibration, result = forecast.calibration, forecast.result
        calibrated = result[1]
        bounds, column = [], 2
        for level in calibration.levels:
            lower, upper = result[column], result[column + 1]
            column += 2
            covered = None
            missed: Side | None = None
            if actual is not None:
                if lower is not None and actual < lower:
                    missed = "below"
                elif upper is not None and actual > upper:
                    missed = "above"
                covered = missed is None
                if calibrated:
                    judged += 1
                    if missed:
                        misses += 1
            bounds.append(JudgedBounds(level, lower, upper, covered, missed))
        outcomes.append(
            Outcome(
                VERSION,
                "unlabelled" if actual is None else "settled",
                forecast.digest.hex(),
                forecast.series,
                TIME_TEXTS[forecast.time],
                forecast.horizon,
                TIME_TEXTS[forecast.issued_at],
                forecast.value,
                calibration.method,
                "calibrated" if calibrated else "warming",
                actual,
                None if actual is None else TIME_TEXTS[observed_at],
                issued_after_label,
                superseded,
                bounds,
                list(map(Quantile, calibration.quantiles, result[column:])) if calibration.quantiles else None,
            )
        )
    output.judged += judged
    output.misses += misses


def describe_label(kind: LabelKind, series: str, time: int, actual: float, observed_at: int) -> LabelOutcome:
    return LabelOutcome(VERSION, kind, series, TIME_TEXTS[time], actual, TIME_TEXTS[observed_at])
