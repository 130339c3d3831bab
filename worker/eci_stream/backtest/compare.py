"""Runs several methods over the same events, and scores them on the same intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from eci_stream.backtest.joined import run_joined, without_repeats
from eci_stream.backtest.result import Backtest, Score, backtest_of
from eci_stream.calibration.registry import method_named
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import Event
from eci_stream.engine.policy import Policy
from eci_stream.errors import InputError


@dataclass(frozen=True)
class Contestant:
    method: str
    rate: float | None = None
    window: int | None = None


@dataclass(frozen=True)
class Comparison:
    """Every backtest has a row for each of `forecasts`. `scored` marks the rows that the scores use."""

    forecasts: list[Event]
    backtests: list[Backtest]
    scored: NDArray[np.bool_]
    includes_warming: bool
    refusals: list[tuple[Event, str, str]]

    @property
    def levels(self) -> Sequence[float]:
        return self.backtests[0].calibration.levels

    def tracks(self) -> list[tuple[str, str | None]]:
        """Each row's series and horizon."""
        return [(event.series, None if event.horizon is None else str(event.horizon)) for event in self.forecasts]

    def times(self) -> NDArray[np.datetime64]:
        return np.array([event.time for event in self.forecasts], dtype="datetime64[ms]")

    def ranking(self, level: float) -> list[tuple[Backtest, Score]]:
        """The methods by Winkler score, best first."""
        scores = [(backtest, backtest.score(level, self.scored)) for backtest in self.backtests]
        return sorted(scores, key=lambda entry: entry[1].winkler)


def compare(
    events: Sequence[Event],
    policy: Policy,
    contestants: Sequence[Contestant],
    tune: bool = False,
    progress: Callable[[int], None] = lambda done: None,
) -> Comparison:
    """With `tune`, each method runs at several rates and keeps its best, as in the paper."""
    if not events:
        raise InputError("There are no events to compare the methods on.")
    events = without_repeats(events)
    # One table needs one set of levels and sides.
    shape = policy.calibration_for(min(event.series for event in events))
    policies = [_policy_for(contestant, policy, shape) for contestant in contestants]
    backtests = []
    for done, entry in enumerate(policies):
        progress(done)
        joined = run_joined(events, entry)
        backtests.append(backtest_of(entry.default, joined.results, joined.actual))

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
        errors = np.abs(joined.actual - [event.value for event in joined.forecasts])[scored]
        typical_error = float(np.median(errors[errors > 0])) if errors.any() else 1.0
        for index, contestant in enumerate(contestants):
            progress(len(contestants) + index)
            for rate in method_named(contestant.method).rates(typical_error):
                entry = _policy_for(replace(contestant, rate=rate), policy, shape)
                rival = backtest_of(entry.default, run_joined(events, entry).results, joined.actual)
                if _total_winkler(rival, scored) < _total_winkler(backtests[index], scored):
                    backtests[index] = rival
    return Comparison(joined.forecasts, backtests, scored, includes_warming, joined.refusals)


def _policy_for(contestant: Contestant, policy: Policy, shape: Calibration) -> Policy:
    """The policy with every series on the contestant's method. Limits, scales and bands stay as configured."""

    def entered(calibration: Calibration) -> Calibration:
        calibration = calibration.override(method=contestant.method, levels=shape.levels, sides=shape.sides)
        tuning = {"rate": contestant.rate, "window": contestant.window}
        taken = calibration.to_dict()
        return calibration.override(
            **{key: value for key, value in tuning.items() if value is not None and key in taken}
        )

    return replace(
        policy, default=entered(policy.default), rules=tuple((glob, entered(rule)) for glob, rule in policy.rules)
    )


def _total_winkler(backtest: Backtest, rows: NDArray[np.bool_]) -> float:
    return math.fsum(backtest.score(level, rows).winkler for level in backtest.calibration.levels)
