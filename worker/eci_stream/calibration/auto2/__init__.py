"""Revision 2 of eci-auto: ECI on standardised scores, at any lead, with nothing to tune.

An interval is centre ± spread * threshold. docs/eci-auto.md describes the parts and proves the guarantee. The running
means of errors and forecasts are revision 1's, and see only the latest issue for each time.
"""

from eci_stream.calibration.auto1 import centre, forecasts, pace, regime, scale, seasons
from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto1.arithmetic import clip
from eci_stream.calibration.auto2 import (
    carrying,
    distribution,
    excursions,
    far,
    knots,
    layout,
    leads,
    ledger,
    limits,
    near,
    novelty,
    spells,
    threshold,
)
from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Forecast, Label, Method, Setup
from eci_stream.calibration.spec import Calibration

_YOUTH, _YOUTH_LABELS, _YOUTH_DELAY = 1.0, 10.0, 10.0
_LARGEST_STEP = 15.0  # In typical errors.


def sizes(calibration: Calibration) -> tuple[int, int]:
    """The lengths of a state row and of a ticket row."""
    levels = len(calibration.levels)
    return layout.LEVELS + levels * layout.LEVEL_SIZE, layout.T_BOUNDS + 2 * levels


@compiled
def issue(state: Floats, ticket: Floats, setup: Setup, forecast: Forecast, bounds: Floats) -> bool:
    """Fill in `bounds` and a zeroed `ticket` for a forecast, and say whether enough is known of its lead."""
    time, labels = forecast.time, state[shared.LABELS]
    ticket[shared.T_LABELS], ticket[shared.T_FORECAST] = labels, forecast.value
    calibrated = leads.note_forecast(state, ticket, forecast)
    far.note_earlier_issues(ticket, forecast.previous)
    step = time - state[shared.FORECAST_TIME]
    pace.note_forecast(state, time, forecast.value)
    when = seasons.locate(state, time)
    if state[shared.BASE_ERROR] > 0:
        fading_novelty = novelty.describe(state, ticket, when, step)
        near.predict(state, ticket, when, forecast)
        remote, widening = far.adjust(state, ticket, when, fading_novelty) if state[layout.LEADS_VARY] else (0.0, 1.0)
        # A young scale is itself uncertain.
        widening *= 1 + _YOUTH * (1 + state[shared.DELAY] / _YOUTH_DELAY) / (labels + _YOUTH_LABELS)
        spread = ticket[layout.T_SPREAD] * widening * spells.widening(state, time)
        threshold.place(state, ticket, setup.miss, when, spread, remote, bounds)
    elif labels >= leads.WARM_UP_LABELS:
        threshold.place(state, ticket, setup.miss, when, regime.provisional_scale(state, forecast.value), 0.0, bounds)
    else:
        threshold.leave_unbounded(ticket, bounds)
    return calibrated


@compiled
def learn(state: Floats, ticket: Floats, setup: Setup, label: Label) -> None:
    """Learn the label of the forecast that filled in `ticket`."""
    forecast = ticket[shared.T_FORECAST]
    idle = spells.is_idle(state, forecast, label.value)
    _learn_from_issue(state, ticket, setup.miss, label, idle)
    if label.superseded:
        return
    newest = pace.note_label(state, ticket, label.time)
    spells.note_label(state, label.time, forecast, label.value)
    leads.note_label(state)
    if not (idle and spells.is_resting(state, forecast)):
        _learn_from_latest(state, ticket, setup.miss, label, idle, newest)


@compiled
def _learn_from_issue(state: Floats, ticket: Floats, miss: Floats, label: Label, idle: bool) -> None:
    """What every issue teaches: the ledger, the trackers, and all that depends on the lead."""
    residual, current = label.value - ticket[shared.T_FORECAST], regime.is_current(state, ticket)
    issues, lead = ledger.note_issue(state, ticket, label.superseded), leads.note_issue(state, ticket)
    error = residual - ticket[layout.T_SHIFT] if current else residual
    is_usable = not idle and abs(error) <= regime.WILD * scale.typical_error(state, ticket)
    is_excursion = excursions.is_under_way(state, ticket, residual)
    ratio = 1.0
    if is_usable:
        state[layout.LARGEST_ERROR] = max(state[layout.LARGEST_ERROR], abs(residual))
    if lead != layout.UNKNOWN_LEAD:
        place = knots.admit(state, lead)
        ratio = knots.ratio(state, place)
        knots.visit(state, place)
        if is_usable and not is_excursion:
            far.remember(state, ticket, place, residual, current)
    if label.superseded and ticket[layout.T_LEAD] == layout.ISSUED_BY_REVISION_1:
        return  # Revision 1 did not size these for their lead, and their misses are not ours to make up.

    foregone = spells.is_foregone(state, label.time, ticket[shared.T_FORECAST], idle)
    is_stale = ticket[shared.T_SCALE] > 0 and not current
    weight = 0.0 if (is_excursion or is_stale) and not excursions.is_habit(state) else 1 / issues
    remote = far.remoteness(ratio) if state[layout.LEADS_VARY] else 0.0
    threshold.track(state, ticket, miss, label.value, foregone, weight, remote)
    if is_usable and current and not is_excursion:
        distribution.train(state, ticket, miss, error, weight)
        if state[layout.LEADS_VARY] and lead == ticket[layout.T_LEAD]:
            far.train(state, ticket, ratio, residual, issues)
            threshold.train_far(state, ticket, miss, label.value)


@compiled
def _learn_from_latest(state: Floats, ticket: Floats, miss: Floats, label: Label, idle: bool, newest: bool) -> None:
    """What the latest issue for a time teaches: the running means, the daily pattern, and near.py's models."""
    forecast, when = ticket[shared.T_FORECAST], seasons.locate(state, label.time)
    residual = label.value - forecast
    if not idle and state[shared.BASE_ERROR] > 0:
        excursions.note_label(state, forecast, residual, scale.profile(state, when))
    current = regime.is_current(state, ticket)
    correction = ticket[shared.T_CORRECTION] if current and not idle else 0.0
    error, typical = residual - correction, scale.typical_error(state, ticket)
    if not idle and excursions.set_aside(state, error, typical, forecast):
        return

    size, share = scale.clipped_size(error, typical), scale.profile(state, when)
    scale.remember_hour(state, when, size)
    if newest:
        centre.remember_newest(state, when, correction, error, typical)
    tamed = forecasts.tamed(state, forecast)
    centre.remember(state, when, tamed, correction, error, typical)
    forecasts.remember(state, when, tamed)
    tamed_actual = tamed + correction + clip(error, _LARGEST_STEP * typical)
    novelty.remember(state, when, tamed_actual)
    limits.remember(state, tamed_actual)
    if idle:
        return

    scale.remember(state, size, share, typical)
    if not current:
        return
    if not excursions.is_under_way(state, ticket, residual):
        near.train_centre(state, ticket, residual)
        if not regime.is_in_doubt(state):
            near.train_scale(state, ticket, error)
            threshold.train(state, ticket, miss, when, label.value)
    excursions.watch_for_change(state, size, share, forecast)


METHOD = Method(
    sizes=sizes,
    issue=issue,
    learn=learn,
    learns_every_issue=True,
    quantiles=distribution.quantiles,
    carry_over=carrying.carry_over,
)
