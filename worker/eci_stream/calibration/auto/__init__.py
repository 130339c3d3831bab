"""eci-auto: ECI on standardised scores, with nothing to tune."""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

__all__ = ["issue", "learn", "sizes"]

Row = NDArray[np.float64]

LABELS, SCALE, TRACKERS = range(3)
FORECAST, BOUNDS = range(2)
WARM_UP_LABELS = 30
STEP = 0.02


def sizes(levels: int) -> tuple[int, int]:
    """Lengths of a state row and a ticket row."""
    return TRACKERS + 2 * levels, BOUNDS + 2 * levels


@njit
def issue(
    state: Row, ticket: Row, miss: Row, time: float, forecast: float, band_lower: float, band_upper: float, bounds: Row
) -> bool:
    """Fill `bounds` and `ticket` for a forecast, and say whether the warm-up is over."""
    ticket[FORECAST] = forecast
    for level in range(miss.shape[0]):
        for side in range(2):
            rate = miss[level, side]
            reach = math.inf
            if rate > 0 and state[LABELS] >= 2:
                start = 6.15 * ((1 - rate) ** 0.14 - rate**0.14)
                reach = state[SCALE] * max(start + state[TRACKERS + 2 * level + side], 0.0)
            bounds[level, side] = forecast + reach if side else forecast - reach
            ticket[BOUNDS + 2 * level + side] = bounds[level, side]
    return bool(state[LABELS] >= WARM_UP_LABELS)


@njit
def learn(state: Row, ticket: Row, miss: Row, time: float, actual: float) -> None:
    """Learn the label of the forecast that filled `ticket`."""
    state[LABELS] += 1
    state[SCALE] += (abs(actual - ticket[FORECAST]) - state[SCALE]) / min(state[LABELS], 50.0)
    for level in range(miss.shape[0]):
        for side in range(2):
            bound = ticket[BOUNDS + 2 * level + side]
            if math.isfinite(bound):
                missed = actual > bound if side else actual < bound
                state[TRACKERS + 2 * level + side] += STEP * (missed - miss[level, side])
