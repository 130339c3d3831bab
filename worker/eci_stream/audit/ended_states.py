"""The states in which replayed histories ended, so that the replay of those after a move can go on from them."""

import sqlite3
from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, text

from eci_stream.audit.database import has_relation
from eci_stream.audit.moves import Move
from eci_stream.audit.replaying import BrokenJournal, History, JournalReplay
from eci_stream.kafka.partitioning import home_partition

_CROSSED = text("SELECT at_ms, last_history FROM eci_private.moves WHERE app = :app")


def read_crossed(connection: Connection, app: str) -> dict[int, int]:
    """By the time of each move that the audit has crossed, the last history that it ended."""
    rows = connection.execute(_CROSSED, {"app": app}) if has_relation(connection, "eci_private", "moves") else ()
    return {row.at_ms: row.last_history for row in rows}


class EndedStates:
    """They are kept on disk, since memory is to hold one partition's."""

    def __init__(self, connection: Connection, histories: Sequence[History]) -> None:
        self._crossed = read_crossed(connection, histories[0].app)
        self._histories = histories
        self._sequences: dict[int, int] = {}  # by history, that of its last entry
        self._db = sqlite3.connect("")  # a temporary file, which SQLite unlinks at once
        self._db.executescript("""
            CREATE TABLE states (history, series, state);
            CREATE INDEX names ON states (history, series);
        """)

    def close(self) -> None:
        self._db.close()

    def keep(self, history: History, replay: JournalReplay) -> None:
        """Call this once all of the history has been replayed and found right."""
        if history.id <= max(self._crossed.values(), default=0):
            self._db.executemany("INSERT INTO states VALUES (?, ?, ?)", ((history.id, *one) for one in replay.states()))
            self._sequences[history.id] = replay.sequence

    def hand_over(self, history: History, move: Move) -> tuple[set[int], Iterator[bytes]]:
        """The earlier partitions that were replayed up to the move, and their series that belong to this history."""
        if history.id <= self._crossed.get(move.at, history.id):
            raise BrokenJournal("Its journal announces a move to more partitions that is not on record.")
        sources = {number: self._source(move, number) for number in range(move.before) if move.sequences[number]}
        proved = {number for number in range(move.before) if number not in sources or sources[number] is not None}
        return proved, self._states([one for one in sources.values() if one is not None], history.partition, move.after)

    def _source(self, move: Move, partition: int) -> int | None:
        """The history that the move ended. None if retention or a gap has taken it, or it has a fault of its own."""
        earlier = (one for one in self._histories if one.partition == partition and one.id <= self._crossed[move.at])
        last = max(earlier, key=lambda one: one.id, default=None)
        if last is None or last.id not in self._sequences:
            return None
        if (end := self._sequences[last.id]) == move.sequences[partition]:
            return last.id
        if last.follows_gap:
            return None
        raise BrokenJournal(
            f"Its series were moved here after batch {move.sequences[partition]} of partition {partition}, whose "
            f"journal ends at batch {end}."
        )

    def _states(self, histories: list[int], partition: int, partitions: int) -> Iterator[bytes]:
        for history in histories:
            for row, name in self._db.execute("SELECT rowid, series FROM states WHERE history = ?", [history]):
                if home_partition(name, partitions) == partition:
                    yield self._db.execute("SELECT state FROM states WHERE rowid = ?", [row]).fetchone()[0]
