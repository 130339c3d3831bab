"""Conformal PID control (Angelopoulos et al., 2023): a tracker, an integrator of the misses, and a scorecast."""

import math

from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Label, Setup
from eci_stream.calibration.paper import SNAPSHOT, define, tracking, unpack

# An empty interval cannot be published, so the integrator stops just short of minus infinity.
_LOWEST_ANGLE = -1.57


@compiled
def learn(state: Floats, ticket: Floats, setup: Setup, label: Label) -> None:
    tuning, scores = unpack(ticket, setup, label)
    issued, miss, labels = ticket[SNAPSHOT:], setup.miss, label.labels_seen
    cells = miss.size
    trackers = tracking.trackers_at(cells, tuning)
    excess_misses = trackers + cells
    damping = math.log(labels + 1) / (labels + 1)
    for side in range(2):
        if miss[0, side] == 0:
            continue
        spread, step, scorecast = tracking.observe(state, issued, cells, tuning, labels, side, scores[side])
        gain = tuning.gain if tuning.gain > 0 else spread
        for level in range(len(miss)):
            cell = 2 * level + side
            feedback = (1.0 if scores[side] > issued[cell] else 0.0) - miss[level, side]
            state[trackers + cell] += step * feedback
            state[excess_misses + cell] += feedback
            angle = state[excess_misses + cell] * damping / tuning.saturation
            if angle >= math.pi / 2:
                state[cell] = math.inf
            else:
                integral = gain * math.tan(angle if angle > _LOWEST_ANGLE else _LOWEST_ANGLE)
                state[cell] = state[trackers + cell] + integral + scorecast


PID = define(
    tracking.sizes,
    tracking.blocks,
    learn,
    {"rate": 0.1, "window": 100, "gain": None, "saturation": 5.0},
    tracking.RATES,
)
