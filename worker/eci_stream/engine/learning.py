"""From settled forecasts to calibration steps: which tickets learn a label, when, and under which settings."""

from collections.abc import Iterable
from math import nan

import numpy as np

from eci_stream.calibration.columns import LEARN, LEARN_SUPERSEDED, NO_TICKET
from eci_stream.calibration.held_labels import HeldLabels
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import CalibratorPool, pack_step
from eci_stream.engine.series import IssuedForecast, Lesson, Series, Waiting


def previous_ticket(waiting: Waiting, horizon_index: int) -> int:
    """That of the last issue to arrive for this time and horizon."""
    for forecast in reversed(waiting.values()):
        if forecast.horizon_index == horizon_index:
            return forecast.ticket
    return NO_TICKET


def lessons_of(pool: CalibratorPool, issues: list[IssuedForecast], latest: IssuedForecast) -> list[Lesson]:
    """The tickets that learn, of one horizon's issues for a time. The others are given back."""
    learns_all = pool.learns_every_issue and latest.ticket != NO_TICKET
    lessons = []
    for forecast in issues:
        if forecast is not latest and forecast.ticket != NO_TICKET:
            if learns_all:
                lessons.append(Lesson(forecast.horizon_index, forecast.ticket, True))
            else:
                pool.tickets.free.append(forecast.ticket)
    if latest.ticket != NO_TICKET:
        lessons.append(Lesson(latest.horizon_index, latest.ticket, False))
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
        if admitted:
            op, row = LEARN_SUPERSEDED if lesson.superseded else LEARN, series.rows[lesson.horizon_index]
            pool.steps.append(pack_step(op, row, lesson.ticket, time, actual, nan, nan, nan, NO_TICKET))
        pool.tickets.free.append(lesson.ticket)  # steps run in order, so a later step of this batch may reuse it


def move_to(series: Series, pool: CalibratorPool, policy: Policy) -> None:
    """Put a series under other settings. It keeps what it has learned if its method can, and else starts afresh."""
    old, series.pool = series.pool, pool
    holders: list[list[IssuedForecast | Lesson]] = [[] for _ in series.rows]
    for holder in series.ticket_holders():
        holders[holder.horizon_index].append(holder)
    may_carry = policy.join_rules > 1 or pool.calibration.keeps_state_of(old.calibration)
    for horizon_index, row in enumerate(series.rows):
        rows = np.array([holder.ticket for holder in holders[horizon_index]], dtype=np.intp)
        state, tickets = old.states.matrix[row].copy(), old.tickets.matrix[rows]
        carried = pool.kernel.carry_over(old.calibration, state, tickets) if may_carry else None
        series.rows[horizon_index] = pool.states.take_filled(0.0 if carried is None else carried[0])
        for place, holder in enumerate(holders[horizon_index]):
            holder.ticket = NO_TICKET if carried is None else pool.tickets.take_filled(carried[1][place])
        old.tickets.free += rows.tolist()
        old.retired.append(row)
        if carried is None:
            series.held = None
