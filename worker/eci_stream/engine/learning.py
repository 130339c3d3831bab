"""From settled forecasts to calibration steps: which tickets learn a label, when, and under which settings."""

from collections.abc import Iterable
from math import nan
from operator import attrgetter

from eci_stream.calibration.columns import LEARN, LEARN_SUPERSEDED, NO_TICKET
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.held_labels import HeldLabels
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import CalibratorPool, pack_step
from eci_stream.engine.series import IssuedForecast, Lesson, Series, Waiting

_is_superseded = attrgetter("superseded")


def previous_ticket(waiting: Waiting, horizon_index: int) -> int:
    """That of the last issue to arrive for this time and horizon."""
    for forecast in reversed(waiting.values()):
        if forecast.horizon_index == horizon_index:
            return forecast.ticket
    return NO_TICKET


def lessons_of(pool: CalibratorPool, waiting: Waiting, latest: dict[int, IssuedForecast]) -> list[Lesson]:
    """The tickets of a time's forecasts, in the order that they learn. `latest` is each horizon's last issue."""
    lessons = []
    for forecast in waiting.values():
        last = latest[forecast.horizon_index]
        if forecast.ticket == NO_TICKET:
            continue
        if last.ticket == NO_TICKET:  # it is from before a fresh start
            pool.tickets.free.append(forecast.ticket)
        else:
            lessons.append(Lesson(forecast.horizon_index, forecast.ticket, last is not forecast))
    if pool.learns_every_issue:
        lessons.sort(key=_is_superseded, reverse=True)
    return lessons


def learn(
    series: Series, time: int, actual: float, observed_at: int, lessons: list[Lesson], *, just_came: bool
) -> None:
    """Now, or once corrections have had their time. The label `just_came` unless it was there before the forecast."""
    if not series.pool.correction_wait_ms:
        _queue(series, time, actual, lessons)
    elif lessons:
        if series.held is None:
            series.held = HeldLabels()
        series.held.hold(time, observed_at + series.pool.correction_wait_ms, actual, lessons, just_came=just_came)


def release(series: Series, now: int, most_held: int) -> None:
    """Learn the held labels that are due, at their latest values."""
    assert series.held is not None
    for time, label in series.held.release(now, most_held):
        _queue(series, time, label.actual, label.lessons)


def _queue(series: Series, time: int, actual: float, lessons: Iterable[Lesson]) -> None:
    pool = series.pool
    admitted = pool.calibration.admits(actual)
    for lesson in lessons:
        if admitted and (pool.learns_every_issue or not lesson.superseded):
            op, row = LEARN_SUPERSEDED if lesson.superseded else LEARN, series.rows[lesson.horizon_index]
            pool.steps.append(pack_step(op, row, lesson.ticket, time, actual, nan, nan, nan, NO_TICKET))
        pool.tickets.free.append(lesson.ticket)  # steps run in order, so a later step of this batch may reuse it


def move_to(series: Series, pool: CalibratorPool, policy: Policy) -> None:
    """Put a series under other settings. It keeps what it has learned if its method can, and else starts afresh."""
    old, series.pool = series.pool, pool
    # A queued step may still have to read a ticket that is free again. Join rules 1 could overwrite one, and the
    # history that they wrote has to replay as it was.
    if policy.join_rules > 1:
        pool.run()
    may_carry = policy.join_rules > 1 or pool.calibration.keeps_state_of(old.calibration)
    holders = list(series.ticket_holders())
    rows: list[list[int]] = [[] for _ in series.rows]
    for holder in holders:
        rows[holder.horizon_index].append(holder.ticket)
    tickets: dict[int, Floats] = {}  # by their old rows
    for horizon_index, (row, ticket_rows) in enumerate(zip(series.rows, rows, strict=True)):
        state, waiting = old.states.matrix[row].copy(), old.tickets.matrix.take(ticket_rows, 0)
        carried = pool.kernel.carry_over(old.calibration, state, waiting) if may_carry else None
        series.rows[horizon_index] = pool.states.take_filled(0.0 if carried is None else carried[0])
        old.retired.append(row)
        if carried is None:
            series.held, series.vitals = None, series.vitals.afresh()
        else:
            tickets.update(zip(ticket_rows, carried[1], strict=True))
    for holder in holders:
        old.tickets.free.append(holder.ticket)
        holder.ticket = pool.tickets.take_filled(tickets[holder.ticket]) if tickets else NO_TICKET
