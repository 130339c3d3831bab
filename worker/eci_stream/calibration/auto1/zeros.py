"""Exact zeros and exact hits: solar at night, a plant that is off, a constant series."""

from eci_stream.calibration.auto1 import layout, pace
from eci_stream.calibration.auto1.arithmetic import NEGLIGIBLE
from eci_stream.calibration.compiler import Floats, compiled

_CHANCE_RUN = 4  # A price may repeat a few times by chance.
_SHORTEST_SLEEP = 30.0
_ZEROS_FOR_A_FLOOR = 20


@compiled
def note_label(state: Floats, forecast: float, actual: float) -> bool:
    """Say whether the label is idle: an exact hit that tells nothing about the size of the next real error."""
    exact = abs(actual - forecast) < NEGLIGIBLE
    state[layout.EXACT_RUN] = state[layout.EXACT_RUN] + 1 if exact else 0.0
    state[layout.LAST_WAS_ZERO] = actual == 0
    if actual <= 0:
        state[layout.ZEROS] = state[layout.ZEROS] + 1 if actual == 0 else 0.0
    return bool(exact and (forecast == 0 or state[layout.EXACT_RUN] > _CHANCE_RUN or state[layout.BASE_ERROR] == 0))


@compiled
def is_foregone(state: Floats, forecast: float) -> bool:
    """Whether the idle label just noted was a foregone conclusion, and so no evidence that intervals are too wide."""
    return bool(forecast == 0 or state[layout.EXACT_RUN] > _SHORTEST_SLEEP or state[layout.BASE_ERROR] == 0)


@compiled
def is_asleep(state: Floats, forecast: float) -> bool:
    """Whether forecasts like this one have all been exact for longer than any night."""
    run = state[layout.EXACT_RUN]
    if run < _SHORTEST_SLEEP:
        return False
    return bool(run >= pace.labels_per_day(state) and (forecast == 0) == (state[layout.LAST_WAS_ZERO] == 1))


@compiled
def has_floor(state: Floats, forecast: float) -> bool:
    """Whether the series keeps touching zero without going below it."""
    return bool(state[layout.ZEROS] >= _ZEROS_FOR_A_FLOOR and forecast >= 0)
