"""Flat spells: a set point, a cap, a market that is shut, a plant that is off.

Their exact hits say nothing of the errors to come when the series moves again, so the scale is kept for then.
"""

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1 import pace, zeros
from eci_stream.calibration.auto1.arithmetic import NEGLIGIBLE
from eci_stream.calibration.auto1.seasons import DAY
from eci_stream.calibration.auto2 import layout
from eci_stream.calibration.compiler import Floats, compiled

_CHANCE_RUN = 4  # A price may repeat a few times by chance.
_SHORTEST_SPELL = 30.0
_SHORTEST_DOUBT = 0.2  # Of a full spell.
_WIDENING = 1.0


@compiled
def _length(state: Floats) -> float:
    """The current run of exact hits, as a share of a full spell: longer than any night."""
    return float(state[shared.EXACT_RUN] / max(_SHORTEST_SPELL, pace.labels_per_day(state)))


@compiled
def _doubt(state: Floats) -> float:
    """How stale the current run has left the scale, from 0 to 1. A night of zeros does not."""
    length = min(_length(state), 1.0)
    return length if length >= (1.0 if state[shared.LAST_WAS_ZERO] else _SHORTEST_DOUBT) else 0.0


@compiled
def is_idle(state: Floats, forecast: float, actual: float) -> bool:
    """Whether this is an exact hit that tells nothing about the size of the next real error."""
    is_routine = forecast == 0 or state[shared.EXACT_RUN] >= _CHANCE_RUN or state[shared.BASE_ERROR] == 0
    return bool(abs(actual - forecast) < NEGLIGIBLE and is_routine)


@compiled
def note_label(state: Floats, time: float, forecast: float, actual: float) -> None:
    """Follow the run of exact hits by the latest issues."""
    run, doubt = state[shared.EXACT_RUN], _doubt(state)
    was_asleep = run > 0 and is_asleep(state, forecast)
    zeros.note_label(state, forecast, actual)
    if run == 0:
        state[layout.FAST_ERROR_BEFORE] = state[shared.FAST_ERROR]
    if state[shared.EXACT_RUN] == _CHANCE_RUN + 1 and forecast != 0:
        # The first hits were no chance after all.
        state[shared.FAST_ERROR] = max(state[shared.FAST_ERROR], state[layout.FAST_ERROR_BEFORE])
    if state[shared.EXACT_RUN] > _CHANCE_RUN:
        state[layout.FLAT_VALUE] = actual
    elif doubt > 0 and state[shared.BASE_ERROR] > 0:
        spacing = state[shared.SPACING]
        state[layout.WAKING_UNTIL], state[layout.WAKING_DOUBT] = time + min(run * spacing, max(DAY, spacing)), doubt
        if was_asleep:
            state[layout.LONGEST_SURPRISE] = run


@compiled
def is_resting(state: Floats, forecast: float) -> bool:
    """Whether an idle label is left out of the daily pattern too. A night of zeros is part of it."""
    return bool(state[shared.BASE_ERROR] == 0 or forecast != 0 or _length(state) >= 1)


@compiled
def is_asleep(state: Floats, forecast: float) -> bool:
    """Whether the interval is a point: on a series that has never erred, or in a long spell of zeros.

    A forecast that repeats the last value cannot tell when a spell will end. After one such surprise, only a far longer
    spell counts.
    """
    if state[shared.BASE_ERROR] > 0 and (
        forecast != 0 or state[shared.EXACT_RUN] <= 2 * state[layout.LONGEST_SURPRISE]
    ):
        return False
    return zeros.is_asleep(state, forecast)


@compiled
def is_flat_value(state: Floats, forecast: float) -> bool:
    """Whether the series has sat exactly on this forecast before, so that its interval must hold it."""
    return bool(state[shared.ZEROS] > 0 if forecast == 0 else forecast == state[layout.FLAT_VALUE])


@compiled
def widening(state: Floats, time: float) -> float:
    """A factor for intervals issued in a spell, or for the first day after it."""
    doubt = _doubt(state)
    if state[layout.WAKING_DOUBT] and 0 < state[layout.WAKING_UNTIL] - time <= max(DAY, state[shared.SPACING]):
        doubt = max(doubt, state[layout.WAKING_DOUBT])
    return 1 + _WIDENING * doubt


@compiled
def is_foregone(state: Floats, time: float, forecast: float, idle: bool) -> bool:
    """Whether a hit is no evidence that the usual intervals are too wide."""
    return bool(idle and (forecast == 0 or state[shared.BASE_ERROR] == 0)) or widening(state, time) > 1
