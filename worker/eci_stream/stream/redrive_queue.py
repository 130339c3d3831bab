"""The events of one redrive, put in time order on disk: a day with no time zone can be millions of them."""

import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any, Final, NamedTuple, TypeAlias

import orjson

from eci_stream.stream.redrivable import Redrivable

# A rejection's partition and offset in the rejected topic, and the event's place among those that it holds.
RejectionId: TypeAlias = tuple[int, int, int]

_EVENTS_PER_LOT: Final = 10_000
_BYTES_PER_LOT: Final = 8 << 20


class Queued(NamedTuple):
    rejection: RejectionId
    kind: int
    home: int
    source: dict[str, Any]


class RedriveQueue:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")  # a temporary file, which SQLite unlinks at once
        self._db.executescript("""
            CREATE TABLE sent (partition, offset, place, PRIMARY KEY (partition, offset, place)) WITHOUT ROWID;
            CREATE TABLE events (known_at, kind, partition, offset, place, home, origin, source);
            CREATE INDEX events_by_origin ON events (origin);
        """)

    def close(self) -> None:
        self._db.close()

    def note_sent(self, ids: Iterable[RejectionId]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO sent VALUES (?, ?, ?)", ids)

    def add(self, rejection: RejectionId, event: Redrivable) -> bool:
        """False if an earlier redrive has sent it."""
        if self._db.execute("SELECT 1 FROM sent WHERE (partition, offset, place) = (?, ?, ?)", rejection).fetchone():
            return False
        row = (event.known_at, event.kind, *rejection, event.home, _origin(event.source), orjson.dumps(event.source))
        self._db.execute("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
        return True

    def holds(self, source: dict[str, Any]) -> bool:
        return bool(self._db.execute("SELECT 1 FROM events WHERE origin = ?", [_origin(source)]).fetchone())

    def lots(self) -> Iterator[list[Queued]]:
        """As the worker merges: by time, and a label first on a tie. Each lot fits one transaction."""
        lot: list[Queued] = []
        size = 0
        for partition, offset, place, kind, home, source in self._db.execute("""
            SELECT partition, offset, place, kind, home, source FROM events
            ORDER BY known_at, kind, partition, offset, place
        """):
            lot.append(Queued((partition, offset, place), kind, home, orjson.loads(source)))
            size += len(source)
            if len(lot) >= _EVENTS_PER_LOT or size >= _BYTES_PER_LOT:
                yield lot
                lot, size = [], 0
        if lot:
            yield lot


def _origin(source: dict[str, Any]) -> str:
    return "{offset}/{index}/{partition}/{topic}".format(**source)
