"""How the forecasts move about their usual daily curve. All of it is known long before their labels are.

A forecast's novelty is its distance from the usual forecast for its time of day.
"""

from eci_stream.calibration.auto1 import forecasts, pace, scale, seasons
from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1.arithmetic import fill, follow
from eci_stream.calibration.auto1.seasons import When
from eci_stream.calibration.auto2 import layout
from eci_stream.calibration.compiler import Floats, compiled

_LONGEST_STEP = 4.0  # In spacings.
_RECENT_DAYS, _ROUGHNESS_DAYS = 0.125, 0.25
_LARGEST_CHANGE = 50.0  # In mean errors.
_SCALE_WEIGHT = 0.5  # Smaller features make smaller priors.


@compiled
def restart(state: Floats, actual: float) -> None:
    state[layout.LAST_NOVELTY] = state[layout.RECENT_NOVELTY] = state[layout.DAY_NOVELTY] = state[layout.JUMP] = 0.0
    state[layout.ROUGHNESS] = state[shared.BASE_ERROR]
    fill(state, layout.SAME_HOUR_ACTUAL, shared.HOURS, actual)


@compiled
def describe(state: Floats, ticket: Floats, when: When, step: float) -> float:
    """Write the features of a forecast `step` after the last one. Return how far it lies below the last day's."""
    forecast, base, per_day = ticket[shared.T_FORECAST], state[shared.BASE_ERROR], pace.labels_per_day(state)
    novelty = forecasts.tamed(state, forecast) - seasons.read(state, shared.USUAL_FORECAST, when.hour)
    if not 0 <= step <= _LONGEST_STEP * state[shared.SPACING]:
        state[layout.LAST_NOVELTY] = state[layout.RECENT_NOVELTY] = state[layout.DAY_NOVELTY] = novelty
        state[layout.JUMP] = 0.0
    elif state[layout.LABELS_AT_LAST_FORECAST] != state[shared.LABELS]:
        # The first forecast of a new run. Where it does not meet the last run, one of the two was wrong.
        state[layout.JUMP] = novelty - state[layout.LAST_NOVELTY]
    change = min(abs(novelty - state[layout.LAST_NOVELTY]), _LARGEST_CHANGE * base)
    follow(state, layout.ROUGHNESS, change, 1 + _ROUGHNESS_DAYS * per_day)

    ticket[layout.T_CENTRE_FEATURES + layout.C_FADING_NOVELTY] = state[layout.RECENT_NOVELTY] - novelty
    ticket[layout.T_CENTRE_FEATURES + layout.C_JUMP] = state[layout.JUMP]
    from_yesterday = abs(forecast - seasons.read(state, layout.SAME_HOUR_ACTUAL, when.hour))
    features = ticket[layout.T_SCALE_FEATURES :]
    features[layout.S_ROUGHNESS] = _SCALE_WEIGHT * scale.compare(state[layout.ROUGHNESS], base, 0.2)
    features[layout.S_FROM_YESTERDAY] = _SCALE_WEIGHT * scale.compare(from_yesterday, base, 1.0)
    features[layout.S_JUMP] = _SCALE_WEIGHT * scale.compare(abs(state[layout.JUMP]), base, 1.0)

    state[layout.LAST_NOVELTY], state[layout.LABELS_AT_LAST_FORECAST] = novelty, state[shared.LABELS]
    follow(state, layout.RECENT_NOVELTY, novelty, 1 + _RECENT_DAYS * per_day)
    follow(state, layout.DAY_NOVELTY, novelty, 1 + per_day)
    return float(state[layout.DAY_NOVELTY] - novelty)


@compiled
def remember(state: Floats, when: When, actual: float) -> None:
    seasons.blend(state, layout.SAME_HOUR_ACTUAL, when.hour, actual, 1.0)
