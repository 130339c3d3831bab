"""The events that the engine publishes, as they appear in JSON."""

from dataclasses import dataclass, field
from typing import Any, Final, TypeAlias

from eci_stream.engine.events import Event
from eci_stream.engine.series import Forecast
from eci_stream.engine.times import TIME_TEXTS

VERSION: Final = 1

Published: TypeAlias = dict[str, Any]
# (forecast, actual, observed_at, issued_after_label, superseded); the actual is None if no label came.
Verdict: TypeAlias = tuple[Forecast, float | None, int, bool, bool]


@dataclass(slots=True)
class Output:
    intervals: list[Published] = field(default_factory=list)
    outcomes: list[Published] = field(default_factory=list)
    refusals: list[tuple[Event, str, str]] = field(default_factory=list)  # (event, reason, message)
    unjournaled: list[Event] = field(default_factory=list)  # refused before they reached a series
    duplicates: int = 0
    expired_forecasts: int = 0
    expired_labels: int = 0
    judged: int = 0  # settled intervals and levels, warming ones left out
    misses: int = 0


def describe_intervals(forecasts: list[Forecast]) -> list[Published]:
    intervals = []
    for forecast in forecasts:
        calibration, result = forecast.calibration, forecast.result
        bands, column = [], 2
        for level in calibration.levels:
            bands.append({"level": level, "lower": result[column], "upper": result[column + 1]})
            column += 2
        intervals.append(
            {
                "v": VERSION,
                "id": forecast.digest.hex(),
                "series": forecast.series,
                "time": TIME_TEXTS[forecast.time],
                "horizon": forecast.horizon,
                "issued_at": TIME_TEXTS[forecast.issued_at],
                "forecast": forecast.value,
                "method": calibration.method,
                "status": "calibrated" if result[1] else "warming",
                "labels_seen": int(result[0]),
                "intervals": bands,
            }
        )
    return intervals


def add_outcomes(output: Output, verdicts: list[Verdict | Published]) -> None:
    """Judge each forecast against the bounds that were published for it."""
    outcomes = output.outcomes
    judged = misses = 0
    for verdict in verdicts:
        if isinstance(verdict, dict):
            outcomes.append(verdict)
            continue
        forecast, actual, observed_at, issued_after_label, superseded = verdict
        calibration, result = forecast.calibration, forecast.result
        calibrated = result[1]
        bands, column = [], 2
        for level in calibration.levels:
            lower, upper = result[column], result[column + 1]
            column += 2
            covered = missed = None
            if actual is not None:
                if lower is not None and actual < lower:
                    missed = "below"
                elif upper is not None and actual > upper:
                    missed = "above"
                covered = missed is None
                if calibrated:
                    judged += 1
                    misses += not covered
            bands.append({"level": level, "lower": lower, "upper": upper, "covered": covered, "missed": missed})
        outcomes.append(
            {
                "v": VERSION,
                "kind": "unlabelled" if actual is None else "settled",
                "id": forecast.digest.hex(),
                "series": forecast.series,
                "time": TIME_TEXTS[forecast.time],
                "horizon": forecast.horizon,
                "issued_at": TIME_TEXTS[forecast.issued_at],
                "forecast": forecast.value,
                "method": calibration.method,
                "status": "calibrated" if calibrated else "warming",
                "actual": actual,
                "observed_at": None if actual is None else TIME_TEXTS[observed_at],
                "issued_after_label": issued_after_label,
                "superseded": superseded,
                "intervals": bands,
            }
        )
    output.judged += judged
    output.misses += misses


def describe_label(kind: str, series: str, time: int, actual: float, observed_at: int) -> Published:
    return {
        "v": VERSION,
        "kind": kind,
        "series": series,
        "time": TIME_TEXTS[time],
        "actual": actual,
        "observed_at": TIME_TEXTS[observed_at],
    }
