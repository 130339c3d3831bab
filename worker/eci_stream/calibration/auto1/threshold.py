"""The ECI thresholds, in scales from the centre, and the ledger that guarantees coverage.

Each side keeps a debt: its misses so far, less the number its level allows. A side is unbounded while its debt is at
the ceiling. So the debt is bounded whatever the rest of the method does, and with it the number of misses. Two rules
keep that true: every miss is booked, and no label pays back more than the miss rate.
"""

import math

from eci_stream.calibration.auto1 import layout, regression, seasons, zeros
from eci_stream.calibration.auto1.arithmetic import clip, soft_log
from eci_stream.calibration.auto1.seasons import When
from eci_stream.calibration.compiler import Floats, compiled

_CEILING, _CEILING_PER_DELAY = 200.0, 10.0
_STEP, _HOURLY_STEP = 0.02, 0.01
_OTHER_SIDE = 0.75  # Both sides miss when the scale is too small, so each learns from the other.
_LOGISTIC_SCALE = 0.75  # Gives a mean absolute value of about 1, as standardised errors have.
SMALLEST_REACH = 2.0
_USUAL_MISS = 0.05


@compiled
def _side(level: int, side: int) -> int:
    return layout.LEVELS + level * layout.LEVEL_SIZE + layout.SIDES + side * layout.SIDE_SIZE


@compiled
def _hourly_tracker(level: int) -> int:
    return layout.LEVELS + level * layout.LEVEL_SIZE + layout.HOURLY_TRACKER


@compiled
def _ceiling(state: Floats) -> float:
    # It never falls, or the debt from a backlog of late labels could leave a side unbounded once they had caught up.
    return float(_CEILING + _CEILING_PER_DELAY * state[layout.PEAK_DELAY])


@compiled
def _step(state: Floats, miss: float) -> float:
    """The tracker's step: larger where misses are rare, and smaller where late labels would make it oscillate."""
    rarity = math.sqrt(max(_USUAL_MISS / miss, 1.0))
    return _STEP * rarity * math.sqrt(rarity / (1 + state[layout.DELAY] / 2))


@compiled
def _threshold(state: Floats, ticket: Floats, when: When, level: int, side: int, miss: float) -> float:
    """The logistic quantile, moved by the trackers."""
    own = _side(level, side)
    shift = state[own + layout.TRACKER] + state[own + layout.QUANTIFIED_ERROR]
    shift += _OTHER_SIDE * state[_side(level, 1 - side) + layout.TRACKER]
    shift += seasons.read(state, _hourly_tracker(level), when.hour)
    shift += regression.predict(state, own + layout.TILT, ticket, layout.T_SCALE_FEATURES, layout.SCALE_FEATURES)
    # Next to nothing on a healthy feed, and enough to keep all but a runaway one off the ceiling.
    urgency = 4 * state[own + layout.DEBT] / _ceiling(state)
    shift += urgency * urgency * urgency
    quantile = logistic_quantile(miss)
    return float(quantile + max(abs(quantile), SMALLEST_REACH) * shift)


@compiled
def logistic_quantile(miss: float) -> float:
    """The standardised error that a share `miss` of a logistic distribution exceeds."""
    return _LOGISTIC_SCALE * 2 * soft_log(math.sqrt(1 - miss), math.sqrt(miss))


