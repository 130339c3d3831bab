"""The one way to run the engine with no broker. `eci replay`, `eci compare` and `replay` all come through here."""

import math
import sys
from array import array
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from eci_stream.backtest import direct
from eci_stream.backtest.inputs import InputColumns
from eci_stream.backtest.result import Backtest, backtest_of
from eci_stream.calibration.columns import BOUNDS
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.events import FORECAST, Event
from eci_stream.engine.policy import Limits, Policy
from eci_stream.engine.published import Interval, Outcome
from eci_stream.errors import InputError
from eci_stream.files.schedule import events_of

_BATCH = 5000
# The limit on waiting events guards a worker's memory. A caller's arrays are in memory already.
_LIMITS_FOR_ARRAYS = Limits(waiting_per_series=sys.maxsize)


class Driver:
    """An engine, and the events that it has refused so far."""

    def __init__(self, policy: Policy) -> None:
        self._engine = Engine(policy)
        self.refusals: list[tuple[Event, str, str]] = []  # (event, reason, message)

    def run(
        self, events: Sequence[Event], progress: Callable[[int], None] = lambda done: None
    ) -> Iterator[tuple[Interval, Outcome | None]]:
        """Each interval in the order published, held back until its outcome. None if it still waits at the end."""
        waiting: deque[Interval] = deque()
        outcomes: dict[str, Outcome] = {}
        for start in range(0, len(events), _BATCH):
            progress(start)
            output = self._engine.apply(events[start : start + _BATCH])
            self.refusals += output.refusals
            waiting += output.interval_structs
            outcomes.update((outcome.id, outcome) for outcome in output.outcome_structs if isinstance(outcome, Outcome))
            while waiting and waiting[0].id in outcomes:
                interval = waiting.popleft()
                yield interval, outcomes.pop(interval.id)
        for interval in waiting:
            yield interval, outcomes.get(interval.id)


@dataclass(frozen=True)
class Joined:
    """For each distinct forecast: its event, the kernel's result (NaN if refused), and the actual it was judged by."""

    forecasts: list[Event]
    results: Floats
    actual: Floats
    refusals: list[tuple[Event, str, str]]


def run_events(events: Sequence[Event], policy: Policy) -> Joined:
    """Apply events that hold no repeated forecast. Every series must have the default's number of levels."""
    driver, numbers = Driver(policy), array("d")
    for interval, outcome in driver.run(events):
        actual = math.nan if outcome is None or outcome.actual is None else outcome.actual
        numbers.extend((actual, interval.labels_seen, interval.status == "calibrated"))
        for bounds in interval.intervals:
            numbers.append(-math.inf if bounds.lower is None else bounds.lower)
            numbers.append(math.inf if bounds.upper is None else bounds.upper)
    forecasts = [event for event in events if event.kind == FORECAST]
    refused = {id(event) for event, _, _ in driver.refusals}
    accepted = np.array([id(event) not in refused for event in forecasts], dtype=bool)
    rows = np.full((len(forecasts), 1 + BOUNDS + 2 * len(policy.default.levels)), np.nan)
    rows[accepted] = np.frombuffer(numbers).reshape(-1, rows.shape[1])
    return Joined(forecasts, rows[:, 1:], rows[:, 0], driver.refusals)


def run_columns(columns: InputColumns, calibration: Calibration) -> Backtest:
    """A result for each row. Raises InputError for the first row that the engine refuses."""
    policy = Policy(default=calibration, limits=_LIMITS_FOR_ARRAYS)
    schedule = direct.schedule_of(columns, calibration)
    if schedule is not None and _accepts(policy, columns.take(direct.extreme_rows(columns))):
        return backtest_of(calibration, direct.run(columns, calibration, schedule), columns.actual)

    events = events_of(columns.rows())
    joined = run_events(without_repeats(events), policy)
    if joined.refusals:
        event, _, message = min(joined.refusals, key=lambda refusal: refusal[0].origin)
        raise InputError(f"Row {event.origin}, {'forecast' if event.kind == FORECAST else 'actual'}: {message}")
    position = {_identity(event): index for index, event in enumerate(joined.forecasts)}
    forecasts = [event for event in events if event.kind == FORECAST]
    rows, sources = [event.origin for event in forecasts], [position[_identity(event)] for event in forecasts]
    results, actual = np.full((len(columns.time), joined.results.shape[1]), np.nan), columns.actual.copy()
    results[rows], actual[rows] = joined.results[sources], joined.actual[sources]
    return backtest_of(calibration, results, actual)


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
