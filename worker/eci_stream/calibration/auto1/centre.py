"""The centre of the interval: the forecast, plus as much of its error as can be predicted."""

import math

from eci_stream.calibration.auto1 import layout, pace, regression, seasons
from eci_stream.calibration.auto1.arithmetic import clip, fill, follow
from eci_stream.calibration.auto1.seasons import When
from eci_stream.calibration.compiler import Floats, compiled

_FEATURES, _SIZE = layout.T_CENTRE_FEATURES, layout.CENTRE_FEATURES
_PRIOR_VARIANCE = 0.1
_PRIOR_GAIN, _PRIOR_GAIN_WEIGHT = 0.5, 0.1
_DAYS, _WEEKS = 10.0, 6.0
# Limits, in typical errors.
_LARGEST_FEATURE = 50.0
_LARGEST_PROPOSAL = 10.0
_FULL_WEIGHT = 2.0
_LARGEST_LAST_ERROR = 15.0
_LARGEST_MEAN_ERROR = 6.0


@compiled
def start(state: Floats) -> None:
    regression.start(state, layout.CENTRE_MODEL, _SIZE, _PRIOR_VARIANCE)


@compiled
def forget(state: Floats) -> None:
    """Drop the remembered residuals. The weights have no unit, and stay."""
    fill(state, layout.LAST_RESIDUAL, layout.CENTRE_MEMORY_END - layout.LAST_RESIDUAL, 0.0)


@compiled
def describe(state: Floats, ticket: Floats, when: When, lead: float, band_middle: float) -> None:
    """Write the features into the ticket, in the series' own unit."""
    forecast = ticket[layout.T_FORECAST]
    fade = 2 / (1 + lead)
    usual_residual = seasons.read(state, layout.USUAL_RESIDUAL, when.half_hour)
    to_usual_actual = seasons.read(state, layout.USUAL_FORECAST, when.hour) + usual_residual - forecast
    features = ticket[_FEATURES:]
    features[layout.C_LAST_RESIDUAL] = state[layout.LAST_RESIDUAL] * fade
    features[layout.C_SECOND_LAST_RESIDUAL] = state[layout.SECOND_LAST_RESIDUAL] * fade
    features[layout.C_LAST_UNUSUAL_RESIDUAL] = state[layout.LAST_UNUSUAL_RESIDUAL] * fade
    features[layout.C_DAY_RESIDUAL] = state[layout.DAY_RESIDUAL]
    features[layout.C_LONG_RESIDUAL] = state[layout.LONG_RESIDUAL]
    features[layout.C_SAME_HOUR_RESIDUAL] = seasons.read(state, layout.SAME_HOUR_RESIDUAL, when.hour)
    features[layout.C_USUAL_RESIDUAL] = usual_residual
    features[layout.C_WEEKDAY_RESIDUAL] = seasons.read(state, layout.WEEKDAY_RESIDUAL, when.half_day)
    features[layout.C_USUAL_ACTUAL] = to_usual_actual
    features[layout.C_RECENT_ANOMALY] = to_usual_actual + state[layout.RECENT_ANOMALY]
    features[layout.C_WEEKDAY_ANOMALY] = seasons.read(state, layout.WEEKDAY_ANOMALY, when.half_day)
    features[layout.C_RAMP] = state[layout.RAMP]
    features[layout.C_PREVIOUS_RAMP] = state[layout.PREVIOUS_RAMP]
    features[layout.C_BAND_MIDDLE] = 0.0 if math.isnan(band_middle) else band_middle - forecast


@compiled
def predict(state: Floats, ticket: Floats) -> None:
    """Standardise the ticket's features by its scale, and fill in its correction."""
    scale = ticket[layout.T_SCALE]
    limit, per_scale = _LARGEST_FEATURE * max(state[layout.BASE_ERROR], state[layout.FAST_ERROR]), 1 / scale
    for feature in range(_FEATURES, _FEATURES + _SIZE):
        ticket[feature] = clip(ticket[feature], limit) * per_scale
    proposal = regression.predict(state, layout.CENTRE_MODEL, ticket, _FEATURES, _SIZE)
    # The gain is the slope of real residuals on past proposals. It turns the model off where it has not helped.
    gain = (state[layout.GAIN_PRODUCT] + _PRIOR_GAIN_WEIGHT * _PRIOR_GAIN) / (
        state[layout.GAIN_SQUARE] + _PRIOR_GAIN_WEIGHT
    )
    ticket[layout.T_PROPOSAL] = proposal
    ticket[layout.T_CORRECTION] = max(0.0, min(gain, 1.0)) * proposal * scale


@compiled
def train(state: Floats, ticket: Floats, residual: float) -> None:
    """Fit the weights and the gain, with Huber's weights on outliers."""
    delay, target = state[layout.DELAY], residual / ticket[layout.T_SCALE]
    error = target - regression.predict(state, layout.CENTRE_MODEL, ticket, _FEATURES, _SIZE)
    # Forecasts that wait together err together, so each of their labels is worth less.
    noise = (1 + delay / 6) * max(1.0, abs(error) / _FULL_WEIGHT)
    regression.update(state, layout.CENTRE_MODEL, ticket, _FEATURES, _SIZE, error, noise, _PRIOR_VARIANCE)

    unexplained = target - ticket[layout.T_PROPOSAL]
    proposal = clip(ticket[layout.T_PROPOSAL], _LARGEST_PROPOSAL)
    weighted = proposal / max(1.0, abs(unexplained) / _FULL_WEIGHT)
    span = 1000 + 100 * delay
    follow(state, layout.GAIN_PRODUCT, weighted * (proposal + unexplained), span)
    follow(state, layout.GAIN_SQUARE, weighted * proposal, span)


@compiled
def remember_newest(state: Floats, when: When, correction: float, error: float, typical_error: float) -> None:
    residual = correction + clip(error, _LARGEST_LAST_ERROR * typical_error)
    state[layout.SECOND_LAST_RESIDUAL] = state[layout.LAST_RESIDUAL]
    state[layout.LAST_RESIDUAL] = residual
    state[layout.LAST_UNUSUAL_RESIDUAL] = residual - seasons.read(state, layout.USUAL_RESIDUAL, when.half_hour)


@compiled
def remember(state: Floats, when: When, forecast: float, correction: float, error: float, typical_error: float) -> None:
    residual = correction + clip(error, _LARGEST_MEAN_ERROR * typical_error)
    per_day = pace.labels_per_day(state)
    follow(state, layout.DAY_RESIDUAL, residual, 10 + per_day)
    follow(state, layout.LONG_RESIDUAL, residual, 50 + _DAYS * per_day)

    # An anomaly is the actual, less the usual actual for its time of day.
    anomaly = forecast - seasons.read(state, layout.USUAL_FORECAST, when.hour)
    anomaly += residual - seasons.read(state, layout.USUAL_RESIDUAL, when.half_hour)
    follow(state, layout.RECENT_ANOMALY, anomaly, 2 + state[layout.DELAY] / 2)
    seasons.blend(state, layout.WEEKDAY_ANOMALY, when.half_day, anomaly, _WEEKS)
    seasons.blend(state, layout.WEEKDAY_RESIDUAL, when.half_day, residual, _WEEKS)
    seasons.blend(state, layout.SAME_HOUR_RESIDUAL, when.hour, residual, 1.0)
    seasons.blend(state, layout.USUAL_RESIDUAL, when.half_hour, residual, _DAYS)
