"""The scores of intervals, from their published bounds alone.

The view `eci_private.judged` does the same in SQL, and tests/audit/test_scores.py holds the two equal.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]

_FARTHEST = 1e120  # Bounds beyond this count as this, so that no sum overflows.
_MATERIAL_SHARE_OF_MISS_RATE = 0.2
_LANDMARKS = (0.05, *(tenth / 10 for tenth in range(1, 10)), 0.95)


class Judgement(NamedTuple):
    """How each interval did. NaN is a figure that the interval does not have, and means leave it out."""

    missed: NDArray[np.bool_]
    width: _Floats  # NaN if a side is open, which is what "unbounded" counts
    winkler: _Floats  # NaN if both are


def judge(lower: _Floats, upper: _Floats, actual: _Floats, level: _Floats | float) -> Judgement:
    """An open side is infinite or NaN. A floor or a cap is a bound like any other."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    lower = np.where(has_lower, lower.clip(-_FARTHEST, _FARTHEST), np.nan)
    upper = np.where(has_upper, upper.clip(-_FARTHEST, _FARTHEST), np.nan)
    excess = np.fmax(lower - actual, 0) + np.fmax(actual - upper, 0)
    width, alpha = upper - lower, 1 - level
    # A single bound is scored by its quantile loss, on the Winkler score's scale.
    of_one_bound = np.where(has_upper, upper - actual, actual - lower) + excess / alpha
    return Judgement(excess > 0, width, np.where(has_lower & has_upper, width + excess * (2 / alpha), of_one_bound))


def pinball_loss(quantile: _Floats, actual: _Floats, p: _Floats | float) -> _Floats:
    """The loss of each quantile at probability `p`. NaN where the quantile or the actual is."""
    error = actual - quantile.clip(-_FARTHEST, _FARTHEST)
    loss: _Floats = np.maximum(p * error, (p - 1) * error)
    return loss


def revision_matters(level: float, first: float | None, latest: float | None) -> bool:
    """Whether coverage against the labels' first values would mislead."""
    return (
        first is not None and latest is not None and abs(first - latest) >= _MATERIAL_SHARE_OF_MISS_RATE * (1 - level)
    )


def mean_of(figures: _Floats) -> float | None:
    """Of the intervals that have the figure; None if none has."""
    present = figures[~np.isnan(figures)]
    return float(present.mean()) if len(present) else None


def median_of(figures: _Floats) -> float | None:
    present = figures[~np.isnan(figures)]
    return float(np.median(present)) if len(present) else None


def landmarks(ps: Sequence[float]) -> list[float]:
    """Few enough quantiles to show: all of them, or those nearest to the deciles, 5% and 95%."""
    if len(ps) <= len(_LANDMARKS):
        return sorted(ps)
    return sorted({min((abs(p - landmark), p) for p in ps)[1] for landmark in _LANDMARKS})


def quantile_name(p: float) -> str:
    return f"P{p * 100:.10g}"


def format_figure(value: float | None) -> str:
    """A width or a score to four significant digits, with no exponent for everyday sizes."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.4g}"
