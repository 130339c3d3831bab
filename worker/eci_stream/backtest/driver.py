"""The one way to run the engine with no broker. `eci replay`, `eci compare` and `replay` all come through here."""

import math
import sys
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eci_stream.backtest import direct
from eci_stream.backtest.corrections import Corrections
from eci_stream.backtest.result import Backtest, backtest_of
from eci_stream.calibration.columns import BOUNDS
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.events import FORECAST, Event
from eci_stream.engine.policy import Limits, Policy
from eci_stream.engine.published import Interval, Outcome
from eci_stream.errors import FeedWarning, InputError
from eci_stream.files.arrays import InputColumns
from eci_stream.files.schedule import events_of

_BATCH = 5000
# The limit on waiting events guards a worker's memory. A caller's arrays are in memory already.
_LIMITS_FOR_ARRAYS = Limits(waiting_per_series=sys.maxsize)


class Driver:
    """An engine, and what it has refused and warned of so far."""

    def __init__(self, policy: Policy) -> None:
        self._engine = Engine(policy)
        self.refusals: list[tuple[Event, str, str]] = []  # (event, reason, message)
        self.warnings: list[FeedWarning] = []

    def run(
        self, events: Sequence[Event], progress: Callable[[int], None] = lambda done: None
    ) -> Iterator[tuple[Interval, Outcome | None, float | None]]:
        """Each interval in the order published, with its outcome and its label's final value.

        An interval is held back until its outcome, which is None if it still waits at the end.
        """
        corrections = Corrections(events, self._engine.policy.limits)
        waiting: deque[Interval] = deque()
        outcomes: dict[str, Outcome] = {}
        for start in range(0, len(events), _BATCH):
            progress(start)
            output = self._engine.apply(events[start : start + _BATCH])
            self.refusals += output.refusals
            self.warnings += output.warnings + corrections.watch(output.outcome_structs)
            waiting += output.interval_structs
            outcomes.update((outcome.id, outcome) for outcome in output.outcome_structs if isinstance(outcome, Outcome))
            while waiting and waiting[0].id in outcomes:
                interval = waiting.popleft()
                outcome = outcomes.pop(interval.id)
                yield interval, outcome, corrections.final_value(outcome)
        self.warnings = distinct(self.warnings)
        for interval in waiting:
            yield interval, outcomes.get(interval.id), corrections.final_value(outcomes.get(interval.id))


def distinct(warnings: Iterable[FeedWarning]) -> list[FeedWarning]:
    """The first for each series and reason, in their order."""
    firsts: dict[tuple[str, str], FeedWarning] = {}
    for warning in warnings:
        firsts.setdefault((warning.series or "", warning.reason), warning)
    return [firsts[key] for key in sorted(firsts)]


@dataclass(frozen=True)
class Joined:
    """For each distinct forecast: its event, the kernel's result (NaN if refused), and its label's two values."""

    forecasts: list[Event]
    results: Floats
    actual: Floats
    final_actual: Floats
    refusals: list[tuple[Event, str, str]]
    warnings: list[FeedWarning]


def run_events(events: Sequence[Event], policy: Policy) -> Joined:
    """Apply events that hold no repeated forecast. Every series must have the default's levels and quantiles."""
    driver, numbers = Driver(policy), array("d")
    for interval, outcome, final in driver.run(events):
        actual = math.nan if outcome is None or outcome.actual is None else outcome.actual
        numbers.extend((actual, math.nan if final is None else final))
        numbers.extend((interval.labels_seen, interval.status == "calibrated"))
        for bounds in interval.intervals:
            numbers.append(-math.inf if bounds.lower is None else bounds.lower)
            numbers.append(math.inf if bounds.upper is None else bounds.upper)
        if interval.quantiles:
            numbers.extend(math.nan if one.value is None else one.value for one in interval.quantiles)
    forecasts = [event for event in events if event.kind == FORECAST]
    refused = {id(event) for event, _, _ in driver.refusals}
    accepted = np.array([id(event) not in refused for event in forecasts], dtype=bool)
    rows = np.full(
        (len(forecasts), 2 + BOUNDS + 2 * len(policy.default.levels) + len(policy.default.quantiles)), np.nan
    )
    rows[accepted] = np.frombuffer(numbers).reshape(-1, rows.shape[1])
    return Joined(forecasts, rows[:, 2:], rows[:, 0], rows[:, 1], driver.refusals, driver.warnings)


def warnings_of(events: Sequence[Event], policy: Policy) -> list[FeedWarning]:
    driver = Driver(policy)
    deque(driver.run(events), maxlen=0)
    return driver.warnings


def run_columns(columns: InputColumns, calibration: Calibration) -> tuple[Backtest, list[FeedWarning]]:
    """A result for each row. Raises InputError for the first row that the engine refuses."""
    policy = Policy(default=calibration, limits=_LIMITS_FOR_ARRAYS)
    kernel = Kernel(policy.default)
    schedule = direct.schedule_of(columns, kernel, policy)
    if schedule is not None and _accepts(policy, columns.take(direct.extreme_rows(columns))):
        return backtest_of(calibration, direct.run(columns, kernel, schedule), columns.actual, columns.actual), []

    events = events_of(columns.rows())
    joined = run_events(without_repeats(events), policy)
    if joined.refusals:
        event, _, message = min(joined.refusals, key=lambda refusal: refusal[0].origin)
        raise InputError(f"Row {event.origin}, {'forecast' if event.kind == FORECAST else 'actual'}: {message}")
    position = {_identity(event): index for index, event in enumerate(joined.forecasts)}
    forecasts = [event for event in events if event.kind == FORECAST]
    rows, sources = [event.origin for event in forecasts], [position[_identity(event)] for event in forecasts]
    results = np.full((len(columns.time), joined.results.shape[1]), np.nan)
    actual, final = columns.actual.copy(), columns.actual.copy()
    results[rows] = joined.results[sources]
    actual[rows], final[rows] = joined.actual[sources], joined.final_actual[sources]
    return backtest_of(calibration, results, actual, final), joined.warnings


def without_repeats(events: Sequence[Event]) -> list[Event]:
    seen: dict[tuple[object, ...], Event] = {}
    return [event for event in events if event.kind != FORECAST or seen.setdefault(_identity(event), event) is event]


def _accepts(policy: Policy, columns: InputColumns) -> bool:
    return not run_events(events_of(columns.rows()), policy).refusals


def _identity(forecast: Event) -> tuple[object, ...]:
    """Equal for forecasts that the engine takes as the same one sent again."""
    horizon = None if forecast.horizon is None else str(forecast.horizon)
    band = None if math.isnan(forecast.lower) else (forecast.lower, forecast.upper)
    return forecast.known_at, forecast.series, forecast.time, forecast.value, horizon, band
