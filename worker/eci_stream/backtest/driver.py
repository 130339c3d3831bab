"""The one way to run the engine with no broker. `eci replay`, `eci compare` and `replay` all come through here."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Final

import numpy as np

from eci_stream.backtest import direct
from eci_stream.backtest.corrections import Corrections
from eci_stream.backtest.rolling import rolling_tracks
from eci_stream.calibration.columns import BOUNDS
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.events import FORECAST, Event, Horizon
from eci_stream.engine.output import Output
from eci_stream.engine.policy import Limits, Policy
from eci_stream.engine.published import Interval, Outcome
from eci_stream.errors import FeedWarning, InputError
from eci_stream.files.columns import Floats
from eci_stream.files.keys import Coded, Integers, Mask, first_alike, groups_of, key_of
from eci_stream.files.schedule import Schedule, in_order

_BATCH: Final = 5000
# The shortcut plans whole series, about this many rows at a time, which bounds its memory.
_PLANNED_ROWS: Final = 100_000
# The limit on waiting events guards a worker's memory. A caller's arrays are in memory already.
_LIMITS_FOR_ARRAYS: Final = Limits(waiting_per_series=sys.maxsize)


@dataclass
class Replayed:
    """An entry for each of the schedule's forecasts, in its order."""

    schedule: Schedule
    calibrations: Coded[Calibration]
    results: Floats  # the kernel's, in the first columns; NaN if no interval was published
    actual: Floats  # its label's first value; NaN if it was not judged
    final_actual: Floats
    refusals: list[tuple[Event, str, str]] = field(default_factory=list)  # (event, reason, message)
    warnings: list[FeedWarning] = field(default_factory=list)
    reissued: set[str] = field(default_factory=set)  # the series that superseded a forecast

    def published(self) -> Integers:
        return np.flatnonzero(~np.isnan(self.results[:, 0]))

    def by_level(self, size: int) -> Iterator[tuple[Integers, Floats, Floats, Floats]]:
        """The place, level, lower and upper bound of each published interval and level; `size` intervals at a time."""
        counts = np.array([len(one.levels) for one in self.calibrations.values], np.int64)
        levels = np.array([level for one in self.calibrations.values for level in one.levels])
        published, offsets = self.published(), np.cumsum(counts) - counts
        for start in range(0, len(published), size):
            repeats = counts[self.calibrations.codes[published[start : start + size]]]
            places = published[start : start + size].repeat(repeats)
            position = np.arange(len(places)) - (np.cumsum(repeats) - repeats).repeat(repeats)
            lower, upper = (self.results[places, BOUNDS + 2 * position + side] for side in (0, 1))
            yield places, levels[offsets[self.calibrations.codes[places]] + position], lower, upper

    @cached_property
    def rolling(self) -> set[tuple[str, str | None]]:
        """The series and horizons that reissue their forecasts at far shorter leads."""
        if not self.reissued:
            return set()
        own = self.schedule.columns.series[self.schedule.forecasts].where(self.reissued.__contains__)
        return rolling_tracks(self.schedule.take(own, slice(0)))

    def leads(self) -> Integers:
        return self.schedule.columns.time[self.schedule.forecasts] - self.schedule.issued_at

    @cached_property
    def horizons(self) -> Coded[Horizon]:
        return direct.horizons_of(self.schedule, self.calibrations.where(lambda one: one.lead_horizons))


def run(schedule: Schedule, policy: Policy, progress: Callable[[int], None] = lambda done: None) -> Replayed:
    """What a worker would publish. `progress` is told how many forecasts are done."""
    columns, count = schedule.columns, len(schedule.forecasts)
    of_series = Coded.of(list(map(policy.calibration_for, columns.series.values)))
    width = max(BOUNDS + 2 * len(one.levels) + len(one.quantiles) for one in (policy.default, *of_series.values))
    actual = np.full(count, np.nan)
    calibrations = of_series[columns.series[schedule.forecasts].codes]
    replayed = Replayed(schedule, calibrations, np.zeros((count, width)), actual, actual)
    # Which series find their partition full depends on all the others.
    is_odd, done = np.full(len(of_series), len(of_series) > policy.limits.series_per_partition), 0
    for kernel, places, part in () if is_odd.any() else _parts(schedule, of_series):
        plan = direct.plan_of(part, kernel, policy)
        is_odd[plan.odd_series] = True
        places = places[plan.places]
        actual[places] = plan.actual
        for stretch, results in direct.run(part, kernel, plan):
            replayed.results[places[stretch], : kernel.result_size] = results
            progress(done := done + len(results))
    if is_odd.any():
        _through_the_engine(replayed, policy, is_odd[columns.series.codes], lambda more: progress(done + more))
    return replayed


def run_arrays(schedule: Schedule, calibration: Calibration) -> Replayed:
    """Raises InputError for the first row that the engine refuses."""
    replayed = run(schedule, Policy(default=calibration, limits=_LIMITS_FOR_ARRAYS))
    if replayed.refusals:
        event, _, message = min(replayed.refusals, key=lambda refusal: refusal[0].origin)
        raise InputError(f"Row {event.origin}, {'forecast' if event.kind == FORECAST else 'actual'}: {message}")
    return replayed


