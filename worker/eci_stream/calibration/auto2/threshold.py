"""The ECI thresholds, in spreads from the centre, and the bounds that they give."""

import math

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1 import regression, seasons, zeros
from eci_stream.calibration.auto1.seasons import When
from eci_stream.calibration.auto1.threshold import SMALLEST_REACH, logistic_quantile, quantified
from eci_stream.calibration.auto2 import knots, layout, leads, ledger, limits, spells
from eci_stream.calibration.auto2.ledger import side_at
from eci_stream.calibration.compiler import Floats, compiled

_STEP, _FAR_STEP, _HOURLY_STEP = 0.025, 0.018, 0.02
_TILT_STEP, _FAR_TILT_STEP = 1.5, 2.0
OTHER_SIDE = 0.75  # Both sides miss when the scale is too small, so each learns from the other.
_FAR_OTHER_SIDE = 0.4
_USUAL_MISS = 0.05
_URGENT = 0.4  # Of the ceiling.
_CAP_RELIEF = 20.0


@compiled
def _hourly_tracker(level: int) -> int:
    return layout.LEVELS + level * layout.LEVEL_SIZE + layout.HOURLY_TRACKER


@compiled
def _distance(
    state: Floats, ticket: Floats, when: When, level: int, side: int, miss: float, spread: float, remote: float
) -> float:
    """From the centre to a bound: the logistic quantile, moved by the trackers and held to the limits."""
    own, other = side_at(level, side), side_at(level, 1 - side)
    shift = state[own + layout.TRACKER] + state[own + layout.QUANTIFIED_ERROR]
    shift += OTHER_SIDE * state[other + layout.TRACKER]
    tilt = regression.predict(state, own + layout.TILT, ticket, layout.T_SCALE_FEATURES, layout.SCALE_FEATURES)
    shift += (1 - remote) * (tilt + seasons.read(state, _hourly_tracker(level), when.hour))
    if state[layout.LEADS_VARY]:
        shift += remote * (state[own + layout.FAR_TRACKER] + _FAR_OTHER_SIDE * state[other + layout.FAR_TRACKER])
        features, size = layout.T_FAR_SCALE_FEATURES, layout.FAR_SCALE_FEATURES
        shift += regression.predict(state, own + layout.FAR_TILT, ticket, features, size)
    quantile = logistic_quantile(miss)
    reach = max(abs(quantile), SMALLEST_REACH)
    distance = spread * limits.drawn_in(state, ticket, own, side, quantile + reach * shift)

    # Next to nothing on a healthy feed, and enough to keep all but a runaway one off the ceiling.
    urgency = state[own + layout.DEBT] / (_URGENT * ledger.ceiling(state))
    urgency *= urgency * urgency
    distance += spread * reach * urgency
    if state[shared.LABELS] >= leads.WARM_UP_LABELS and distance > state[layout.LARGEST_ERROR] > 0:
        beyond = knots.growth_beyond(state, ticket[layout.T_LEAD]) if state[layout.LEADS_VARY] else 1.0
        distance = min(distance, limits.cap(state, miss) * beyond * (1 + _CAP_RELIEF * max(urgency, 0.0)))
    return float(distance)


@compiled
def place(
    state: Floats, ticket: Floats, miss: Floats, when: When, spread: float, remote: float, bounds: Floats
) -> None:
    """Fill in the bounds of every level, ordered and nested, and note them on the ticket."""
    forecast, ceiling = ticket[shared.T_FORECAST], ledger.ceiling(state)
    centre = forecast + ticket[layout.T_SHIFT]
    asleep, has_floor = spells.is_asleep(state, forecast), zeros.has_floor(state, forecast)
    limits.note_room(state, ticket, centre, spread)
    lowest, highest = math.inf, -math.inf
    for level in range(len(miss)):
        lower_miss, upper_miss = miss[level, shared.LOWER], miss[level, shared.UPPER]
        lower_debt = state[side_at(level, shared.LOWER) + layout.DEBT]
        upper_debt = state[side_at(level, shared.UPPER) + layout.DEBT]
        lower, upper = -math.inf, math.inf
        if lower_miss > 0:
            lower = centre - _distance(state, ticket, when, level, shared.LOWER, lower_miss, spread, remote)
        if upper_miss > 0:
            upper = centre + _distance(state, ticket, when, level, shared.UPPER, upper_miss, spread, remote)
        if lower > upper:
            lower = upper = (lower + upper) / 2
        if asleep and max(lower_debt, upper_debt) < ceiling / 10:
            lower = upper = forecast
        if has_floor:
            lower, upper = max(lower, 0.0), max(upper, 0.0)
        if spells.is_flat_value(state, forecast):
            lower, upper = min(lower, forecast), max(upper, forecast)
        if lower_miss == 0 or lower_debt >= ceiling:
            lower = -math.inf
        if upper_miss == 0 or upper_debt >= ceiling:
            upper = math.inf
        lowest, highest = min(lowest, lower), max(highest, upper)
        _publish(ticket, bounds, level, lowest, highest)


