"""The first scale, glitches, and the way back after a stretch of errors that are far too large.

A day in the wrong unit cannot be told from a lasting change while it lasts, so the scale follows it. But the calm
before it is remembered for a while, and is restored as soon as the errors fit it again.
"""

from eci_stream.calibration.auto1 import centre, forecasts, pace, regime
from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1.arithmetic import fill
from eci_stream.calibration.auto2 import far, layout, near, novelty
from eci_stream.calibration.compiler import Floats, compiled

# In mean errors before the excursion.
_DEPARTURE, _OUTLIER, _CALM = 15.0, 10.0, 4.0
_SUSTAINED = 3  # Outliers.
_CALM_RUN = 8  # Labels.
_DAMAGE = 1.5  # A mean that has grown by less is left to recover.
_LONGEST, _LONGEST_DAYS = 100.0, 10.0
_HABIT = 3.0  # In longest excursions.
_RESTORED_AGE = 200.0


@compiled
def set_aside(state: Floats, error: float, typical: float, forecast: float) -> bool:
    """Keep a wild error out of the models, and say so. With no scale yet, every error is wild.

    Five wild errors close together are no glitch: their median becomes the scale.
    """
    previous, state[shared.PREVIOUS_FORECAST] = state[shared.PREVIOUS_FORECAST], forecast
    if not regime.collect_if_wild(state, error, typical):
        return False
    if state[shared.SEED_COUNT] == shared.SEED_SIZE:
        if state[shared.BASE_ERROR] == 0:
            near.start(state)
            far.start(state)
        regime.restart_scale(state, regime.provisional_scale(state, forecast), shared.SEED_SIZE)
        # Either forecast may be a glitch, but hardly both. So may the largest error.
        regime.restart_memory(state, forecast if abs(forecast) < abs(previous) else previous)
        state[layout.LARGEST_ERROR] = state[shared.SEEDS + shared.SEED_SIZE - 2]
        state[shared.SEED_COUNT] = 0.0
        _restart_actuals(state)
    return True


@compiled
def watch_for_change(state: Floats, size: float, share: float, forecast: float) -> None:
    """Revision 1's test for a lasting change of scale."""
    regime.watch(state, size, share, forecast)
    if state[shared.FORECAST_AGE] == 1:
        _restart_actuals(state)


@compiled
def _restart_actuals(state: Floats) -> None:
    novelty.restart(state, state[shared.MEAN_FORECAST])
    state[layout.RANGE_AGE] = 0.0


@compiled
def is_under_way(state: Floats, ticket: Floats, residual: float) -> bool:
    """Whether this miss is one of a stretch that no threshold could have covered, and that none should chase."""
    return bool(
        state[layout.OUTLIERS] >= _SUSTAINED
        and abs(residual - ticket[layout.T_SHIFT]) > _OUTLIER * ticket[layout.T_SPREAD]
    )


@compiled
def is_habit(state: Floats) -> bool:
    """Whether the last excursion was recent. If they keep coming, the other labels must make up for their misses."""
    restored_at = state[layout.RESTORED_AT]
    is_new = state[layout.OUTLIERS] >= _SUSTAINED
    return bool(is_new and restored_at > 0 and state[shared.LABELS] - restored_at < _HABIT * _longest(state))


@compiled
def _longest(state: Floats) -> float:
    return _LONGEST + _LONGEST_DAYS * pace.labels_per_day(state)


@compiled
def note_label(state: Floats, forecast: float, residual: float, share: float) -> None:
    """Follow the latest issues' residuals. `share` is the profile at this time of day."""
    if state[layout.EXCURSION_AGE] == 0:
        base = state[shared.BASE_ERROR]
        if abs(residual - state[shared.LONG_RESIDUAL]) <= _DEPARTURE * base * max(share, 1.0):
            return
        state[layout.CALM_ERROR], state[layout.CALM_RESIDUAL] = base, state[shared.LONG_RESIDUAL]
        state[layout.CALM_SIZE], state[layout.CALM_LARGEST_ERROR] = state[shared.MEAN_SIZE], state[layout.LARGEST_ERROR]
    state[layout.EXCURSION_AGE] += 1
    size = abs(residual - state[layout.CALM_RESIDUAL]) / max(share, 1.0)
    state[layout.OUTLIERS] += size > _OUTLIER * state[layout.CALM_ERROR]
    state[layout.CALM_RUN] = state[layout.CALM_RUN] + 1 if size < _CALM * state[layout.CALM_ERROR] else 0.0

    is_over = state[layout.CALM_RUN] >= _CALM_RUN
    is_damaged = state[shared.BASE_ERROR] > _DAMAGE * state[layout.CALM_ERROR]
    if is_over and is_damaged and state[layout.OUTLIERS] >= _SUSTAINED:
        _restore(state, forecast)
    if is_over or state[layout.EXCURSION_AGE] > _longest(state):
        state[layout.EXCURSION_AGE] = state[layout.OUTLIERS] = state[layout.CALM_RUN] = 0.0


@compiled
def _restore(state: Floats, forecast: float) -> None:
    regime.restart_scale(state, state[layout.CALM_ERROR], min(state[shared.LABELS], _RESTORED_AGE))
    state[layout.LARGEST_ERROR], residual = state[layout.CALM_LARGEST_ERROR], state[layout.CALM_RESIDUAL]
    state[layout.RESTORED_AT] = state[shared.LABELS]
    centre.forget(state)
    state[shared.DAY_RESIDUAL] = state[shared.LONG_RESIDUAL] = residual
    fill(state, shared.SAME_HOUR_RESIDUAL, shared.WEEKDAY_ANOMALY - shared.SAME_HOUR_RESIDUAL, residual)
    if max(state[shared.MEAN_SIZE], state[shared.MEAN_SWING]) > _DAMAGE * state[layout.CALM_SIZE]:
        forecasts.restart(state, forecast)
        state[shared.BAND_WIDTH] = 0.0
    _restart_actuals(state)
