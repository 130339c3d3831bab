"""A forecast's lead, whether this feed's leads matter, and whether enough is known of one."""

from eci_stream.calibration.auto1 import layout as shared
from eci_stream.calibration.auto2 import knots, layout, near
from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Forecast

WARM_UP_LABELS = 30
_NOWCAST = 2.0  # In spacings. A forecast stamped later than this after its time is a backfill.
_UNUSUAL = 2.0  # In the longest usual lead.
_VARIETY_LABELS, _VARIETY_LEADS, _LONGEST_VARIETY = 200.0, 3.0, 10_000.0


@compiled
def note_forecast(state: Floats, ticket: Floats, forecast: Forecast) -> bool:
    """Write the lead on the ticket, and say whether its interval counts as calibrated."""
    lead = ticket[layout.T_LEAD] = _lead(state, forecast)
    labels, spacing = state[shared.LABELS], state[shared.SPACING]
    if labels > 0:
        state[layout.LABEL_LAG] = forecast.time - lead - state[shared.NEWEST_TIME]
    if state[layout.INHERITED]:
        _inherit(state)
    if labels < WARM_UP_LABELS or not state[layout.KNOT_COUNT]:
        state[layout.USUAL_LEAD] = max(state[layout.USUAL_LEAD], lead)
    if len(forecast.previous):
        _note_variety(state, max(lead, forecast.previous[layout.T_LEAD]))
    elif lead + spacing > _UNUSUAL * (state[layout.USUAL_LEAD] + spacing):
        _note_variety(state, 0.0)
    return bool(labels >= WARM_UP_LABELS and (not state[layout.LEADS_VARY] or lead <= state[layout.REACH]))


@compiled
def _note_variety(state: Floats, reissued_lead: float) -> None:
    """Leads count for a number of labels to come, so that one stray forecast does not change a plain feed for ever."""
    if not state[layout.LEADS_VARY]:
        knots.refresh(state)
    to_next_issue = min(_VARIETY_LEADS * knots.steps(state, reissued_lead), _LONGEST_VARIETY)
    state[layout.LEADS_VARY] = max(state[layout.LEADS_VARY], _VARIETY_LABELS + state[shared.DELAY] + to_next_issue)


@compiled
def _lead(state: Floats, forecast: Forecast) -> float:
    """In milliseconds, and at least 1. Without a usable `issued_at`, it counts from the newest label."""
    lead = forecast.time - forecast.issued_at
    if state[shared.LABELS] == 0:
        # A replay stamps a first forecast that has no issued_at 1 ms before its time.
        return lead if lead > 1 else layout.UNKNOWN_LEAD
    if not lead >= -_NOWCAST * state[shared.SPACING]:
        lead = forecast.time - state[shared.NEWEST_TIME]
    return max(lead, 1.0)


@compiled
def _inherit(state: Floats) -> None:
    """Trust the leads that revision 1 learned from. It knew them only as distances from the newest label."""
    distance, lag = near.mean_distance(state), state[layout.LABEL_LAG]
    state[layout.USUAL_LEAD] = 2 * distance - min(lag, 0.0)
    # A lag beyond the mean distance is an outage, and says nothing.
    mean_lead = distance - lag if lag < distance else distance
    knots.plant(state, mean_lead + min(mean_lead, distance), knots.TRUSTED)
    state[layout.INHERITED] = 0.0


@compiled
def note_issue(state: Floats, ticket: Floats) -> float:
    """The ticket's lead, or zero if it cannot be told."""
    lead = ticket[layout.T_LEAD]
    if lead != layout.ISSUED_BY_REVISION_1:
        if not state[layout.LEADS_VARY]:
            state[layout.USUAL_LEAD] = max(state[layout.USUAL_LEAD], lead)
        return float(lead)
    if state[layout.INHERITED]:
        return layout.UNKNOWN_LEAD
    distance = (1 + state[shared.LABELS] - ticket[shared.T_LABELS]) * state[shared.SPACING]
    return float(max(distance - state[layout.LABEL_LAG], 1.0))


@compiled
def note_label(state: Floats) -> None:
    if state[layout.LEADS_VARY]:
        knots.refresh(state)
        state[layout.LEADS_VARY] = max(state[layout.LEADS_VARY] - 1, 0.0)
