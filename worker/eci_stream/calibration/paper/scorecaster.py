"""Predicts one side's next score in constant time, so that the threshold covers only what is left.

The paper refits a Theta model, which is exponential smoothing with a slight drift, on all past scores at every step.
Here a few smoothers run side by side and the one with the least recent error speaks. Errors are those of the
predictions as issued, so late labels favour the slow smoothers, or the first one, which always predicts 0.
"""

from eci_stream.calibration.compiler import Floats, compiled

_WEIGHTS = (0.0, 0.02, 0.1, 0.3, 0.6, 1.0)
_SMOOTHERS = len(_WEIGHTS)
_ERROR_WEIGHT = 0.01

# The snapshot part holds the chosen prediction, then each smoother's. The private part holds their errors.
PREDICTION, _LEVELS = range(2)
SNAPSHOT_SIZE = _LEVELS + _SMOOTHERS
PRIVATE_SIZE = _SMOOTHERS


@compiled
def update(current: Floats, issued: Floats, errors: Floats, score: float) -> None:
    best = 0
    for i in range(_SMOOTHERS):
        errors[i] += _ERROR_WEIGHT * (abs(score - issued[_LEVELS + i]) - errors[i])
        current[_LEVELS + i] += _WEIGHTS[i] * (score - current[_LEVELS + i])
        if errors[i] < errors[best]:
            best = i
    current[PREDICTION] = current[_LEVELS + best]
