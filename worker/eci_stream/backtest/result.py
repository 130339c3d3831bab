"""The intervals of a backtest, and their scores."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from eci_stream.backtest.frames import Source, column_name, warming_warning, with_intervals
from eci_stream.calibration.columns import BOUNDS, CALIBRATED, LABELS_SEEN
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.spec import Calibration, position_of_level
from eci_stream.errors import FeedWarning, InputError
from eci_stream.scores import judge, mean_of, median_of, pinball_loss, revision_matters

_Rows: TypeAlias = NDArray[np.bool_] | slice
_MATERIAL_LOSS: Final = 0.05
_FIRST_VALUES: Final = (
    "Labels were corrected, and this score is against their first values. Pass final=True to score against the final "
    "values, which is the score that counts, or final=False to keep this one."
)


@dataclass(frozen=True)
class Score:
    """How `n` intervals of one level did, scored as in the audit. Lower Winkler scores are better.

    `unbounded` of them have an open side. The widths leave those out, and `winkler` counts only the side that they
    have, so read it beside both. A figure of no intervals is NaN.
    """

    n: int
    misses: int
    unbounded: int
    coverage: float
    mean_width: float
    median_width: float
    winkler: float


@dataclass(frozen=True, eq=False)
class Backtest:
    """One entry per row of the input, in its order. `lower` and `upper` have a column per level.

    An unbounded side is infinite. A row with no forecast has NaN bounds. `quantiles` has an array for each
    probability. `actual` is a label's first value, and `final_actual` its last.
    """

    calibration: Calibration
    actual: Floats
    lower: Floats
    upper: Floats
    calibrated: NDArray[np.bool_]
    labels_seen: NDArray[np.int64]
    quantiles: dict[float, Floats] = field(default_factory=dict)
    final_actual: Floats = field(default_factory=lambda: np.empty(0))
    _source: Source = field(default=Source(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not len(self.final_actual):
            object.__setattr__(self, "final_actual", self.actual)

    @property
    def models(self) -> dict[str, "Backtest"]:
        """A backtest for each column of forecasts, by its name."""
        return {self._source.model: self}

    def to_frame(self) -> Any:
        """The input, as the same kind of frame, with columns such as `model-lo-90`, `model-hi-90` and `model-q-50`.

        They replace the intervals that the models came with. Issues a FeedWarning if a series is mostly warming.
        """
        columns: dict[str, Floats] = {}
        warming = None
        for model, part in self.models.items():
            levels = list(enumerate(part.calibration.levels))
            columns |= {column_name(model, "lo", level): part.lower[:, at].copy() for at, level in reversed(levels)}
            columns |= {column_name(model, "hi", level): part.upper[:, at].copy() for at, level in levels}
            columns |= {column_name(model, "q", p): values.copy() for p, values in part.quantiles.items()}
            warming = warming or warming_warning(part._source, ~np.isnan(part.lower[:, 0]), part.calibrated)
        frame = with_intervals(self._source.frame, self.models, columns)
        if warming:
            warnings.warn(warming, stacklevel=2)
        return frame

    def bounds(self, level: float | None = None) -> tuple[Floats, Floats]:
        """The lower and upper bounds at a level, which may be left out if there is only one."""
        position = position_of_level(level, self.calibration.levels)
        return self.lower[:, position], self.upper[:, position]

    def score(self, level: float | None = None, rows: _Rows | None = None, *, final: bool | None = None) -> Score:
        """Score the rows that have an interval and an actual: the calibrated ones, or those that `rows` selects.

        `final` scores against `final_actual`. Left out, it is False, with a FeedWarning if that matters.
        """
        position = position_of_level(level, self.calibration.levels)
        rows = self.calibrated if rows is None else rows
        score = self._score(position, rows, self.final_actual if final else self.actual)
        if final is None and self._has_corrections():
            true = self._score(position, rows, self.final_actual)
            level = self.calibration.levels[position]
            if revision_matters(level, score.coverage, true.coverage) or _changes_loss(score.winkler, true.winkler):
                warnings.warn(FeedWarning(None, "first_values", _FIRST_VALUES), stacklevel=2)
        return score

    def pinball(self, rows: _Rows | None = None, *, final: bool | None = None) -> dict[float, float]:
        """The mean pinball loss of each quantile; lower is better. The arguments are those of `score`."""
        rows = self.calibrated if rows is None else rows
        losses = self._pinball(rows, self.final_actual if final else self.actual)
        if final is None and self._has_corrections():
            true = self._pinball(rows, self.final_actual)
            if any(_changes_loss(losses[p], true[p]) for p in losses):
                warnings.warn(FeedWarning(None, "first_values", _FIRST_VALUES), stacklevel=2)
        return losses

    def _has_corrections(self) -> bool:
        return self.final_actual is not self.actual and bool((np.abs(self.final_actual - self.actual) > 0).any())

    def _pinball(self, rows: _Rows, actual: Floats) -> dict[float, float]:
        means = {p: mean_of(pinball_loss(values[rows], actual[rows], p)) for p, values in self.quantiles.items()}
        return {p: math.nan if mean is None else mean for p, mean in means.items()}

    def _score(self, position: int, rows: _Rows, actual: Floats) -> Score:
        lower, upper, actual = self.lower[:, position][rows], self.upper[:, position][rows], actual[rows]
        judged = ~(np.isnan(lower) | np.isnan(actual))
        lower, upper, actual = lower[judged], upper[judged], actual[judged]
        if not len(actual):
            return Score(0, 0, 0, math.nan, math.nan, math.nan, math.nan)
        missed, width, winkler = judge(lower, upper, actual, self.calibration.levels[position])
        misses, unbounded = int(np.count_nonzero(missed)), int(np.isnan(width).sum())
        means = (math.nan if mean is None else mean for mean in (mean_of(width), median_of(width), mean_of(winkler)))
        return Score(len(actual), misses, unbounded, 1 - misses / len(actual), *means)


class SeveralModels(Backtest):
    """Has what its models share. Bounds and scores belong to one model, so asking for them here is an error."""

    _models: dict[str, Backtest]

    def __init__(self, models: dict[str, Backtest]) -> None:
        first = next(iter(models.values()))
        calibrated = np.logical_and.reduce([part.calibrated for part in models.values()])
        shared = {name: getattr(first, name) for name in ("calibration", "actual", "final_actual", "_source")}
        vars(self).update(shared, calibrated=calibrated, _models=models)

    @property
    def models(self) -> dict[str, Backtest]:
        return dict(self._models)

    def __getattr__(self, name: str) -> Any:
        if name not in ("lower", "upper", "labels_seen", "quantiles"):
            raise AttributeError(name)
        names = list(self._models)
        raise InputError(f"This backtest has the models {names}. Choose one, as in backtest.models[{names[0]!r}].")

    def __repr__(self) -> str:
        return f"Backtest(models={list(self._models)})"


def _changes_loss(first: float, final: float) -> bool:
    return abs(first - final) > _MATERIAL_LOSS * final


def backtest_of(calibration: Calibration, results: Floats, actual: Floats, final_actual: Floats) -> Backtest:
    """From rows laid out as the kernel's results. A row of NaN has no interval."""
    end = BOUNDS + 2 * len(calibration.levels)
    return Backtest(
        calibration,
        actual,
        lower=results[:, BOUNDS:end:2],
        upper=results[:, BOUNDS + 1 : end : 2],
        calibrated=results[:, CALIBRATED] == 1,
        labels_seen=np.fmax(results[:, LABELS_SEEN], 0).astype(np.int64),
        quantiles=dict(zip(calibration.quantiles, results[:, end:].T, strict=True)),
        final_actual=final_actual,
    )
