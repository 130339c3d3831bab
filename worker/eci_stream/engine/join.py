"""The join rules, as machine code. The rarer ones, in out_of_turn.py and housekeeping.py, run in the interpreter.

Calibration steps are queued on the pools, and run when the batch ends.
"""

from eci_stream.calibration.columns import CALIBRATED, ISSUE, NO_TICKET
from eci_stream.calibration.leads import lead_name
from eci_stream.engine import expiry, housekeeping, learning, out_of_turn, settling
from eci_stream.engine.checks import Refused, check_positive
from eci_stream.engine.event_rows import EventRow
from eci_stream.engine.events import FORECAST, LABEL
from eci_stream.engine.health.vitals import ENOUGH_LABELS
from eci_stream.engine.ledger import WARM, Ledger
from eci_stream.engine.seconds import refuse_seconds
from eci_stream.engine.series import Series
from eci_stream.engine.waiting import AS_TEXT, NO_HORIZON
from eci_stream.instants import SECONDS_UNTIL
from eci_stream.machine.marks import interpreted, native
from eci_stream.machine.routines import routine


@routine
def join_events(ledger: Ledger) -> int:
    """From `ledger.place` on. Raises `Refused` for the event at which it has stopped."""
    while ledger.place < ledger.rows.size:
        event = ledger.rows[ledger.place]
        if event.series.policy_id != ledger.policy_id:
            housekeeping.find_series(ledger)
        series = event.series
        if event.kind == FORECAST or event.kind == LABEL:
            series.active_at = ledger.now
            if min(event.time, event.known_at) < SECONDS_UNTIL and not ledger.rules_1:
                _refuse_seconds(ledger, series)
            if event.kind == FORECAST:
                _forecast(ledger, series, event)
            else:
                _label(ledger, series, event)
        else:
            housekeeping.apply_upkeep(ledger, series)
        ledger.place += 1
    return 0


@routine
def close_batch(ledger: Ledger) -> int:
    """Once the pools have run."""
    for place in range(ledger.issues.size):
        issue = ledger.issues[place]
        vitals = issue.series.vitals
        is_warming = issue.warming_in == vitals.fresh_starts and not vitals.is_warm
        if is_warming and ledger.table.rows[issue.forecast].in_result(CALIBRATED):
            _warm(ledger, issue.series)
    for place in range(ledger.settlements.size):
        if ledger.settlements[place].forecast:
            ledger.table.give_back(ledger.settlements[place].forecast)
    return 0


@native
def _forecast(ledger: Ledger, series: Series, event: EventRow) -> None:
    at, time = event.known_at, event.time
    first = series.waiting.find(time)
    is_early = series.early_count > 0 and out_of_turn.has_early_label(series, time)
    past = out_of_turn.NEW
    if first and series.waiting.holds(first, event.digest):
        past = out_of_turn.REPEAT
    elif time <= series.newest_settled:
        past = out_of_turn.look_back(ledger, series, first != 0 or is_early)
    if past == out_of_turn.REPEAT:
        ledger.duplicates += 1
        return
    if series.waiting_count >= ledger.most_waiting and past == out_of_turn.NEW and not is_early:
        out_of_turn.refuse_as_full(ledger)
    if series.pool.is_log and (event.value <= 0 or event.lower <= 0 or event.upper <= 0):
        _check_positive(ledger, series)

    place = _issue(ledger, series, event, first)
    if first:
        series.waiting.add(place, first)
    elif past == out_of_turn.LABELLED:
        settling.settle_again(ledger, series, place)
    elif is_early:
        has_revisions = out_of_turn.read_early_label(ledger, series, time)
        settling.settle(ledger, series, place, ledger.found.actual, ledger.found.observed_at, True)
        if has_revisions:
            out_of_turn.revise_early_label(ledger, series, time)
    else:
        series.waiting.add(place, 0)
        series.waiting_due = min(series.waiting_due, time)
    if series.early_count and not series.scattered:
        housekeeping.expire_labels(ledger, series, time, at)