def warnings_of(events: Sequence[Event], policy: Policy) -> list[FeedWarning]:
    engine, corrections, found = Engine(policy), Corrections(events, policy.limits), list[FeedWarning]()
    for start in range(0, len(events), _BATCH):
        found += _warnings_in(engine.apply(events[start : start + _BATCH]), corrections)
    return distinct(found)


def distinct(warnings: Iterable[FeedWarning]) -> list[FeedWarning]:
    """The first for each series and reason, in their order."""
    firsts: dict[tuple[str, str], FeedWarning] = {}
    for warning in warnings:
        firsts.setdefault((warning.series or "", warning.reason), warning)
    return [firsts[key] for key in sorted(firsts)]


def _parts(schedule: Schedule, calibrations: Coded[Calibration]) -> Iterator[tuple[Kernel, Integers, Schedule]]:
    """Some series with one calibration at a time: their kernel, the places of their forecasts, and their events."""
    series, kernels = schedule.columns.series.codes, list(map(Kernel, calibrations.values))
    sizes = np.bincount(series, minlength=len(calibrations))
    parts = (np.cumsum(sizes) - sizes) // _PLANNED_ROWS * len(kernels) + calibrations.codes
    if len(parts) and (parts == parts[0]).all():
        yield kernels[calibrations.codes[0]], np.arange(len(schedule.forecasts)), schedule
        return
    labels_of = dict(groups_of(parts[series[schedule.labels]]))
    forecasts_of = dict(groups_of(parts[series[schedule.forecasts]]))
    for part in sorted(forecasts_of.keys() | labels_of.keys()):
        forecasts, labels = (places.get(part, np.empty(0, np.int64)) for places in (forecasts_of, labels_of))
        yield kernels[part % len(kernels)], forecasts, schedule.take(forecasts, labels)


def _through_the_engine(replayed: Replayed, policy: Policy, rows: Mask, progress: Callable[[int], None]) -> None:
    """Fills in the entries of the series that these rows are of."""
    schedule, columns = replayed.schedule, replayed.schedule.columns
    labels = np.flatnonzero(rows[schedule.labels])
    firsts = first_alike(key_of(columns.series.codes[schedule.labels[labels]], columns.time[schedule.labels[labels]]))
    corrections = Corrections(schedule.label_events(labels[np.bincount(firsts)[firsts] > 1]), policy.limits)
    del labels, firsts
    engine, done = Engine(policy), 0
    replayed.results[rows[schedule.forecasts]] = np.nan
    replayed.final_actual = replayed.actual.copy()
    waiting: dict[str, int] = {}  # an interval's id, to its place
    for issued, observed in schedule.batches(_BATCH):
        places = issued.start + np.flatnonzero(rows[schedule.forecasts[issued]])
        forecasts = schedule.forecast_events(places)
        for event, place in zip(forecasts, places.tolist(), strict=True):
            event.extra = {"place": place}  # Its interval repeats that, and not every forecast gets one.
        arrived = schedule.label_events(observed.start + np.flatnonzero(rows[schedule.labels[observed]]))
        output = engine.apply(in_order(forecasts, arrived))
        replayed.refusals += output.refusals
        replayed.warnings += _warnings_in(output, corrections)
        if intervals := output.interval_structs:
            published = [interval.extra["place"] for interval in intervals if interval.extra]
            waiting.update(zip([interval.id for interval in intervals], published, strict=True))
            replayed.results[published] = _results_of(intervals, replayed.results.shape[1])
        outcomes = [outcome for outcome in output.outcome_structs if isinstance(outcome, Outcome)]
        settled = [waiting.pop(outcome.id) for outcome in outcomes]
        replayed.actual[settled] = np.array([outcome.actual for outcome in outcomes], np.float64)
        replayed.final_actual[settled] = np.array(list(map(corrections.final_value, outcomes)), np.float64)
        replayed.reissued.update(outcome.series for outcome in outcomes if outcome.superseded)
        progress(done := done + len(forecasts))
    replayed.warnings = distinct(replayed.warnings)


def _warnings_in(output: Output, corrections: Corrections) -> list[FeedWarning]:
    return output.warnings + corrections.watch(output.outcome_structs)


def _results_of(intervals: list[Interval], width: int) -> Floats:
    """As the kernel gave them."""
    numbers: list[float | None] = []
    for interval in intervals:
        end = len(numbers) + width
        numbers += (interval.labels_seen, interval.status == "calibrated")
        for bounds in interval.intervals:
            numbers.append(-math.inf if bounds.lower is None else bounds.lower)
            numbers.append(math.inf if bounds.upper is None else bounds.upper)
        if interval.quantiles:
            numbers += [one.value for one in interval.quantiles]
        if len(numbers) < end:
            numbers += [None] * (end - len(numbers))
    return np.array(numbers, np.float64).reshape(-1, width)
