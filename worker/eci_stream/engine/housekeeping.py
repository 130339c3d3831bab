"""A series' life around the join: its start, a change of policy, expiry, repairs and its end."""

from eci_stream.calibration.columns import NO_TICKET
from eci_stream.engine import expiry
from eci_stream.engine.checks import Refused
from eci_stream.engine.events import DELETE, DROP, REPAIRS, RESET, SWEEP
from eci_stream.engine.learning import move_to
from eci_stream.engine.ledger import Ledger
from eci_stream.engine.series import Series
from eci_stream.engine.settling import give_up
from eci_stream.machine.marks import interpreted


@interpreted
def find_series(ledger: Ledger) -> None:
    """Give the event in hand its series, under the current policy."""
    series = ledger.known.get(ledger.event.series)
    if series is None or series.policy is not ledger.policy:
        series = _prepare(ledger, series)
    ledger.rows[ledger.place].series = series


@interpreted
def apply_upkeep(ledger: Ledger, series: Series) -> None:
    """Any event but a forecast or a label."""
    kind = ledger.event.kind
    if kind == SWEEP:
        overdue, labels = expiry.overdue_by_wall_clock(series, ledger.now, ledger.policy)
        ledger.output.expired_labels += labels
        _give_up(ledger, series, overdue)
    elif kind in (DROP, DELETE):
        _drop(ledger, series)
    elif kind not in REPAIRS:
        series.scattered = True
        return
    elif not (series.horizons or series.early or series.scattered):  # it was made for this very event
        _forget(ledger, series)
    elif kind == RESET:  # an ERASE only marks the place up to which the audit erases the series' history
        _reset(series)
    ledger.note_change(series)


@interpreted
def expire_forecasts(ledger: Ledger, series: Series, cutoff: int) -> None:
    _give_up(ledger, series, expiry.forecasts_passed_by(series, cutoff, ledger.wait))


@interpreted
def expire_labels(ledger: Ledger, series: Series, time: int, issued_at: int) -> None:
    ledger.output.expired_labels += expiry.labels_passed_by(series, time, issued_at, ledger.wait)


def _prepare(ledger: Ledger, series: Series | None) -> Series:
    event, known = ledger.event, ledger.known
    is_full = ledger.most_series is not None and len(known) >= ledger.most_series
    if series is None and is_full and event.kind not in REPAIRS:
        ledger.output.unjournaled.append(event)
        raise Refused(
            "too_many_series",
            f'"series" is new, and its partition holds {len(known)} already; '
            "set idle_expiry_days or raise limits.series_per_partition.",
        )
    pool = ledger.pool_for(ledger.policy.calibration_for(event.series))
    if series is None:
        series = known[event.series] = Series(event.series, pool, ledger.table, ledger.now)
    elif series.pool is not pool:
        move_to(series, pool, ledger.policy)
    series.policy, series.settled_room = ledger.policy, 0
    ledger.note_change(series)
    return series


def _give_up(ledger: Ledger, series: Series, times: list[int]) -> None:
    for time in times:
        give_up(ledger, series, time)


def _drop(ledger: Ledger, series: Series) -> None:
    ledger.output.expired_labels += series.early_count
    _give_up(ledger, series, list(series.waiting))
    series.pool.tickets.give_back(lesson.ticket for lesson in series.ticket_holders())
    series.pool.retired += series.state_rows
    ledger.output.forgotten.append(series.name)
    _forget(ledger, series)


def _forget(ledger: Ledger, series: Series) -> None:
    """With no policy, it sends the batch's later events to `find_series`."""
    ledger.departed.append(ledger.known.pop(series.name))
    series.policy = None


def _reset(series: Series) -> None:
    """Waiting forecasts are still judged by their published bounds, but a new calibrator cannot use their tickets.

    Settled times stay remembered, so that resending the events that did the harm does not teach them again.
    """
    pool = series.pool
    for holder in list(series.ticket_holders()):
        pool.tickets.free.append(holder.ticket)
        holder.ticket = NO_TICKET
    series.held = None
    series.stop_watching()
    series.vitals.start_afresh()
    pool.retired += series.state_rows
    for track in series.tracks:
        track.state_row = pool.states.take_filled(0.0)
