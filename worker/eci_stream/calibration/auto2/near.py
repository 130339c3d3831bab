"""The centre and the scale of the latest issue for a time, which on most feeds is the only one."""

from eci_stream.calibration.auto1 import centre, scale
from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1.arithmetic import fill, soft_exp
from eci_stream.calibration.auto1.seasons import When
from eci_stream.calibration.auto2 import layout, model
from eci_stream.calibration.auto2.model import Model
from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Forecast

CENTRE = Model(layout.CENTRE_MODEL, layout.T_CENTRE_FEATURES, layout.CENTRE_FEATURES, 0.1)
SCALE = Model(layout.SCALE_MODEL, layout.T_SCALE_FEATURES, layout.SCALE_FEATURES, 0.015)
_PRIOR_WEIGHTS = (
    (shared.S_FAST_ERROR, 0.2),
    (shared.S_SLOW_ERROR, 0.45),
    (shared.S_PROFILE, 0.5),
    (shared.S_SAME_HOUR_ERROR, 0.1),
    (shared.S_SIZE, 0.2),
    (shared.S_NOVELTY, 0.1),
    (shared.S_BAND_WIDTH, 0.5),
)
_PRIOR_GAIN_WEIGHT = 0.1
# In labels that come at once.
_CENTRE_MEMORY, _SCALE_MEMORY, _GAIN_MEMORY = 20_000.0, 12_500.0, 1000.0
# Forecasts that wait together err together, so a label is worth half at these delays.
_CENTRE_DELAY, _SCALE_DELAY = 6.0, 5.0
# In mean distances from the newest label. The scale cannot learn what lies beyond; far.py does.
NEAREST, FARTHEST = 0.1, 2.0
# In typical errors.
_LARGEST_FEATURE = 50.0
_LARGEST_SCORE = 4.0
_HIGH_LEVERAGE = 3.0  # In mean leverages.
_LABELS_TO_SET_A_WEIGHT = 30.0


@compiled
def start(state: Floats) -> None:
    model.start(state, CENTRE)
    model.start(state, SCALE)
    for feature, weight in _PRIOR_WEIGHTS:
        state[layout.SCALE_MODEL + feature] = weight
    fill(state, shared.PROFILE, shared.HOURS, 1.0)


@compiled
def mean_distance(state: Floats) -> float:
    """How far beyond the newest label the latest issue for a time lies, on average."""
    return float((1 + state[shared.DELAY]) * state[shared.SPACING] + 1)


@compiled
def largest_feature(state: Floats) -> float:
    return float(_LARGEST_FEATURE * max(state[shared.BASE_ERROR], state[shared.FAST_ERROR]))


@compiled
def predict(state: Floats, ticket: Floats, when: When, forecast: Forecast) -> None:
    """Fill in the ticket's scale and correction. The features of novelty.py must be on it."""
    distance = 1.0
    if state[shared.DELAY] >= 0.5 or state[layout.LEADS_VARY]:
        distance = max((abs(forecast.time - state[shared.NEWEST_TIME]) + 1) / mean_distance(state), NEAREST)
    features = ticket[layout.T_SCALE_FEATURES :]
    scale.describe(state, features, forecast.value, when, min(distance, FARTHEST), forecast.upper - forecast.lower)
    factor = soft_exp(model.predict(state, ticket, SCALE))
    size = max(state[shared.BASE_ERROR] * factor, scale.PRECISION * abs(forecast.value))

    centre.describe(state, ticket, when, distance, (forecast.lower + forecast.upper) / 2)
    model.standardise(ticket, CENTRE, largest_feature(state), size)
    proposal = model.predict(state, ticket, CENTRE)
    correction = model.gain(state, shared.GAIN_PRODUCT, _PRIOR_GAIN_WEIGHT) * proposal * size
    ticket[shared.T_PROPOSAL] = proposal
    ticket[shared.T_CORRECTION] = ticket[layout.T_SHIFT] = correction
    ticket[shared.T_SCALE] = ticket[layout.T_SPREAD] = size


@compiled
def train_centre(state: Floats, ticket: Floats, residual: float) -> None:
    delay, target = state[shared.DELAY], residual / ticket[shared.T_SCALE]
    noise = 1 + delay / _CENTRE_DELAY
    if state[layout.LEADS_VARY]:
        noise = _allow_for_leverage(state, ticket, noise)
    model.fit(state, ticket, CENTRE, target, noise, _CENTRE_MEMORY * (1 + delay / 10))
    model.note_proposal(state, shared.GAIN_PRODUCT, ticket[shared.T_PROPOSAL], target, _GAIN_MEMORY * (1 + delay / 10))


@compiled
def _allow_for_leverage(state: Floats, ticket: Floats, noise: float) -> float:
    """Keep a label whose features are unlike all before from setting their weights alone.

    On a rolling feed the latest issue may always be the first of its run, and so have no ramp, while the other issues
    do. After one skipped run, a ramp's weight would fit that label's noise exactly, and shift all of those.
    """
    labels, doubt = state[shared.LABELS], model.doubt(state, ticket, CENTRE)
    is_unlike = labels >= _LABELS_TO_SET_A_WEIGHT and doubt * labels > _HIGH_LEVERAGE * CENTRE.size * noise
    return max(noise, _LABELS_TO_SET_A_WEIGHT * doubt) if is_unlike else noise


@compiled
def train_scale(state: Floats, ticket: Floats, error: float) -> None:
    """One Fisher scoring step of a gamma regression with a log link."""
    delay, surprise = state[shared.DELAY], min(abs(error) / ticket[shared.T_SCALE], _LARGEST_SCORE) - 1
    model.update(state, ticket, SCALE, surprise, 1 + delay / _SCALE_DELAY, _SCALE_MEMORY * (1 + delay / 10))