@native
def _issue(ledger: Ledger, series: Series, event: EventRow, first: int) -> int:
    """Returns the forecast's place. `first` is that of its time's first, if some are waiting."""
    pool, vitals = series.pool, series.vitals
    by_lead = pool.has_lead_horizons and event.spelling == NO_HORIZON
    horizon_index = _horizon_index(ledger, series, event, by_lead)
    if series.has_held:
        learning.release(ledger, series, event.known_at)

    place = ledger.table.take(pool)
    forecast = ledger.table.rows[place]
    forecast.digest.head, forecast.digest.tail = event.digest.head, event.digest.tail
    forecast.time, forecast.issued_at, forecast.value = event.time, event.known_at, event.value
    forecast.arrived, forecast.ticket, forecast.next = ledger.now, pool.tickets.take(), 0
    forecast.horizon_index, forecast.spelling = horizon_index, AS_TEXT if by_lead else event.spelling

    step = pool.queue(ISSUE, series.tracks[horizon_index].state_row, forecast.ticket, event.time, event.value)
    step.lower, step.upper, step.issued_at = event.lower, event.upper, event.known_at
    if first and pool.learns_every_issue:
        step.previous_row = _previous_ticket(ledger, first, horizon_index)
    pool.issuing.append(forecast.result)

    issue = ledger.issues.add()
    issue.series, issue.forecast, issue.warming_in = series, place, WARM
    issue.extra_start, issue.extra_size = event.extra_start, event.extra_size
    vitals.forecasts.beat(min(event.known_at, event.time), ledger.now)
    if not vitals.is_warm:
        vitals.unused_labels, issue.warming_in = 0, vitals.fresh_starts
    return place


@native
def _label(ledger: Ledger, series: Series, event: EventRow) -> None:
    at, time = event.known_at, event.time
    if series.has_held:
        learning.release(ledger, series, at - 1)  # a correction on the very deadline still counts
    first = series.waiting.find(time)
    if first:
        series.waiting.remove(first)
        if (at - time > ledger.wait or series.label_delay) and not ledger.rules_1:
            out_of_turn.note_slow_label(ledger, series, _last_issued_at(ledger, first))
        settling.settle(ledger, series, first, event.value, at, False)
    elif not out_of_turn.place_label(ledger, series):
        return

    vitals = series.vitals
    vitals.labels.beat(at, ledger.now)
    if first and not vitals.is_warm:
        vitals.unused_labels += 1
        if vitals.unused_labels >= ENOUGH_LABELS and not series.waiting.times:  # no interval could have shown it
            _warm(ledger, series)
    # The earlier of two labels is the clock, so one wild timestamp moves nothing.
    _move_label_clock(ledger, series, min(time, at))


@native
def _move_label_clock(ledger: Ledger, series: Series, reached: int) -> None:
    previous, series.label_clock = series.label_clock, reached
    has_left_a_gap = reached - previous > ledger.gap and series.waiting.times > expiry.FEW_TIMES
    if not ledger.rules_1 and (reached < series.resumed_at or has_left_a_gap):
        series.resumed_at = reached
    cutoff = min(reached, previous) - ledger.wait
    if cutoff > series.waiting_due and not series.scattered:
        is_steady = reached >= previous and cutoff >= series.resumed_at
        if is_steady or ledger.rules_1 or expiry.is_crowded(series, ledger.most_waiting):
            housekeeping.expire_forecasts(ledger, series, cutoff)


@native
def _horizon_index(ledger: Ledger, series: Series, event: EventRow, by_lead: bool) -> int:
    lead = event.time - event.known_at
    for index in range(series.tracks.size):
        track = series.tracks[index]
        if track.leads_above < lead <= track.leads_up_to if by_lead else track.key.equals(event.horizon):
            return index
    return _add_horizon(ledger, series, by_lead)


@native
def _previous_ticket(ledger: Ledger, first: int, horizon_index: int) -> int:
    """That of the last issue to arrive for this time and horizon."""
    rows = ledger.table.rows
    place = rows[first].last_of_time
    while rows[place].horizon_index != horizon_index:
        if place == first:
            return NO_TICKET
        place = rows[place].previous
    return rows[place].ticket


@native
def _last_issued_at(ledger: Ledger, place: int) -> int:
    rows = ledger.table.rows
    last = rows[place].issued_at
    while place:
        last, place = max(last, rows[place].issued_at), rows[place].next
    return last


@native
def _warm(ledger: Ledger, series: Series) -> None:
    series.vitals.is_warm, series.vitals.unused_labels = True, 0
    ledger.note_change(series)


@interpreted
def _add_horizon(ledger: Ledger, series: Series, by_lead: bool) -> int:
    event = ledger.event
    if len(series.horizons) >= ledger.policy.limits.horizons_per_series:
        raise Refused(
            "too_many_horizons",
            f'"horizon" is new, and the series has {len(series.horizons)} already; '
            "reuse one or raise limits.horizons_per_series.",
        )
    key = lead_name(event.time - event.known_at) if by_lead else "" if event.horizon is None else str(event.horizon)
    series.vitals.add_horizon()
    return series.add_track(key, series.pool.states.take_filled(0.0))


@interpreted
def _refuse_seconds(ledger: Ledger, series: Series) -> None:
    refuse_seconds(series, ledger.event)


@interpreted
def _check_positive(ledger: Ledger, series: Series) -> None:
    check_positive(ledger.event, series.pool.calibration)
