"""From settled forecasts to calibration steps: which tickets learn a label, when, and under which settings."""

from msgspec.structs import astuple

from eci_stream.calibration.columns import LEARN, LEARN_SUPERSEDED, NO_TICKET
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.held_labels import HeldLabels
from eci_stream.engine.ledger import Ledger
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import CalibratorPool
from eci_stream.engine.series import Lesson, Series
from eci_stream.engine.waiting import IssuedForecast
from eci_stream.machine.marks import interpreted, native


@native
def add_lesson(ledger: Ledger, forecast: IssuedForecast, actual: float, superseded: bool) -> None:
    lesson = ledger.lessons.add()
    lesson.time, lesson.actual, lesson.superseded = forecast.time, actual, superseded
    lesson.horizon_index, lesson.ticket = forecast.horizon_index, forecast.ticket


@native
def learn(ledger: Ledger, series: Series, observed_at: int, just_came: bool) -> None:
    """Learn the ledger's lessons, which are of one label: now, or once corrections have had their time.

    The label `just_came` unless it was there before the forecast.
    """
    if not series.pool.holds_labels:
        _queue(ledger, series)
    elif ledger.lessons.size:
        _hold(ledger, series, observed_at, just_came)


@native
def release(ledger: Ledger, series: Series, now: int) -> None:
    """Learn the held labels that are due, at their latest values."""
    _take_due(ledger, series, now)
    _queue(ledger, series)


@native
def _queue(ledger: Ledger, series: Series) -> None:
    pool = series.pool
    for place in range(ledger.lessons.size):
        lesson = ledger.lessons[place]
        if (lesson.actual > 0 or not pool.is_log) and (pool.learns_every_issue or not lesson.superseded):
            op, row = LEARN_SUPERSEDED if lesson.superseded else LEARN, series.tracks[lesson.horizon_index].state_row
            pool.queue(op, row, lesson.ticket, lesson.time, lesson.actual)
        pool.tickets.free.append(lesson.ticket)  # steps run in order, so a later step of this batch may reuse it
    ledger.lessons.size = 0


@interpreted
def _hold(ledger: Ledger, series: Series, observed_at: int, just_came: bool) -> None:
    rows, ledger.lessons.size = ledger.lessons.array().tolist(), 0
    (time, actual, *_), due = rows[0], observed_at + series.pool.correction_wait_ms
    if series.held is None:
        series.held = HeldLabels()
    series.held.hold(time, due, actual, [Lesson(*row[2:]) for row in rows], just_came=just_came)


@interpreted
def _take_due(ledger: Ledger, series: Series, now: int) -> None:
    assert series.held is not None
    for time, label in series.held.release(now, ledger.most_waiting):
        ledger.lessons.add_all([(time, label.actual, *astuple(lesson)) for lesson in label.lessons])


def move_to(series: Series, pool: CalibratorPool, policy: Policy) -> None:
    """Put a series under other settings. It keeps what it has learned if its method can, and else starts afresh."""
    old, series.pool = series.pool, pool
    # A queued step may still have to read a ticket that is free again. Join rules 1 could overwrite one, and the
    # history that they wrote has to replay as it was.
    if policy.join_rules > 1:
        pool.run()
    may_carry = policy.join_rules > 1 or pool.calibration.keeps_state_of(old.calibration)
    holders = list(series.ticket_holders())
    rows: list[list[int]] = [[] for _ in series.horizons]
    for holder in holders:
        rows[holder.horizon_index].append(holder.ticket)
    tickets: dict[int, Floats] = {}  # by their old rows
    for track, ticket_rows in zip(series.tracks, rows, strict=True):
        state, waiting = old.states.matrix[track.state_row].copy(), old.tickets.matrix.take(ticket_rows, 0)
        carried = pool.kernel.carry_over(old.calibration, state, waiting) if may_carry else None
        old.retired.append(track.state_row)
        track.state_row = pool.states.take_filled(0.0 if carried is None else carried[0])
        if carried is None:
            series.held = None
            series.vitals.start_afresh()
        else:
            tickets.update(zip(ticket_rows, carried[1], strict=True))
    for holder in holders:
        old.tickets.free.append(holder.ticket)
        holder.ticket = pool.tickets.take_filled(tickets[holder.ticket]) if tickets else NO_TICKET
