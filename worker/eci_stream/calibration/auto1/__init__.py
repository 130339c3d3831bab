"""Revision 1 of eci-auto: ECI on standardised scores, with nothing to tune. Its arithmetic is frozen.

An interval is centre ± scale * threshold. docs/eci-auto.md describes the three parts and proves the guarantee.
"""

from eci_stream.calibration.auto1 import (
    centre,
    forecasts,
    layout,
    levels,
    pace,
    regime,
    scale,
    seasons,
    threshold,
    zeros,
)
from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Forecast, Label, Method, Setup
from eci_stream.calibration.spec import Calibration

_WARM_UP_LABELS = 30


def sizes(calibration: Calibration) -> tuple[int, int]:
    """The lengths of a state row and of a ticket row."""
    count = len(calibration.levels)
    return layout.LEVELS + count * layout.LEVEL_SIZE, layout.T_BOUNDS + 2 * count


@compiled
def issue(state: Floats, ticket: Floats, setup: Setup, forecast: Forecast, bounds: Floats) -> bool:
    """Fill in `bounds` and a zeroed `ticket` for a forecast, and say whether the warm-up is over."""
    miss, time = setup.miss, forecast.time
    ticket[layout.T_LABELS], ticket[layout.T_FORECAST] = state[layout.LABELS], forecast.value
    pace.note_forecast(state, time, forecast.value)
    when = seasons.locate(state, time)
    calibrated = bool(state[layout.LABELS] >= _WARM_UP_LABELS)
    if state[layout.BASE_ERROR] > 0:
        lead = pace.note_lead(state, time)
        scale.predict(state, ticket, when, lead, forecast.upper - forecast.lower)
        centre.describe(state, ticket, when, lead, (forecast.lower + forecast.upper) / 2)
        centre.predict(state, ticket)
        threshold.place(state, ticket, miss, when, ticket[layout.T_SCALE], bounds)
    elif calibrated:
        threshold.place(state, ticket, miss, when, regime.provisional_scale(state, forecast.value), bounds)
    else:
        threshold.leave_unbounded(ticket, bounds)
    return calibrated


@compiled
def learn(state: Floats, ticket: Floats, setup: Setup, label: Label) -> None:
    """Learn the label of the forecast that filled in `ticket`."""
    miss, time, actual, forecast = setup.miss, label.time, label.value, ticket[layout.T_FORECAST]
    newest = pace.note_label(state, ticket, time)
    idle = zeros.note_label(state, forecast, actual)
    threshold.book(state, ticket, miss, actual, idle and zeros.is_foregone(state, forecast))
    if idle and (state[layout.BASE_ERROR] == 0 or zeros.is_asleep(state, forecast)):
        return

    current = regime.is_current(state, ticket)
    correction = ticket[layout.T_CORRECTION] if current and not idle else 0.0
    error = actual - forecast - correction
    typical = scale.typical_error(state, ticket)
    if not idle and regime.set_aside(state, error, typical, forecast):
        return

    when = seasons.locate(state, time)
    size, share = scale.clipped_size(error, typical), scale.profile(state, when)
    scale.remember_hour(state, when, size)
    if newest:
        centre.remember_newest(state, when, correction, error, typical)
    tamed = forecasts.tamed(state, forecast)
    centre.remember(state, when, tamed, correction, error, typical)
    forecasts.remember(state, when, tamed)
    if idle:
        return

    scale.remember(state, size, share, typical)
    if not current:
        return
    centre.train(state, ticket, actual - forecast)
    if not regime.is_in_doubt(state):
        scale.train(state, ticket, error)
        threshold.train(state, ticket, miss, when, actual)
    regime.watch(state, size, share, forecast)


METHOD = Method(sizes=sizes, issue=issue, learn=learn, carry_over=levels.carry_over)
