"""The scale: the absolute error to expect of one forecast, as a running mean times a learned factor."""

import math

from eci_stream.calibration.auto1 import layout, pace, regression, seasons
from eci_stream.calibration.auto1.arithmetic import NEGLIGIBLE, fill, follow, soft_exp, soft_log
from eci_stream.calibration.auto1.seasons import When
from eci_stream.calibration.compiler import Floats, compiled

_FEATURES, _SIZE = layout.T_SCALE_FEATURES, layout.SCALE_FEATURES
_PRIOR_WEIGHTS = (
    (layout.S_FAST_ERROR, 0.25),
    (layout.S_SLOW_ERROR, 0.2),
    (layout.S_PROFILE, 0.5),
    (layout.S_SAME_HOUR_ERROR, 0.1),
    (layout.S_SIZE, 0.2),
    (layout.S_NOVELTY, 0.1),
    (layout.S_BAND_WIDTH, 0.5),
)
_PRIOR_VARIANCE = 0.02
_PROFILE_DAYS, _SAME_HOUR_DAYS = 40.0, 4.0
_SMALLEST_SHARE = 0.01
_GLITCH = 1000.0
PRECISION = 1e-12  # An error smaller than this share of the values is rounding.
# Limits, in typical errors.
_LARGEST_SCORE = 4.0
_LARGEST_ERROR = 8.0


@compiled
def start(state: Floats) -> None:
    regression.start(state, layout.SCALE_MODEL, _SIZE, _PRIOR_VARIANCE)
    for feature, weight in _PRIOR_WEIGHTS:
        state[layout.SCALE_MODEL + feature] = weight
    fill(state, layout.PROFILE, layout.HOURS, 1.0)


@compiled
def restart(state: Floats, error: float, age: float) -> None:
    """Set every mean to `error`, as if it were the mean of `age` labels."""
    error = max(error, NEGLIGIBLE)
    state[layout.ERROR_AGE] = age
    state[layout.FAST_ERROR] = state[layout.BASE_ERROR] = state[layout.SLOW_ERROR] = error
    for hour in range(layout.HOURS):
        state[layout.SAME_HOUR_ERROR + hour] = error * state[layout.PROFILE + hour]


@compiled
def profile(state: Floats, when: When) -> float:
    """The mean error at this time of day, as a multiple of the mean at all times."""
    return seasons.read(state, layout.PROFILE, when.hour) + _SMALLEST_SHARE


@compiled
def typical_error(state: Floats, ticket: Floats) -> float:
    """The yardstick for outliers: generous, but not at the mercy of one wild forecast."""
    recent = max(state[layout.BASE_ERROR], state[layout.FAST_ERROR])
    return float(max(recent, min(ticket[layout.T_SCALE], _LARGEST_ERROR * recent)))


@compiled
def predict(state: Floats, ticket: Floats, when: When, lead: float, band_width: float) -> None:
    """Fill in the ticket's features and its scale."""
    forecast = ticket[layout.T_FORECAST]
    describe(state, ticket[_FEATURES:], forecast, when, lead, band_width)
    factor = soft_exp(regression.predict(state, layout.SCALE_MODEL, ticket, _FEATURES, _SIZE))
    ticket[layout.T_SCALE] = max(state[layout.BASE_ERROR] * factor, PRECISION * abs(forecast))