@compiled
def leave_unbounded(ticket: Floats, bounds: Floats) -> None:
    for level in range(len(bounds)):
        _publish(ticket, bounds, level, -math.inf, math.inf)


@compiled
def _publish(ticket: Floats, bounds: Floats, level: int, lower: float, upper: float) -> None:
    bounds[level, shared.LOWER] = ticket[layout.T_BOUNDS + 2 * level + shared.LOWER] = lower
    bounds[level, shared.UPPER] = ticket[layout.T_BOUNDS + 2 * level + shared.UPPER] = upper


@compiled
def track(
    state: Floats, ticket: Floats, miss: Floats, actual: float, foregone: bool, weight: float, remote: float
) -> None:
    """Enter an issue in the ledger, and make the ECI update with `weight`."""
    # Late labels would make a tracker oscillate, so they take smaller steps.
    step = _STEP / math.sqrt(1 + state[shared.DELAY] / 2)
    if state[layout.LEADS_VARY]:
        wait = max(state[shared.LABELS] - ticket[shared.T_LABELS], state[shared.DELAY])
        step = _FAR_STEP / math.sqrt(1 + wait / 2)
    for level in range(len(miss)):
        for side in range(2):
            rate, overshoot = miss[level, side], ledger.overshoot(ticket, level, side, actual)
            if rate == 0:
                continue
            own, rarity = side_at(level, side), math.sqrt(max(_USUAL_MISS / rate, 1.0))
            change = weight * ledger.book(state, own, rate, overshoot > 0, foregone or overshoot == -math.inf)
            own_step = step * rarity * math.sqrt(rarity)
            state[own + layout.TRACKER] += own_step * change * (1 - remote)
            state[own + layout.FAR_TRACKER] += own_step * change * remote
            state[own + layout.QUANTIFIED_ERROR] = own_step * quantified(overshoot, ticket[layout.T_SPREAD])
            limits.train(state, ticket, own, side, logistic_quantile(rate), change)


@compiled
def _gradient(ticket: Floats, miss: Floats, level: int, side: int, actual: float) -> float:
    overshoot = ledger.overshoot(ticket, level, side, actual)
    return 0.0 if overshoot == -math.inf else float((overshoot > 0) - miss[level, side])


@compiled
def _tilt(state: Floats, tilt: int, size: int, step: float) -> None:
    weights, direction = state[tilt:], state[layout.DIRECTION :]
    for feature in range(size):
        weights[feature] += step * direction[feature]


@compiled
def train(state: Floats, ticket: Floats, miss: Floats, when: When, actual: float) -> None:
    """Learn where the misses fall: at which hours, and, by quantile regression, on which of the scale's features.

    It must follow `near.train_scale`, whose direction it borrows.
    """
    for level in range(len(miss)):
        for side in range(2):
            gradient = _gradient(ticket, miss, level, side, actual)
            seasons.add(state, _hourly_tracker(level), when.hour, _HOURLY_STEP * gradient)
            _tilt(state, side_at(level, side) + layout.TILT, layout.SCALE_FEATURES, _TILT_STEP * gradient)


@compiled
def train_far(state: Floats, ticket: Floats, miss: Floats, actual: float) -> None:
    """Likewise, after `far.train`."""
    for level in range(len(miss)):
        for side in range(2):
            step = _FAR_TILT_STEP * _gradient(ticket, miss, level, side, actual)
            _tilt(state, side_at(level, side) + layout.FAR_TILT, layout.FAR_SCALE_FEATURES, step)
