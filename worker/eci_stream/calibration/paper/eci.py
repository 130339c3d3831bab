"""ECI: a quantile tracker plus an error-quantification (EQ) term, which grows with the size of a near miss.

`eci`, `eci-cutoff` and `eci-integral` add the term for one step only, as the authors' code does. `eci-printed` adds
it into the tracker for good, as the paper's equation 5 does.
"""

import math

from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Label, Setup
from eci_stream.calibration.paper import (
    CUTOFF,
    INTEGRAL,
    PRINTED,
    SMOOTHED,
    SMOOTHED_OGD,
    SNAPSHOT,
    define,
    tracking,
    unpack,
)

_DECAY = 0.95
_FLAT_BEYOND = 750.0
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)


@compiled
def learn(state: Floats, ticket: Floats, setup: Setup, label: Label) -> None:
    tuning, scores = unpack(ticket, setup, label)
    issued, miss, labels = ticket[SNAPSHOT:], setup.miss, label.labels_seen
    cells, variant = miss.size, tuning.variant
    trackers = tracking.trackers_at(cells, tuning)
    past_terms = trackers + cells
    for side in range(2):
        if miss[0, side] == 0:
            continue
        spread, step, scorecast = tracking.observe(state, issued, cells, tuning, labels, side, scores[side])
        if variant == CUTOFF and labels == 0:
            continue
        for level in range(len(miss)):
            cell = 2 * level + side
            excess = scores[side] - issued[cell]
            missed = 1.0 if excess > 0 else 0.0
            softly_missed, term = _smooth(tuning.sharpness * excess, tuning.erf)
            if variant == CUTOFF and abs(excess) < tuning.cutoff * spread:
                term = 0.0
            elif variant == INTEGRAL:
                earlier = state[past_terms + cell]
                state[past_terms + cell] = _DECAY * earlier + term
                term = earlier * (1 - _DECAY) / (1 - _DECAY**labels) if labels else 0.0
            elif variant == PRINTED:
                missed, term = missed + term, 0.0
            elif variant == SMOOTHED:
                missed, term = softly_missed + term, 0.0
            elif variant == SMOOTHED_OGD:
                missed, term = softly_missed, 0.0
            state[trackers + cell] += step * (missed - miss[level, side])
            state[cell] = state[trackers + cell] + step * term + scorecast


@compiled
def _smooth(z: float, erf: bool) -> tuple[float, float]:
    """f(z), a smooth stand-in for z > 0, and the EQ term z f'(z)."""
    if abs(z) > _FLAT_BEYOND:
        return (1.0 if z > 0 else 0.0), 0.0
    if erf:
        return 0.5 + 0.5 * math.erf(z / math.sqrt(2.0)), z * _NORMAL_PEAK * math.exp(-0.5 * z * z)
    tail = math.exp(-abs(z))  # exp(-z) would overflow for a large negative z.
    return (1.0 if z > 0 else tail) / (1 + tail), z * tail / ((1 + tail) * (1 + tail))


_OPTIONS = {"rate": 0.1, "window": 100, "scorecaster": False, "fixed_step": False, "sharpness": 1.0}
ECI = ECI_INTEGRAL = define(tracking.sizes, tracking.blocks, learn, _OPTIONS, tracking.RATES)
ECI_CUTOFF = define(tracking.sizes, tracking.blocks, learn, _OPTIONS | {"cutoff": 1.0}, tracking.RATES)
ECI_PRINTED = define(
    tracking.sizes, tracking.blocks, learn, _OPTIONS | {"rule": "printed", "smoother": "sigmoid"}, tracking.RATES
)
