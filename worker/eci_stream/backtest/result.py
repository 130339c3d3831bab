"""The intervals of a backtest, and their scores."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from eci_stream.calibration.columns import BOUNDS, CALIBRATED, LABELS_SEEN
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.spec import Calibration, position_of_level
from eci_stream.scores import judge, mean_of, median_of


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
        missed, width, winkler = judge(lower, upper, actual, self.calibration.levels[position])
        misses, unbounded = int(np.count_nonzero(missed)), int(np.isnan(width).sum())
        means = (math.nan if mean is None else mean for mean in (mean_of(width), median_of(width), mean_of(winkler)))
        return Score(len(actual), misses, unbounded, 1 - misses / len(actual), *means)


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
