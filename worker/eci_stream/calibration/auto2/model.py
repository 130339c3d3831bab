"""The steps that the regressions share."""

from typing import NamedTuple

from eci_stream.calibration.auto1 import regression
from eci_stream.calibration.auto1.arithmetic import clip, follow
from eci_stream.calibration.auto2 import layout
from eci_stream.calibration.compiler import Floats, compiled

_PRIOR_GAIN = 0.5
# In scales.
_LARGEST_PROPOSAL = 10.0
_FULL_WEIGHT = 2.5


class Model(NamedTuple):
    weights: int  # In the state.
    features: int  # In the ticket.
    size: int
    prior_variance: float


@compiled
def start(state: Floats, model: Model) -> None:
    regression.start(state, model.weights, model.size, model.prior_variance)


@compiled
def predict(state: Floats, ticket: Floats, model: Model) -> float:
    return regression.predict(state, model.weights, ticket, model.features, model.size)


@compiled
def doubt(state: Floats, ticket: Floats, model: Model) -> float:
    """The variance of the prediction that comes from what is not known of the weights."""
    values, cell, total = ticket[model.features :], model.weights + model.size, 0.0
    for row in range(model.size):
        total += values[row] * (2 * regression.predict(state, cell, values, 0, row) + state[cell + row] * values[row])
        cell += row + 1
    return total


@compiled
def update(state: Floats, ticket: Floats, model: Model, error: float, noise: float, memory: float) -> None:
    """Learn from an `error` of variance `noise`. Leaves the weights' move per unit of error at `DIRECTION`."""
    values, direction = ticket[model.features :], state[layout.DIRECTION :]
    regression.step(state, model.weights, values, model.size, error, noise, model.prior_variance, 1 / memory, direction)


@compiled
def standardise(ticket: Floats, model: Model, limit: float, scale: float) -> None:
    features, per_scale = ticket[model.features :], 1 / scale
    for feature in range(model.size):
        features[feature] = clip(features[feature], limit) * per_scale


@compiled
def fit(state: Floats, ticket: Floats, model: Model, target: float, noise: float, memory: float) -> None:
    """Fit a centre, with Huber's weights on outliers."""
    error = target - predict(state, ticket, model)
    update(state, ticket, model, error, noise * max(1.0, abs(error) / _FULL_WEIGHT), memory)


@compiled
def gain(state: Floats, record: int, prior_weight: float) -> float:
    """The slope of real residuals on past proposals. It turns a centre off where it has not helped."""
    slope = (state[record] + prior_weight * _PRIOR_GAIN) / (state[record + 1] + prior_weight)
    return float(max(0.0, min(slope, 1.0)))


@compiled
def note_proposal(state: Floats, record: int, proposal: float, target: float, span: float) -> None:
    unexplained = target - proposal
    proposal = clip(proposal, _LARGEST_PROPOSAL)
    weighted = proposal / max(1.0, abs(unexplained) / _FULL_WEIGHT)
    follow(state, record, weighted * (proposal + unexplained), span)
    follow(state, record + 1, weighted * proposal, span)
