"""Online ridge regression: a Kalman filter whose covariance relaxes towards its prior, and so never winds up.

A model is `size` weights in the state, followed by the lower triangle of their covariance, row by row.
"""

from eci_stream.calibration.auto import layout
from eci_stream.calibration.compiler import Floats, compiled

_MEMORY = 20_000.0


@compiled
def start(state: Floats, model: int, size: int, prior_variance: float) -> None:
    for row in range(size):
        state[model + size + row * (row + 3) // 2] = prior_variance


@compiled
def predict(state: Floats, weights: int, ticket: Floats, features: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += state[weights + i] * ticket[features + i]
    return total


@compiled
def update(
    state: Floats,
    model: int,
    ticket: Floats,
    features: int,
    size: int,
    error: float,
    noise: float,
    prior_variance: float,
) -> None:
    """Learn from an `error` of variance `noise`. Leaves the weights' move per unit of error at `DIRECTION`."""
    cell = model + size
    for row in range(size):
        feature, total = ticket[features + row], 0.0
        for column in range(row):
            total += state[cell + column] * ticket[features + column]
            state[layout.DIRECTION + column] += state[cell + column] * feature
        state[layout.DIRECTION + row] = total + state[cell + row] * feature
        cell += row + 1
    precision = 1 / (noise + abs(predict(state, layout.DIRECTION, ticket, features, size)))

    forget = 1 / (_MEMORY * (1 + state[layout.DELAY] / 10))
    cell = model + size
    for row in range(size):
        share = state[layout.DIRECTION + row] * precision
        for column in range(row + 1):
            state[cell + column] = (state[cell + column] - share * state[layout.DIRECTION + column]) * (1 - forget)
        state[cell + row] += forget * prior_variance
        cell += row + 1
    for row in range(size):
        state[layout.DIRECTION + row] *= precision
        state[model + row] += state[layout.DIRECTION + row] * error