@compiled
def describe(state: Floats, features: Floats, forecast: float, when: When, lead: float, band_width: float) -> None:
    base = state[layout.BASE_ERROR]
    share = profile(state, when)
    usual = base * share
    swing = forecast - state[layout.MEAN_FORECAST]
    novelty = forecast - seasons.read(state, layout.USUAL_FORECAST, when.hour)
    features[layout.S_CONSTANT] = 1.0
    features[layout.S_FAST_ERROR] = compare(state[layout.FAST_ERROR], base, 0.1)
    features[layout.S_SLOW_ERROR] = compare(state[layout.SLOW_ERROR], base, 0.1)
    features[layout.S_PROFILE] = soft_log(share, 1.0)
    features[layout.S_SAME_HOUR_ERROR] = compare(seasons.read(state, layout.SAME_HOUR_ERROR, when.hour), usual, 0.2)
    features[layout.S_SIZE] = compare(abs(forecast), state[layout.MEAN_SIZE], _SMALLEST_SHARE, base)
    features[layout.S_SWING] = compare(abs(swing), state[layout.MEAN_SWING], 1.0, base)
    features[layout.S_NOVELTY] = compare(abs(novelty), base, 2.0)
    features[layout.S_SIGNED_NOVELTY] = math.copysign(soft_log(abs(novelty) + 2 * usual, 2 * usual), novelty) * 0.6
    features[layout.S_RAMP] = compare(abs(state[layout.RAMP]), base, 1.0)
    features[layout.S_LEAD] = soft_log(lead, 1.0)
    features[layout.S_BAND_WIDTH] = _note_band(state, band_width) if band_width > 0 else 0.0


@compiled
def compare(value: float, mean: float, cushion: float, error: float = 0.0) -> float:
    """The logarithm of value / mean, with a cushion on both so that a value near zero does not dominate.

    A mean that can itself be zero is cushioned by a little of `error` as well.
    """
    padding = cushion * mean + _SMALLEST_SHARE * error
    return soft_log(value + padding, mean + padding)


@compiled
def _note_band(state: Floats, width: float) -> float:
    """Compare the width of the producer's band with its mean."""
    mean = state[layout.BAND_WIDTH]
    first_was_a_glitch = state[layout.ERROR_AGE] < 2 * layout.SEED_SIZE and mean > _GLITCH * width
    if mean == 0 or first_was_a_glitch:
        mean = state[layout.BAND_WIDTH] = width
    follow(state, layout.BAND_WIDTH, min(width, _LARGEST_ERROR * mean), _base_span(state))
    return compare(width, mean, 0.05)


@compiled
def _base_span(state: Floats) -> float:
    return float(min(state[layout.ERROR_AGE], 200 + 5 * state[layout.DELAY]))


@compiled
def train(state: Floats, ticket: Floats, error: float) -> None:
    """One Fisher scoring step of a gamma regression with a log link."""
    surprise = min(abs(error) / ticket[layout.T_SCALE], _LARGEST_SCORE) - 1
    noise = 1 + state[layout.DELAY] / 5
    regression.update(state, layout.SCALE_MODEL, ticket, _FEATURES, _SIZE, surprise, noise, _PRIOR_VARIANCE)


@compiled
def clipped_size(error: float, typical: float) -> float:
    return min(abs(error), _LARGEST_ERROR * typical) + NEGLIGIBLE


@compiled
def remember_hour(state: Floats, when: When, size: float) -> None:
    """Note an absolute error in the tables by time of day."""
    state[layout.PROFILE_DAYS] += 1 / pace.labels_per_day(state)
    share = min(size / state[layout.BASE_ERROR], 5 * profile(state, when) + 1.5)
    seasons.blend(state, layout.PROFILE, when.hour, share, min(1 + state[layout.PROFILE_DAYS], _PROFILE_DAYS))
    seasons.blend(state, layout.SAME_HOUR_ERROR, when.hour, size, _SAME_HOUR_DAYS)


@compiled
def remember(state: Floats, size: float, share: float, typical: float) -> None:
    """Note an absolute error in the running means. `share` is the profile at its time of day."""
    state[layout.ERROR_AGE] += 1
    age, delay = state[layout.ERROR_AGE], state[layout.DELAY]
    # The fast mean is too short to average the daily pattern out, so it is divided out, and quiet hours count less.
    fast_span = min(age, 4 + delay / 5) / math.sqrt(min(share, 2.0))
    follow(state, layout.FAST_ERROR, clipped_size(size / share, typical), fast_span)
    follow(state, layout.BASE_ERROR, size, _base_span(state))
    follow(state, layout.SLOW_ERROR, size, min(age, 400 + 60 * delay))
