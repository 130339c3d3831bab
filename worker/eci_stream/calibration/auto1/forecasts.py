"""What this series' forecasts usually look like. An unusual forecast is less certain, and often overshoots."""

from eci_stream.calibration.auto1 import layout, pace, seasons
from eci_stream.calibration.auto1.arithmetic import clip, fill, follow
from eci_stream.calibration.auto1.seasons import When
from eci_stream.calibration.compiler import Floats, compiled

_DAYS = 10.0
_LARGEST_SWING = 20.0  # In mean swings and errors.


@compiled
def restart(state: Floats, forecast: float) -> None:
    state[layout.FORECAST_AGE] = 1.0
    state[layout.MEAN_FORECAST] = forecast
    state[layout.MEAN_SIZE] = abs(forecast)
    state[layout.MEAN_SWING] = state[layout.BASE_ERROR]
    fill(state, layout.USUAL_FORECAST, layout.HOURS, forecast)


@compiled
def tamed(state: Floats, forecast: float) -> float:
    """The forecast, drawn in far enough that one glitch cannot spoil a mean."""
    mean = state[layout.MEAN_FORECAST]
    return float(mean + clip(forecast - mean, _LARGEST_SWING * (state[layout.MEAN_SWING] + state[layout.BASE_ERROR])))


@compiled
def remember(state: Floats, when: When, forecast: float) -> None:
    state[layout.FORECAST_AGE] += 1
    age, per_day = state[layout.FORECAST_AGE], pace.labels_per_day(state)
    seasons.blend(state, layout.USUAL_FORECAST, when.hour, forecast, min(1 + age / per_day / 2, _DAYS))
    span = min(age, 20 + _DAYS * per_day)
    follow(state, layout.MEAN_SWING, abs(forecast - state[layout.MEAN_FORECAST]), span)
    follow(state, layout.MEAN_FORECAST, forecast, span)
    follow(state, layout.MEAN_SIZE, abs(forecast), min(age, 200 + 5 * state[layout.DELAY]))
