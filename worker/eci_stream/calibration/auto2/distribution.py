"""Quantiles, from one tracker of the standardised error at each of a few fixed probabilities.

It always runs, so the state does not depend on which quantiles are asked for.
"""

import math

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1 import zeros
from eci_stream.calibration.auto1.threshold import logistic_quantile
from eci_stream.calibration.auto2 import layout, spells
from eci_stream.calibration.auto2.layout import PROBABILITIES
from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Forecast, Setup

_COUNT = len(PROBABILITIES)
_LOGISTIC = tuple(logistic_quantile(1 - probability) for probability in PROBABILITIES)
# The tails are thin, so they need longer steps to move as fast.
_STEPS = tuple(1 / math.sqrt(probability * (1 - probability)) for probability in PROBABILITIES)
_TAILS = tuple(min(probability, 1 - probability) - 1e-9 for probability in PROBABILITIES)
_MEDIAN = PROBABILITIES.index(0.5)
_THICKEST_TAIL = 0.11
_LAG = 1.5  # In mean waits.
_STEP, _YOUNG_STEP = 0.015, 3.0
_YOUNG, _WAIT = 50.0, 10.0  # In labels.


@compiled
def train(state: Floats, ticket: Floats, miss: Floats, error: float, weight: float) -> None:
    """The state holds each quantile's distance from the logistic one."""
    score = error / ticket[layout.T_SPREAD]
    tail, inner_score = _unstretched(state, ticket, miss, score)
    state[layout.DISTRIBUTION_AGE] += weight
    # Labels that wait together err together, so they take shorter steps.
    batch = 1 + state[layout.WAIT] / _WAIT
    step = weight * (_STEP / batch + _YOUNG_STEP / (state[layout.DISTRIBUTION_AGE] + _YOUNG * batch))
    # Each is judged by the quantiles as they stood at about its issue, or the first of a batch would excuse the rest.
    offsets, issued, rate = (
        state[layout.DISTRIBUTION :],
        state[layout.ISSUED_DISTRIBUTION :],
        weight / (1 + _LAG * state[layout.WAIT]),
    )
    previous = -math.inf
    for knot in range(_COUNT):
        value = _LOGISTIC[knot] + offsets[knot]
        is_below = (inner_score if _TAILS[knot] > tail else score) <= _LOGISTIC[knot] + issued[knot]
        previous = max(previous, value + step * _STEPS[knot] * (PROBABILITIES[knot] - is_below))
        offsets[knot] = previous - _LOGISTIC[knot]
        issued[knot] += rate * (offsets[knot] - issued[knot])


@compiled
def _unstretched(state: Floats, ticket: Floats, miss: Floats, score: float) -> tuple[float, float]:
    """The quantiles inside a bound were stretched to meet it, so they must learn from a score that is shrunk to match.

    Returns the miss rate of the first bound in the tail, on the score's side, and the score for those inside it.
    """
    middle = state[layout.ISSUED_DISTRIBUTION + _MEDIAN]
    side, level = shared.UPPER if score > middle else shared.LOWER, 0
    while level < len(miss) - 1 and miss[level, side] > _THICKEST_TAIL:
        level += 1
    tail, centre = miss[level, side], ticket[shared.T_FORECAST] + ticket[layout.T_SHIFT]
    bound = (ticket[layout.T_BOUNDS + 2 * level + side] - centre) / ticket[layout.T_SPREAD]
    if tail > _THICKEST_TAIL or math.isinf(bound) or (bound > middle) != (score > middle) or bound == middle:
        return 1.0, score
    tracked = _interpolate(state[layout.ISSUED_DISTRIBUTION :], 1 - tail if side == shared.UPPER else tail)
    return float(tail), float(middle + (score - middle) / (bound - middle) * (tracked - middle))


@compiled
def score_at(state: Floats, probability: float) -> float:
    """The standardised error at a probability."""
    return _interpolate(state[layout.DISTRIBUTION :], probability)


@compiled
def _interpolate(offsets: Floats, probability: float) -> float:
    """Between the knots and beyond them, the distribution has the logistic shape."""
    knot = 0
    while knot < _COUNT - 2 and PROBABILITIES[knot + 1] <= probability:
        knot += 1
    low = _LOGISTIC[knot] + offsets[knot]
    high = _LOGISTIC[knot + 1] + offsets[knot + 1]
    share = (logistic_quantile(1 - probability) - _LOGISTIC[knot]) / (_LOGISTIC[knot + 1] - _LOGISTIC[knot])
    return float(low + share * (high - low))


@compiled
def quantiles(state: Floats, ticket: Floats, setup: Setup, forecast: Forecast, bounds: Floats, out: Floats) -> None:
    """The tracked distribution, stretched to pass through the published bounds."""
    spread, asleep = ticket[layout.T_SPREAD], spells.is_asleep(state, forecast.value)
    centre = forecast.value + ticket[layout.T_SHIFT]
    median = centre + spread * score_at(state, 0.5)
    floor = 0.0 if zeros.has_floor(state, forecast.value) else -math.inf
    is_known = spread > 0 or bounds[0, shared.LOWER] > -math.inf or bounds[0, shared.UPPER] < math.inf
    for place in range(len(out)):
        if asleep:
            out[place] = forecast.value
        elif is_known:
            out[place] = max(_stretched(state, setup.miss, bounds, setup.quantiles[place], median, spread), floor)
        else:
            out[place] = math.nan


@compiled
def _stretched(state: Floats, miss: Floats, bounds: Floats, probability: float, median: float, spread: float) -> float:
    """Interpolate between the nearest known points on either side: the bounds, and the median where it fits them."""
    below, above, low, high = 0.0, 1.0, -math.inf, math.inf
    for level in range(len(miss)):
        for side in range(2):
            bound = bounds[level, side]
            if math.isinf(bound):
                continue
            at = miss[level, side] if side == shared.LOWER else 1 - miss[level, side]
            if abs(at - probability) < 1e-9:
                return float(bound)
            median = max(median, bound) if at <= 0.5 + 1e-9 else median
            median = min(median, bound) if at >= 0.5 - 1e-9 else median
            if below < at < probability:
                below, low = at, bound
            elif probability < at < above:
                above, high = at, bound
    if below < 0.5 <= probability:
        below, low = 0.5, median
    elif probability < 0.5 < above:
        above, high = 0.5, median
    score = score_at(state, probability)
    if below > 0 and above < _THICKEST_TAIL:
        return max(low, min(_out_to(state, above, high, below, low, score, spread), high))
    if below > 1 - _THICKEST_TAIL and above < 1:
        return max(low, min(_out_to(state, below, low, above, high, score, spread), high))
    if below > 0 and above < 1:
        start = score_at(state, below)
        width = score_at(state, above) - start
        return min(low + (high - low) * (score - start) / width, high) if width > 0 else low
    # Beyond the outermost bound, the tail is stretched as much as the way there was.
    at, edge = (below, low) if below > 0 else (above, high)
    start, middle = score_at(state, at), score_at(state, 0.5)
    if abs(start - middle) > 0.5:
        spread = (edge - median) / (start - middle)
    return edge + spread * (score - start)


@compiled
def _out_to(
    state: Floats, inner_at: float, inner: float, outer_at: float, outer: float, score: float, spread: float
) -> float:
    """Between two bounds in one tail. The outer one rests on few misses, so it bends only the end of the way."""
    start = score_at(state, inner_at)
    width = score_at(state, outer_at) - start
    if width == 0:
        return inner
    share = (score - start) / width
    return inner + spread * (score - start) + (outer - inner - spread * width) * (share * share) * (share * share)
