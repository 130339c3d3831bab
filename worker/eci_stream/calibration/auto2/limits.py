"""Two limits on how far a bound reaches: the largest error so far, and the range that the actuals keep to."""

import math

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1 import pace
from eci_stream.calibration.auto1.arithmetic import follow
from eci_stream.calibration.auto2 import layout
from eci_stream.calibration.compiler import Floats, compiled

_CAP, _USUAL_MISS = 1.5, 0.05
_RANGE_OUTWARD, _RANGE_INWARD, _RANGE_INWARD_DAYS = 2.5, 700.0, 50.0  # Spans of the range's ends.
_YOUNG_RANGE, _YOUNG_RANGE_PER_WAIT = 100.0, 3.0  # In labels.
# In spreads.
_LEAST_ROOM, MOST_ROOM = 0.5, 1000.0
_LARGEST_EXCESS = 2.0
_PRIOR_PULL, _PULL_STEP = 0.2, 0.05


@compiled
def cap(state: Floats, miss: float) -> float:
    """After a spike the scale's factors multiply, to widths that no error has come near. Twice as far at level 0.99."""
    rarity = math.sqrt(math.sqrt(max(_USUAL_MISS / miss, 1.0)))
    return float(_CAP * rarity * math.sqrt(math.sqrt(rarity)) * state[layout.LARGEST_ERROR])


@compiled
def remember(state: Floats, actual: float) -> None:
    """Each end of the range follows an actual beyond it quickly, and one inside it slowly."""
    if state[layout.RANGE_AGE] == 0:
        state[layout.RANGE + shared.LOWER] = state[layout.RANGE + shared.UPPER] = actual
    state[layout.RANGE_AGE] += 1
    inward = min(5 * state[layout.RANGE_AGE], _RANGE_INWARD + _RANGE_INWARD_DAYS * pace.labels_per_day(state))
    low, high = layout.RANGE + shared.LOWER, layout.RANGE + shared.UPPER
    follow(state, low, actual, _RANGE_OUTWARD if actual < state[low] else inward)
    follow(state, high, actual, _RANGE_OUTWARD if actual > state[high] else inward)


@compiled
def note_room(state: Floats, ticket: Floats, centre: float, spread: float) -> None:
    """Write on the ticket how many spreads lie between its centre and each end of the range."""
    below = above = MOST_ROOM
    if spread > 0 and state[layout.RANGE_AGE] > 0:
        below = (centre - state[layout.RANGE + shared.LOWER]) / spread
        above = (state[layout.RANGE + shared.UPPER] - centre) / spread
    ticket[layout.T_ROOM + shared.LOWER] = max(_LEAST_ROOM, min(below, MOST_ROOM))
    ticket[layout.T_ROOM + shared.UPPER] = max(_LEAST_ROOM, min(above, MOST_ROOM))


@compiled
def drawn_in(state: Floats, ticket: Floats, own: int, side: int, threshold: float) -> float:
    """A threshold less some of its excess over the range: all of it at a plant's capacity, and none on a trend."""
    excess, age = threshold - ticket[layout.T_ROOM + side], state[layout.RANGE_AGE]
    if excess <= 0:
        return threshold
    maturity = age / (age + _YOUNG_RANGE + _YOUNG_RANGE_PER_WAIT * state[layout.PEAK_WAIT])
    return float(threshold - excess * (_PRIOR_PULL + state[own + layout.PULL]) * maturity)


@compiled
def train(state: Floats, ticket: Floats, own: int, side: int, threshold: float, gradient: float) -> None:
    """One step of quantile regression on the excess."""
    excess = min(threshold - ticket[layout.T_ROOM + side], _LARGEST_EXCESS)
    if excess > 0:
        wait = max(state[shared.LABELS] - ticket[shared.T_LABELS], 0.0)
        pull = state[own + layout.PULL] - _PULL_STEP * gradient * excess / math.sqrt(1 + wait / 10)
        state[own + layout.PULL] = max(-_PRIOR_PULL, min(pull, 1 - _PRIOR_PULL))
