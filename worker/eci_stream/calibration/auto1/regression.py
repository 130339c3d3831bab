"""Online ridge regression: a Kalman filter whose covariance relaxes towards its prior, and so never winds up.

A model is `size` weights in the state, followed by the lower triangle of their covariance, row by row.
"""

from eci_stream.calibration.auto1 import layout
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
    forget = 1 / (_MEMORY * (1 + state[layout.DELAY] / 10))
    step(state, model, ticket[features:], size, error, noise, prior_variance, forget, state[layout.DIRECTION :])


@compiled
def step(
    state: Floats,
    model: int,
    values: Floats,
    size: int,
    error: float,
    noise: float,
    prior_variance: float,
    forget: float,
    direction: Floats,
) -> None:
    # Slices, so that the inner loops count from zero and the compiler drops its checks for negative indexes.
    cell = model + size
    for row in range(size):
        covariances, feature, total = state[cell:], values[row], 0.0
        for column in range(row):
            total += covariances[column] * values[column]
            direction[column] += covariances[column] * feature
        direction[row] = total + covariances[row] * feature
        cell += row + 1
    precision = 1 / (noise + abs(predict(direction, 0, values, 0, size)))

    cell = model + size
    for row in range(size):
        covariances, share = state[cell:], direction[row] * precision
        for column in range(row + 1):
            covariances[column] = (covariances[column] - share * direction[column]) * (1 - forget)
        covariances[row] += forget * prior_variance
        cell += row + 1
    for row in range(size):
        direction[row] *= precision
        state[model + row] += direction[row] * error
