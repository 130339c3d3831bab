"""The first scale, glitches, and lasting changes of scale."""

from eci_stream.calibration.auto1 import centre, forecasts, layout, scale
from eci_stream.calibration.auto1.arithmetic import fill
from eci_stream.calibration.compiler import Floats, compiled

WILD = 1000.0  # In typical errors.
_TAME_RUN = 20  # Wild errors further apart than this are unrelated glitches.
# Two CUSUM tests on error / expected error. A tenfold change trips one within about 35 immediate labels.
_RISE_REFERENCE, _RISE_LARGEST, _RISE_ALARM = 2.5, 5.0, 20.0
_FALL_REFERENCE, _FALL_LARGEST, _FALL_ALARM = 0.35, 1.0, 7.0
_OBSOLETE = 4.0  # After a change of this factor, remembered values would do more harm than good.


@compiled
def set_aside(state: Floats, error: float, typical: float, forecast: float) -> bool:
    """Keep a wild error out of the models, and say so. With no scale yet, every error is wild.

    Five wild errors close together are no glitch: their median becomes the scale.
    """
    previous, state[layout.PREVIOUS_FORECAST] = state[layout.PREVIOUS_FORECAST], forecast
    if not collect_if_wild(state, error, typical):
        return False
    if state[layout.SEED_COUNT] == layout.SEED_SIZE:
        if state[layout.BASE_ERROR] == 0:
            centre.start(state)
            scale.start(state)
        restart_scale(state, provisional_scale(state, forecast), layout.SEED_SIZE)
        # Either forecast may be a glitch, but hardly both.
        restart_memory(state, forecast if abs(forecast) < abs(previous) else previous)
        state[layout.SEED_COUNT] = 0.0
    return True


@compiled
def collect_if_wild(state: Floats, error: float, typical: float) -> bool:
    """Add a wild error to the seeds, which are kept in order."""
    if abs(error) <= WILD * typical:
        state[layout.TAME_RUN] += 1
        if state[layout.TAME_RUN] >= _TAME_RUN:
            state[layout.SEED_COUNT] = 0.0
        return False
    state[layout.TAME_RUN] = 0.0
    place = layout.SEEDS + int(state[layout.SEED_COUNT])
    while place > layout.SEEDS and state[place - 1] > abs(error):
        state[place] = state[place - 1]
        place -= 1
    state[place] = abs(error)
    state[layout.SEED_COUNT] += 1
    return True


@compiled
def provisional_scale(state: Floats, forecast: float) -> float:
    """The median of the errors set aside or, if there is none, the size of the forecast."""
    count = int(state[layout.SEED_COUNT])
    return float(state[layout.SEEDS + (count - 1) // 2]) if count else abs(forecast)


@compiled
def watch(state: Floats, size: float, share: float, forecast: float) -> None:
    """Restart the running means when errors have stayed far above or far below them."""
    ratio = size / (state[layout.BASE_ERROR] * share)
    weight = min(share, 1.0) / (1 + state[layout.DELAY] / 4)
    _gather(state, layout.RISE, weight * (min(ratio, _RISE_LARGEST) - _RISE_REFERENCE), size, share, forecast)
    _gather(state, layout.FALL, weight * (_FALL_REFERENCE - min(ratio, _FALL_LARGEST)), size, share, forecast)
    if state[layout.RISE + layout.EVIDENCE] > _RISE_ALARM:
        test = layout.RISE
    elif state[layout.FALL + layout.EVIDENCE] > _FALL_ALARM:
        test = layout.FALL
    else:
        return
    age = state[test + layout.PROFILE_SUM]
    error = state[test + layout.ERROR_SUM] / age
    new_size, old_size = state[test + layout.SIZE_SUM] / age, state[layout.MEAN_SIZE]
    if max(new_size, old_size) > _OBSOLETE * min(new_size, old_size):
        restart_memory(state, forecast)
    elif state[layout.BASE_ERROR] > _OBSOLETE * error:
        centre.forget(state)
    restart_scale(state, error, age)


@compiled
def is_current(state: Floats, ticket: Floats) -> bool:
    """Whether the ticket was issued with today's scale. An older one says nothing about today's models."""
    return bool(ticket[layout.T_SCALE] > 0 and ticket[layout.T_LABELS] >= state[layout.RESTART_LABEL])


@compiled
def is_in_doubt(state: Floats) -> bool:
    """Whether errors have moved so far that a restart is likely. The scale's model should not chase them too."""
    rise, fall = state[layout.RISE + layout.EVIDENCE], state[layout.FALL + layout.EVIDENCE]
    return bool(rise > _RISE_ALARM / 4 or fall > _FALL_ALARM / 2)


@compiled
def _gather(state: Floats, test: int, evidence: float, size: float, share: float, forecast: float) -> None:
    """Add to a test's evidence, and to the errors seen since it was last at zero."""
    state[test + layout.EVIDENCE] += evidence
    state[test + layout.ERROR_SUM] += size
    state[test + layout.SIZE_SUM] += abs(forecast)
    state[test + layout.PROFILE_SUM] += share
    if state[test + layout.EVIDENCE] <= 0:
        fill(state, test, layout.SHIFT_SIZE, 0.0)


@compiled
def restart_scale(state: Floats, error: float, age: float) -> None:
    scale.restart(state, error, age)
    state[layout.RESTART_LABEL] = state[layout.LABELS]
    fill(state, layout.RISE, layout.SHIFT_SIZE, 0.0)
    fill(state, layout.FALL, layout.SHIFT_SIZE, 0.0)


@compiled
def restart_memory(state: Floats, forecast: float) -> None:
    centre.forget(state)
    forecasts.restart(state, forecast)
    state[layout.BAND_WIDTH] = 0.0
