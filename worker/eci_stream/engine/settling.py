"""Closing a time: its forecasts meet their label, or are given up on. They come as a list that no series holds."""

from math import isnan, nan

from eci_stream.calibration.columns import LABELS_SEEN, NO_TICKET
from eci_stream.engine import learning
from eci_stream.engine.forgetting import remember
from eci_stream.engine.health.evidence import examine_label
from eci_stream.engine.ledger import SETTLED, UNLABELLED, Ledger, Settlement
from eci_stream.engine.out_of_turn import recall_label
from eci_stream.engine.series import Series
from eci_stream.machine.marks import interpreted, native
from eci_stream.machine.routines import routine


@native
def settle(ledger: Ledger, series: Series, first: int, actual: float, observed_at: int, label_came_first: bool) -> None:
    rows = ledger.table.rows
    has_reissues = _find_latest(ledger, series, first)
    _gather_lessons(ledger, series, first, actual)
    learning.learn(ledger, series, observed_at, not label_came_first)
    if has_reissues:
        _gather_reissues(ledger, first, actual)
        _note_reissues(ledger, series)
    if series.is_watched:
        _note_error(series, actual - rows[series.tracks[ledger.horizons[0]].latest].value)
    for place in range(ledger.horizons.size):
        _watch_error(ledger, series, series.tracks[ledger.horizons[place]].latest, actual)
    place = first
    while place:
        outcome = _close(ledger, series, place, actual, observed_at)
        outcome.issued_after_label, outcome.superseded = label_came_first, _is_superseded(ledger, series, place)
        place = rows[place].next


@native
def settle_again(ledger: Ledger, series: Series, place: int) -> None:
    """Another horizon, or a new forecast, for a time whose label has been used."""
    forecast, label = ledger.table.rows[place], ledger.found
    if recall_label(ledger, series, forecast.time, forecast.horizon_index):
        series.pool.tickets.free.append(forecast.ticket)
    else:
        learning.add_lesson(ledger, forecast, label.latest, False)
        learning.learn(ledger, series, label.observed_at, False)
        _watch_error(ledger, series, place, label.latest)
    _close(ledger, series, place, label.actual, label.observed_at).issued_after_label = True


@routine
def give_up(ledger: Ledger, series: Series, time: int) -> int:
    place = series.waiting.find(time)
    series.waiting.remove(place)
    _find_latest(ledger, series, place)
    while place:
        forecast = ledger.table.rows[place]
        if forecast.ticket != NO_TICKET:
            series.pool.tickets.free.append(forecast.ticket)
        outcome = _close(ledger, series, place, nan, 0)
        outcome.kind, outcome.superseded = UNLABELLED, _is_superseded(ledger, series, place)
        ledger.expired_forecasts += 1
        place = forecast.next
    return 0


@native
def _close(ledger: Ledger, series: Series, place: int, actual: float, observed_at: int) -> Settlement:
    forecast = ledger.table.rows[place]
    remember(series, forecast.time, actual, observed_at, forecast.digest.head, forecast.horizon_index)
    outcome = ledger.add_outcome(SETTLED, series, forecast.time, actual, observed_at)
    outcome.forecast = place
    return outcome


@native
def _watch_error(ledger: Ledger, series: Series, place: int, actual: float) -> None:
    forecast = ledger.table.rows[place]
    if not series.vitals.errors[forecast.horizon_index].is_ordinary(actual, forecast.value):
        _examine(ledger, series, place, actual)


@native
def _find_latest(ledger: Ledger, series: Series, first: int) -> bool:
    """Lists the time's horizons, and marks the last issue of each. Returns whether any has several."""
    rows, place = ledger.table.rows, first
    while place:
        series.tracks[rows[place].horizon_index].latest = 0
        place = rows[place].next
    ledger.horizons.size, place, has_reissues = 0, first, False
    while place:
        forecast = rows[place]
        track = series.tracks[forecast.horizon_index]
        if track.latest:
            has_reissues = True
        else:
            ledger.horizons.append(forecast.horizon_index)
        if not track.latest or forecast.issued_at >= rows[track.latest].issued_at:
            track.latest = place
        place = forecast.next
    return has_reissues


@native
def _is_superseded(ledger: Ledger, series: Series, place: int) -> bool:
    return series.tracks[ledger.table.rows[place].horizon_index].latest != place


@native
def _gather_lessons(ledger: Ledger, series: Series, first: int, actual: float) -> None:
    """A method that learns from every issue gets each horizon's last after all the others."""
    rows, pool = ledger.table.rows, series.pool
    for turn in range(2):
        place = first
        while place:
            forecast, superseded = rows[place], _is_superseded(ledger, series, place)
            if forecast.ticket != NO_TICKET and turn == (pool.learns_every_issue and not superseded):
                if rows[series.tracks[forecast.horizon_index].latest].ticket == NO_TICKET:  # from before a fresh start
                    pool.tickets.free.append(forecast.ticket)
                else:
                    learning.add_lesson(ledger, forecast, actual, superseded)
            place = forecast.next


@native
def _gather_reissues(ledger: Ledger, place: int, actual: float) -> None:
    ledger.reissues.size = 0
    while place:
        forecast, issue = ledger.table.rows[place], ledger.reissues.add()
        issue.horizon_index, issue.lead = forecast.horizon_index, forecast.time - forecast.issued_at
        issue.error, place = actual - forecast.value, forecast.next


@interpreted
def _note_reissues(ledger: Ledger, series: Series) -> None:
    issues: dict[int, list[tuple[float, float]]] = {}
    for horizon_index, lead, error in ledger.reissues.array().tolist():
        issues.setdefault(horizon_index, []).append((lead, error))
    pool = series.pool
    only_last = not (pool.learns_every_issue or pool.has_lead_horizons)
    for leads_and_errors in issues.values():
        if len(leads_and_errors) > 1:
            ledger.watch(series).note_issues(leads_and_errors, pool.calibration.method if only_last else None)


@interpreted
def _note_error(series: Series, error: float) -> None:
    series.watched().note_label(error)


@interpreted
def _examine(ledger: Ledger, series: Series, place: int, actual: float) -> None:
    forecast = ledger.table.rows[place]
    # Under join rules 1, when a pool runs could change a result: see `move_to`.
    if isnan(forecast.in_result(LABELS_SEEN)) and not ledger.rules_1:
        series.pool.run()
    if examine_label(series, forecast, actual):
        ledger.note_change(series)
