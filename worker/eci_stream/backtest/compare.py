"""Runs several methods over the same events, and scores them on the same intervals, by the labels' final values."""

import glob
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eci_stream.backtest.driver import distinct, run
from eci_stream.backtest.result import Backtest, Score, backtest_of
from eci_stream.backtest.rolling import rolling_tracks
from eci_stream.calibration.registry import method_named
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import Event
from eci_stream.engine.policy import Policy
from eci_stream.errors import FeedWarning, InputError
from eci_stream.files.schedule import Schedule


@dataclass(frozen=True)
class Contestant:
    """A method to compare, and the tuning that the flags give it."""

    method: str
    rate: float | None = None
    window: int | None = None


class Standing(NamedTuple):
    """How one method did at one level."""

    backtest: Backtest
    score: Score
    left_open: int  # intervals that lack a bound which `sides` asks for, and so flatter the Winkler score


@dataclass(frozen=True)
class Comparison:
    """Every backtest has a row for each of `forecasts`. `scored` marks the rows that the scores use."""

    forecasts: list[Event]
    backtests: list[Backtest]
    scored: NDArray[np.bool_]
    includes_warming: bool
    refusals: list[tuple[Event, str, str]]
    warnings: list[FeedWarning]
    quantiles: Sequence[float]  # asked of every method that gives any
    by_lead: list[str]  # the methods that were given `lead_horizons` on rolling series

    @property
    def levels(self) -> Sequence[float]:
        return self.backtests[0].calibration.levels

    @property
    def corrected(self) -> int:
        """How many scored intervals have a label whose final value is not its first."""
        backtest = self.backtests[0]
        return int((backtest.actual != backtest.final_actual)[self.scored].sum())

    def pinball(self, backtest: Backtest) -> dict[float, float]:
        return backtest.pinball(self.scored, final=True)

    def series_and_horizons(self) -> list[tuple[str, str | None]]:
        return [(event.series, None if event.horizon is None else str(event.horizon)) for event in self.forecasts]

    def times(self) -> NDArray[np.datetime64]:
        return np.array([event.time for event in self.forecasts], dtype="datetime64[ms]")

    def ranking(self, level: float, rows: NDArray[np.bool_] | None = None) -> list[Standing]:
        """The methods on the scored rows, or on `rows`, best first."""
        rows = self.scored if rows is None else rows
        return sorted((_standing(backtest, level, rows) for backtest in self.backtests), key=lambda s: _rank([s]))


def compare(
    events: Schedule,
    policy: Policy,
    contestants: Sequence[Contestant],
    tune: bool = False,
    progress: Callable[[int], None] = lambda done: None,
    quantiles: Sequence[float] = (),
) -> Comparison:
    """With `tune`, each method runs at several rates and keeps its best, as in the paper.

    `quantiles` stand in for those of the policy.
    """
    if not events:
        raise InputError("There are no events to compare the methods on.")
    events, _ = events.without_repeats()
    forecasts = events.forecast_events()
    # One table needs one set of levels, sides and quantiles.
    first = policy.calibration_for(min(events.series()))
    shape = Calibration(levels=first.levels, sides=first.sides, quantiles=quantiles or first.quantiles)
    rolling = [
        name
        for name, horizon in rolling_tracks(forecasts)
        if horizon is None and not policy.calibration_for(name).lead_horizons
    ]
    policies = [_policy_for(contestant, policy, shape, rolling) for contestant in contestants]
    backtests, warnings = [], []
    for done, entry in enumerate(policies):
        progress(done)
        joined = run(events, entry)
        warnings += joined.warnings
        backtests.append(backtest_of(entry.default, joined.results, joined.actual, joined.final_actual))

    labelled = ~np.isnan(joined.actual)
    if not labelled.any():
        cause = "".join(f" The first rejected event: {message}" for _, _, message in joined.refusals[:1])
        raise InputError(
            f"No forecast has an actual for the same series and time, so there is nothing to score.{cause}"
        )
    scored = labelled & np.logical_and.reduce([backtest.calibrated for backtest in backtests])
    includes_warming = not scored.any()
    if includes_warming:
        scored = labelled

    if tune:
        errors = np.abs(joined.final_actual - [event.value for event in forecasts])[scored]
        typical_error = float(np.median(errors[errors > 0])) if errors.any() else 1.0
        for index, contestant in enumerate(contestants):
            progress(len(contestants) + index)
            for rate in method_named(contestant.method).rates(typical_error):
                entry = _policy_for(replace(contestant, rate=rate), policy, shape, rolling)
                rival = backtest_of(entry.default, run(events, entry).results, joined.actual, joined.final_actual)
                if _overall_rank(rival, scored) < _overall_rank(backtests[index], scored):
                    backtests[index] = rival
    by_lead = [one.method for one in contestants if rolling and not method_named(one.method).learns_every_issue]
    found = (joined.refusals, distinct(warnings), shape.quantiles, by_lead)
    return Comparison(forecasts, backtests, scored, includes_warming, *found)


def _policy_for(contestant: Contestant, policy: Policy, shape: Calibration, rolling: Collection[str]) -> Policy:
    """The policy with every series on the contestant's method. Limits, scales and bands stay as configured.

    A method that learns only from a time's last forecast gets `lead_horizons` on the `rolling` series.
    """
    method = method_named(contestant.method)
    common = {"levels": shape.levels, "sides": shape.sides, "quantiles": shape.quantiles if method.quantiles else ()}

    def entered(calibration: Calibration) -> Calibration:
        calibration = calibration.override(method=contestant.method, **common)
        tuning = {"rate": contestant.rate, "window": contestant.window}
        taken = calibration.to_dict()
        return calibration.override(
            **{key: value for key, value in tuning.items() if value is not None and key in taken}
        )

    own = [] if method.learns_every_issue else rolling
    rules = [(glob.escape(name), policy.calibration_for(name).override(lead_horizons=True)) for name in own]
    rules += policy.rules
    return replace(policy, default=entered(policy.default), rules=tuple((name, entered(rule)) for name, rule in rules))


def _standing(backtest: Backtest, level: float, rows: NDArray[np.bool_]) -> Standing:
    lower, upper = (np.isinf(bounds[rows]) for bounds in backtest.bounds(level))
    left_open = {"both": lower | upper, "lower": lower, "upper": upper}[backtest.calibration.sides]
    return Standing(backtest, backtest.score(level, rows, final=True), int(left_open.sum()))


def _rank(standings: Sequence[Standing]) -> tuple[int, float]:
    """Lower is better. An interval left open is worse than any finite one, so their count comes first."""
    winkler = math.fsum(standing.score.winkler for standing in standings)
    return sum(standing.left_open for standing in standings), math.inf if math.isnan(winkler) else winkler


def _overall_rank(backtest: Backtest, rows: NDArray[np.bool_]) -> tuple[int, float]:
    return _rank([_standing(backtest, level, rows) for level in backtest.calibration.levels])
