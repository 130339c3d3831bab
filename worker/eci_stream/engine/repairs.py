"""An operator's repairs: their events, and what each does to a series."""

from typing import Final

import msgspec

from eci_stream.calibration.columns import NO_TICKET
from eci_stream.engine.events import DELETE, ERASE, RESET, Event
from eci_stream.engine.join import Join
from eci_stream.engine.series import Series

ACTIONS: Final = {RESET: "reset", DELETE: "delete", ERASE: "erase"}


class Note(msgspec.Struct, frozen=True):
    """What the audit needs to know of a repair. It is journalled as JSON, in the event's `horizon`."""

    by: str
    outcomes_end: int = 0  # the offset at which the partition's outcomes ended when it was applied


_decode_note: Final = msgspec.json.Decoder(Note).decode


def repair_event(kind: int, series: str, asked_at: int, note: Note, origin: object = None) -> Event:
    return Event(asked_at, kind, series, asked_at, 0.0, msgspec.json.encode(note).decode(), origin=origin)


def note_of(event: Event) -> Note:
    """Raises ValueError if it has none."""
    return _decode_note(str(event.horizon))


def repair(known: dict[str, Series], event: Event, join: Join) -> None:
    """An ERASE changes nothing here. It marks the place up to which the audit erases the series' history."""
    series = known[event.series]
    if event.kind == DELETE:
        join.drop(known.pop(series.name))
    elif not (series.rows or series.early or series.scattered):  # the engine has made it for this very event
        del known[series.name]
    elif event.kind == RESET:
        _reset(series)


def _reset(series: Series) -> None:
    """Waiting forecasts are still judged by their published bounds, but a new calibrator cannot use their tickets.

    Settled times stay remembered, so that resending the events that did the harm does not teach them again.
    """
    pool = series.pool
    for holder in list(series.ticket_holders()):
        pool.tickets.free.append(holder.ticket)
        holder.ticket = NO_TICKET
    series.held = series.watch = None
    series.vitals = series.vitals.afresh()
    pool.retired += series.rows
    series.rows = [pool.states.take_filled(0.0) for _ in series.rows]
