"""An operator's repairs: their events. What each does to a series is in housekeeping.py."""

from typing import Final

import msgspec

from eci_stream.engine.events import DELETE, ERASE, RESET, Event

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
