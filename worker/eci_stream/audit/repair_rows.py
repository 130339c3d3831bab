"""The rows under `eci.repairs`, taken from journal entries as they are stored."""

from typing import Any, Final

from psycopg import Cursor

from eci_stream.engine.events import REPAIRS
from eci_stream.engine.journal import decode_entry
from eci_stream.engine.repairs import ACTIONS, note_of
from eci_stream.engine.stored import StateError
from eci_stream.instants import datetime_of

_COPY: Final = """
    COPY eci_private.repairs (
        app, history, partition, entry, place, series, action, asked_at, applied_at, asked_by, outcomes_end
    ) FROM STDIN
"""
_PART_OF_EVERY_NOTE: Final = b'\\"outcomes_end\\":'  # looking for it costs far less than decoding each entry


class RepairRows:
    """Those of one transaction."""

    def __init__(self, app: str) -> None:
        self._app = app
        self._rows: list[tuple[Any, ...]] = []

    def add(self, history: int, partition: int, number: int, value: bytes) -> None:
        if _PART_OF_EVERY_NOTE not in value:
            return
        try:
            entry = decode_entry(value)
            for place, event in enumerate(entry.events):
                if event.kind in REPAIRS:
                    note, times = note_of(event), map(datetime_of, (event.known_at, entry.now))
                    where = (self._app, history, partition, number, place)
                    self._rows.append((*where, event.series, ACTIONS[event.kind], *times, note.by, note.outcomes_end))
        except (StateError, ValueError, OverflowError):
            pass  # no worker wrote it, which `eci verify` will say

    def store(self, cursor: Cursor[Any]) -> None:
        if self._rows:
            with cursor.copy(_COPY) as copy:
                for row in self._rows:
                    copy.write_row(row)