@compiled
def place(state: Floats, ticket: Floats, miss: Floats, when: When, scale: float, bounds: Floats) -> None:
    """Fill in the bounds of every level, ordered and nested, and note them on the ticket."""
    forecast = ticket[layout.T_FORECAST]
    centre = forecast + ticket[layout.T_CORRECTION]
    asleep, has_floor = zeros.is_asleep(state, forecast), zeros.has_floor(state, forecast)
    lowest, highest = math.inf, -math.inf
    for level in range(len(miss)):
        lower_debt = state[_side(level, layout.LOWER) + layout.DEBT]
        upper_debt = state[_side(level, layout.UPPER) + layout.DEBT]
        lower, upper = -math.inf, math.inf
        if miss[level, layout.LOWER] > 0:
            lower = centre - scale * _threshold(state, ticket, when, level, layout.LOWER, miss[level, layout.LOWER])
        if miss[level, layout.UPPER] > 0:
            upper = centre + scale * _threshold(state, ticket, when, level, layout.UPPER, miss[level, layout.UPPER])
        if lower > upper:
            lower = upper = (lower + upper) / 2
        if asleep and max(lower_debt, upper_debt) < _ceiling(state) / 10:
            lower = upper = forecast
        if has_floor:
            lower, upper = max(lower, 0.0), max(upper, 0.0)
        if forecast == 0 and state[layout.ZEROS] > 0:
            lower, upper = min(lower, 0.0), max(upper, 0.0)
        if miss[level, layout.LOWER] == 0 or lower_debt >= _ceiling(state):
            lower = -math.inf
        if miss[level, layout.UPPER] == 0 or upper_debt >= _ceiling(state):
            upper = math.inf
        lowest, highest = min(lowest, lower), max(highest, upper)
        _publish(ticket, bounds, level, lowest, highest)


@compiled
def leave_unbounded(ticket: Floats, bounds: Floats) -> None:
    for level in range(len(bounds)):
        _publish(ticket, bounds, level, -math.inf, math.inf)


@compiled
def _publish(ticket: Floats, bounds: Floats, level: int, lower: float, upper: float) -> None:
    bounds[level, layout.LOWER] = ticket[layout.T_BOUNDS + 2 * level + layout.LOWER] = lower
    bounds[level, layout.UPPER] = ticket[layout.T_BOUNDS + 2 * level + layout.UPPER] = upper


@compiled
def _overshoot(ticket: Floats, level: int, side: int, actual: float) -> float:
    """How far the actual lies outside a bound as it was issued. Positive for a miss."""
    beyond = actual - ticket[layout.T_BOUNDS + 2 * level + side]
    return float(beyond if side == layout.UPPER else -beyond)


@compiled
def book(state: Floats, ticket: Floats, miss: Floats, actual: float, foregone: bool) -> None:
    """Enter a label in the ledger, and make the ECI update."""
    for level in range(len(miss)):
        for side in range(2):
            rate, overshoot = miss[level, side], _overshoot(ticket, level, side, actual)
            if rate == 0:
                continue
            own, step = _side(level, side), _step(state, rate)
            # A label that could hardly miss earns no credit, or the nights would pay for misses at noon.
            most_credit = 0.0 if foregone or overshoot == -math.inf else _ceiling(state) / 4
            change = 1 - rate if overshoot > 0 else -max(0.0, min(rate, state[own + layout.DEBT] + most_credit))
            state[own + layout.DEBT] += change
            state[own + layout.TRACKER] += step * change
            state[own + layout.QUANTIFIED_ERROR] = step * quantified(overshoot, ticket[layout.T_SCALE])


@compiled
def quantified(overshoot: float, scale: float) -> float:
    """ECI's error quantification x f'(x), with the sigmoid f(x) = (1 + x / sqrt(1 + x * x)) / 2."""
    if scale == 0:
        return 0.0
    x = clip(overshoot / scale, 1e6)
    return x / (2 * (1 + x * x) * math.sqrt(1 + x * x))


@compiled
def train(state: Floats, ticket: Floats, miss: Floats, when: When, actual: float) -> None:
    """Learn where the misses fall: at which hours, and, by quantile regression, on which of the scale's features.

    It must follow `scale.train`, whose direction it borrows.
    """
    for level in range(len(miss)):
        for side in range(2):
            gradient = (_overshoot(ticket, level, side, actual) > 0) - miss[level, side]
            seasons.add(state, _hourly_tracker(level), when.hour, _HOURLY_STEP * gradient)
            tilt = _side(level, side) + layout.TILT
            for feature in range(layout.SCALE_FEATURES):
                state[tilt + feature] += gradient * state[layout.DIRECTION + feature]
