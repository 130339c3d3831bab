"""From the latest issue's centre and scale to those of any lead. It acts only on a feed whose leads vary.

The table in knots.py gives the size of the errors at a lead. Two small regressions, which all leads share, add what the
earlier issues for the same time reveal, and let today's conditions fade as the lead grows.
"""

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1 import scale
from eci_stream.calibration.auto1.arithmetic import NEGLIGIBLE, clip, soft_exp, soft_log
from eci_stream.calibration.auto1.seasons import When
from eci_stream.calibration.auto2 import knots, layout, model, near
from eci_stream.calibration.auto2.knots import Between
from eci_stream.calibration.auto2.model import Model
from eci_stream.calibration.compiler import Floats, compiled

CENTRE = Model(layout.FAR_CENTRE_MODEL, layout.T_FAR_CENTRE_FEATURES, layout.FAR_CENTRE_FEATURES, 0.09)
SCALE = Model(layout.FAR_SCALE_MODEL, layout.T_FAR_SCALE_FEATURES, layout.FAR_SCALE_FEATURES, 0.15)
_PRIOR_FADING, _PRIOR_FLATTENING = 0.9, 0.08
_PRIOR_GAIN_WEIGHT = 0.01
_FORECAST_RATE, _REVISION_RATE = 0.3, 0.15  # Per issue.
_USUAL_REVISION = 0.3  # In errors.
# Larger features make larger priors.
_SWING_WEIGHT, _BIAS_WEIGHT, _SCALE_WEIGHT, _REVISIONS_WEIGHT, _FIRST_WEIGHT = 2.0, 0.8, 1.4, 0.6, 0.7
_MEMORY, _GAIN_MEMORY = 20_000.0, 1000.0  # In labels.
_CENTRE_NOISE, _CENTRE_NOISE_PER_STEP = 2.0, 0.18
_SCALE_NOISE, _SCALE_NOISE_PER_STEP = 3.5, 0.11
_DOUBT, _DOUBT_EVIDENCE = 0.7, 2.5
# In errors at the lead.
_LARGEST_RATIO, _LARGEST_BIAS, _LARGEST_SCORE = 5.0, 6.0, 10.0


@compiled
def start(state: Floats) -> None:
    model.start(state, CENTRE)
    model.start(state, SCALE)
    state[layout.FAR_SCALE_MODEL + layout.FS_UNUSUAL_SCALE] = -_PRIOR_FADING
    state[layout.FAR_SCALE_MODEL + layout.FS_SCALE] = -_PRIOR_FLATTENING


@compiled
def note_earlier_issues(ticket: Floats, previous: Floats) -> None:
    """Hand on two running means from issue to issue: of the forecasts for this time, and of their revisions."""
    forecast = ticket[shared.T_FORECAST]
    if not len(previous):
        ticket[layout.T_EARLIER_FORECASTS], ticket[layout.T_REVISIONS] = forecast, layout.FIRST_ISSUE
        return
    last, mean = previous[shared.T_FORECAST], previous[layout.T_EARLIER_FORECASTS]
    revisions = abs(forecast - last)
    if previous[layout.T_REVISIONS] != layout.FIRST_ISSUE:
        revisions += (1 - _REVISION_RATE) * (previous[layout.T_REVISIONS] - revisions)
    ticket[layout.T_EARLIER_FORECASTS], ticket[layout.T_REVISIONS] = mean + _FORECAST_RATE * (last - mean), revisions


@compiled
def remoteness(ratio: float) -> float:
    """The share of the error that is due to the lead."""
    return 1 - 1 / max(ratio, 1.0)


