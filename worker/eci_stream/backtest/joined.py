"""The general route: events go through the worker's engine, and its intervals are gathered into arrays."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eci_stream.calibration.columns import BOUNDS
from eci_stream.calibration.compiler import Floats
from eci_stream.engine.core import Engine
from eci_stream.engine.events import FORECAST, Event
from eci_stream.engine.policy import Policy

_BATCH = 5000


@dataclass(frozen=True)
class Joined:
    """For each distinct forecast: its event, the kernel's result (NaN if refused), and the actual it was judged by."""

    forecasts: list[Event]
    results: Floats
    actual: Floats
    refusals: list[tuple[Event, str, str]]


def identity(forecast: Event) -> tuple[object, ...]:
    """Equal for forecasts that the engine takes as the same one sent again."""
    horizon = None if forecast.horizon is None else str(forecast.horizon)
    band = None if math.isnan(forecast.lower) else (forecast.lower, forecast.upper)
    return forecast.known_at, forecast.series, forecast.time, forecast.value, horizon, band


def without_repeats(events: Sequence[Event]) -> list[Event]:
    seen: dict[tuple[object, ...], Event] = {}
    return [event for event in events if event.kind != FORECAST or seen.setdefault(identity(event), event) is event]


def run_joined(events: list[Event], policy: Policy) -> Joined:
    """Apply events that hold no repeated forecast. Every series must have the default's number of levels."""
    engine = Engine(policy)
    width = BOUNDS + 2 * len(policy.default.levels)
    forecasts: list[Event] = []
    results, actual = array("d"), array("d")
    refusals: list[tuple[Event, str, str]] = []
    waiting: dict[str, int] = {}
    for start in range(0, len(events), _BATCH):
        batch = events[start : start + _BATCH]
        output = engine.apply(batch)
        refusals += output.refusals
        refused = {id(event) for event, _, _ in output.refusals}
        intervals = iter(output.intervals)
        for event in batch:
            if event.kind != FORECAST:
                continue
            if id(event) in refused:
                results.extend([math.nan] * width)
            else:
                interval = next(intervals)
                waiting[interval["id"]] = len(forecasts)
                results.extend(_result_of(interval))
            forecasts.append(event)
            actual.append(math.nan)
        for outcome in output.outcomes:
            if outcome["kind"] == "settled":
                actual[waiting.pop(outcome["id"])] = outcome["actual"]
    return Joined(forecasts, np.array(results).reshape(-1, width), np.array(actual), refusals)


def _result_of(interval: dict[str, Any]) -> list[float]:
    result = [interval["labels_seen"], interval["status"] == "calibrated"]
    for bounds in interval["intervals"]:
        lower, upper = bounds["lower"], bounds["upper"]
        result += (-math.inf if lower is None else lower, math.inf if upper is None else upper)
    return result
