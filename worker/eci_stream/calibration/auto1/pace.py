"""How often labels come, and how late. Every memory and step size is set from these."""

from eci_stream.calibration.auto1 import layout
from eci_stream.calibration.auto1.arithmetic import follow
from eci_stream.calibration.auto1.seasons import DAY, MINUTE
from eci_stream.calibration.compiler import Floats, compiled

_SPAN = 200.0
_LONGEST_STEP = 4.0  # In spacings. Anything longer is a gap in the feed, or a wild timestamp.
_LONGEST_LEAD = 10.0  # In mean leads.


@compiled
def labels_per_day(state: Floats) -> float:
    return float(max(1.0, DAY / max(state[layout.SPACING], 5 * MINUTE)))


@compiled
def note_forecast(state: Floats, time: float, forecast: float) -> None:
    """Follow the ramp from one forecast to the next, which is known long before their labels are."""
    step = time - state[layout.FORECAST_TIME]
    if step == 0:
        state[layout.RAMP] += forecast - state[layout.LAST_FORECAST]
    elif 0 < step <= _LONGEST_STEP * state[layout.SPACING]:
        state[layout.PREVIOUS_RAMP] = state[layout.RAMP]
        state[layout.RAMP] = forecast - state[layout.LAST_FORECAST]
    else:
        state[layout.PREVIOUS_RAMP] = state[layout.RAMP] = 0.0
    state[layout.FORECAST_TIME], state[layout.LAST_FORECAST] = time, forecast


@compiled
def note_lead(state: Floats, time: float) -> float:
    """How far `time` lies beyond the newest label, as a multiple of the mean for this series."""
    lead = abs(time - state[layout.NEWEST_TIME]) + 1
    if state[layout.LEAD] == 0 or state[layout.DELAY] < 0.5:
        state[layout.LEAD] = min(lead, (1 + state[layout.DELAY]) * state[layout.SPACING] + 1)
        return 1.0
    relative = min(lead / state[layout.LEAD], _LONGEST_LEAD)
    span = min(state[layout.LABELS], _SPAN + 2 * state[layout.DELAY])
    follow(state, layout.LEAD, relative * state[layout.LEAD], span)
    return float(max(relative, 1 / _LONGEST_LEAD))


@compiled
def note_label(state: Floats, ticket: Floats, time: float) -> bool:
    """Count a label, and say whether it is the newest."""
    earlier = state[layout.LABELS]
    state[layout.LABELS] = earlier + 1
    # The delay is the number of labels learned while this one was awaited. Labels that never come do not add to it.
    delay = min(max(earlier - ticket[layout.T_LABELS], 0.0), _SPAN + _LONGEST_LEAD * state[layout.DELAY])
    follow(state, layout.DELAY, delay, min(earlier + 1, _SPAN))
    state[layout.PEAK_DELAY] = max(state[layout.PEAK_DELAY], state[layout.DELAY])

    step = time - state[layout.NEWEST_TIME]
    # A forecast issued after the newest label came is newer whatever its time, or one wild time would lead for ever.
    if step <= 0 and ticket[layout.T_LABELS] < state[layout.NEWEST_LABEL]:
        return False
    if earlier > 0 and step != 0:
        _note_step(state, abs(step) / (earlier + 1 - state[layout.NEWEST_LABEL]))
    state[layout.NEWEST_TIME], state[layout.NEWEST_LABEL] = time, earlier + 1
    return True


@compiled
def _note_step(state: Floats, step: float) -> None:
    spacing = state[layout.SPACING]
    if spacing == 0 or (state[layout.LABELS] <= layout.SEED_SIZE and step < spacing):
        state[layout.SPACING] = step
    else:
        follow(state, layout.SPACING, min(step, _LONGEST_STEP * spacing), min(state[layout.LABELS], _SPAN / 4))