@compiled
def adjust(state: Floats, ticket: Floats, when: When, fading_novelty: float) -> tuple[float, float]:
    """Set the ticket's shift and spread for its lead. Return its remoteness, and a widening for what is not known."""
    forecast, lead, size = ticket[shared.T_FORECAST], ticket[layout.T_LEAD], ticket[shared.T_SCALE]
    place, beyond, slow = knots.locate(state, lead), knots.growth_beyond(state, lead), state[shared.SLOW_ERROR]
    ratio = knots.ratio(state, place) * beyond
    remote = remoteness(ratio)

    features = ticket[layout.T_FAR_SCALE_FEATURES :]
    features[layout.FS_UNUSUAL_SCALE] = remote * soft_log(size, slow * scale.profile(state, when))
    features[layout.FS_SCALE] = _SCALE_WEIGHT * soft_log(size, slow)
    if ticket[layout.T_REVISIONS] == layout.FIRST_ISSUE:
        features[layout.FS_FIRST_ISSUE] = _FIRST_WEIGHT
    else:
        usual = _USUAL_REVISION * ratio * state[shared.BASE_ERROR]
        features[layout.FS_REVISIONS] = _REVISIONS_WEIGHT * scale.compare(ticket[layout.T_REVISIONS], usual, 1.0)
    spread = ticket[layout.T_SPREAD] = _unit(state, ticket) * ratio

    features = ticket[layout.T_FAR_CENTRE_FEATURES :]
    features[layout.FC_EARLIER_ISSUES] = ticket[layout.T_EARLIER_FORECASTS] - forecast
    features[layout.FC_USUAL_ACTUAL] = remote * ticket[layout.T_CENTRE_FEATURES + shared.C_USUAL_ACTUAL] * size
    features[layout.FC_SWING] = _SWING_WEIGHT * remote * (forecast - state[shared.MEAN_FORECAST])
    features[layout.FC_BIAS] = _BIAS_WEIGHT * knots.read(state, layout.BIAS, place) * slow
    features[layout.FC_FADING_NOVELTY] = remote * fading_novelty
    model.standardise(ticket, CENTRE, near.largest_feature(state) * ratio, spread)
    proposal = ticket[layout.T_FAR_PROPOSAL] = model.predict(state, ticket, CENTRE)
    ticket[layout.T_SHIFT] += model.gain(state, layout.FAR_GAIN, _PRIOR_GAIN_WEIGHT) * proposal * spread

    evidence = knots.read(state, layout.EVIDENCE, place) / (beyond * beyond)
    return remote, 1 + _DOUBT / (evidence + _DOUBT_EVIDENCE)


@compiled
def _unit(state: Floats, ticket: Floats) -> float:
    """The scale that the knots' ratios multiply."""
    return float(ticket[shared.T_SCALE] * soft_exp(model.predict(state, ticket, SCALE)))


@compiled
def remember(state: Floats, ticket: Floats, place: Between, residual: float, current: bool) -> None:
    """Note an issue's error at the knots. One from before today's scale is measured against today's mean error."""
    unit, error, unexplained = state[shared.BASE_ERROR], residual, residual
    if current:
        unit = _unit(state, ticket)
        error, unexplained = residual - ticket[layout.T_SHIFT], residual - ticket[shared.T_CORRECTION]
    ratio, slow = knots.ratio(state, place), state[shared.SLOW_ERROR] + NEGLIGIBLE
    size, bias = min(abs(error) / unit, _LARGEST_RATIO * ratio), clip(unexplained / slow, _LARGEST_BIAS * ratio)
    # Quiet hours count less, or the dusk would set the width for noon.
    knots.remember(state, place, size, bias, min(unit / slow, 1.0))


@compiled
def train(state: Floats, ticket: Floats, ratio: float, residual: float, issues: float) -> None:
    """The issues for one time err together, so they share one label's weight. So do the times within one lead."""
    overlap = min(knots.steps(state, ticket[layout.T_LEAD]), max(state[shared.LABELS] - ticket[shared.T_LABELS], 0.0))
    target = (residual - ticket[shared.T_CORRECTION]) / ticket[layout.T_SPREAD]
    noise = issues * (_CENTRE_NOISE + _CENTRE_NOISE_PER_STEP * overlap)
    model.fit(state, ticket, CENTRE, target, noise, issues * _MEMORY)
    span = issues * _GAIN_MEMORY * (1 + state[layout.WAIT] / 50)
    model.note_proposal(state, layout.FAR_GAIN, ticket[layout.T_FAR_PROPOSAL], target, span)

    surprise = min(abs(residual - ticket[layout.T_SHIFT]) / (_unit(state, ticket) * ratio), _LARGEST_SCORE) - 1
    noise = issues * (_SCALE_NOISE + _SCALE_NOISE_PER_STEP * overlap)
    model.update(state, ticket, SCALE, surprise, noise, issues * _MEMORY)
