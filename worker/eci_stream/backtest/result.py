"""The intervals of a backtest, and their scores."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from eci_stream.calibration.columns import BOUNDS, CALIBRATED, LABELS_SEEN
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.spec import Calibration, position_of_level


@dataclass(frozen=True)
class Score:
    """How `n` intervals of one level did. With none, the figures are NaN. Lower Winkler scores are better."""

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

    An unbounded side is infinite. A row with no forecast has NaN bounds.
    """

    calibration: Calibration
    actual: Floats
    lower: Floats
    upper: Floats
    calibrated: NDArray[np.bool_]
    labels_seen: NDArray[np.int64]

    def bounds(self, level: float | None = None) -> tuple[Floats, Floats]:
        """The lower and upper bounds at a level, which may be left out if there is only one."""
        position = position_of_level(level, self.calibration.levels)
        return self.lower[:, position], self.upper[:, position]

    def score(self, level: float | None = None, rows: NDArray[np.bool_] | slice | None = None) -> Score:
        """Score the rows that have an interval and an actual: the calibrated ones, or those that `rows` selects."""
        position = position_of_level(level, self.calibration.levels)
        rows = self.calibrated if rows is None else rows
        lower, upper, actual = self.lower[:, position][rows], self.upper[:, position][rows], self.actual[rows]
        judged = ~(np.isnan(lower) | np.isnan(actual))
        lower, upper, actual = lower[judged], upper[judged], actual[judged]
        if not len(actual):
            return Score(0, 0, 0, math.nan, math.nan, math.nan, math.nan)
        below, above = np.maximum(lower - actual, 0), np.maximum(actual - upper, 0)
        misses = int(np.count_nonzero(below + above))
        width = upper - lower
        alpha = 1 - self.calibration.levels[position]
        # A single bound is scored by its quantile loss, on the Winkler score's scale.
        if self.calibration.sides == "lower":
            winkler = actual - lower + below / alpha
        elif self.calibration.sides == "upper":
            winkler = upper - actual + above / alpha
        else:
            winkler = width + (below + above) * (2 / alpha)
        return Score(
            n=len(actual),
            misses=misses,
            unbounded=int(np.isinf(width).sum()),
            coverage=1 - misses / len(actual),
            mean_width=float(width.mean()),
            median_width=float(np.median(width)),
            winkler=float(winkler.mean()),
        )


def backtest_of(calibration: Calibration, results: Floats, actual: Floats) -> Backtest:
    """From rows laid out as the kernel's results. A row of NaN has no interval."""
    return Backtest(
        calibration,
        actual,
        lower=results[:, BOUNDS::2],
        upper=results[:, BOUNDS + 1 :: 2],
        calibrated=results[:, CALIBRATED] == 1,
        labels_seen=np.fmax(results[:, LABELS_SEEN], 0).astype(np.int64),
    )


def format_figure(value: float) -> str:
    """Four significant digits, with no exponent for everyday sizes."""
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.4g}"
    return f"{value:,.{max(3 - math.floor(math.log10(abs(value))), 0)}f}"
