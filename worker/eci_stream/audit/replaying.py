"""Runs a history's stored journal through the engine again, from the state that retention left."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import orjson
from sqlalchemy import Connection, text

from eci_stream.audit.tracks import series_key
from eci_stream.engine.core import Engine
from eci_stream.engine.journal import Entry, decode_entry
from eci_stream.engine.output import Output
from eci_stream.engine.policy import Policy
from eci_stream.engine.snapshot import dump_series, load_series
from eci_stream.engine.stored import StateError
from eci_stream.errors import EciError

_ENTRIES_AT_ONCE = 64

_HISTORIES = text("""
    SELECT history, app, partition, h.entries, h.outcomes,
        coalesce(b.entries, 0), coalesce(b.outcomes, 0), coalesce(b.sequence, 0), b.policy,
        EXISTS (
            SELECT FROM eci_private.gaps g WHERE (g.app, g.partition) = (h.app, h.partition)
                AND g.stream <> 'rejected' AND g.accepted_at <= h.opened_at
        )
    FROM eci_private.histories h LEFT JOIN eci_private.bases b USING (history)
    WHERE app = :app ORDER BY partition, history
""")
_ENTRIES = text("""
    SELECT number, entry FROM eci_private.journal WHERE history = :history AND number > :after AND number <= :through
    ORDER BY number LIMIT :most
""")
_SOME_SERIES = "eci_private.base_series WHERE history = :history AND series_key = ANY(CAST(:keys AS bigint[]))"


@dataclass(frozen=True)
class History:
    """An unbroken run of one partition's journal entries and outcomes: how many are stored, and how many removed."""

    id: int
    app: str
    partition: int
    entries: int
    outcomes: int
    removed_entries: int
    removed_outcomes: int
    base_sequence: int
    base_policy: str | None
    follows_gap: bool


class BrokenJournal(EciError):
    """An entry is missing, out of place or unreadable."""


class UnknownStart(EciError):
    """The history begins after a gap, part of the way through the worker's journal."""


def read_histories(connection: Connection, app: str) -> list[History]:
    return [History(*row) for row in connection.execute(_HISTORIES, {"app": app})]


class JournalReplay:
    """Runs a history's journal through an engine again. It loads a series from the base only when one is named."""

    def __init__(self, connection: Connection, history: History) -> None:
        self._connection = connection
        self._history = history
        self.entries = history.removed_entries
        self.outcomes = history.removed_outcomes
        self._sequence = history.base_sequence
        self._engine = Engine(Policy.from_dict(orjson.loads(history.base_policy))) if history.base_policy else None
        self._named: set[str] = set()
        self._restarted = False

    def run(self, through: int) -> Iterator[tuple[Entry, Output]]:
        """Apply the entries up to that number."""
        while self.entries < through:
            bounds = {"history": self._history.id, "after": self.entries, "through": through, "most": _ENTRIES_AT_ONCE}
            rows: Sequence[Any] = self._connection.execute(_ENTRIES, bounds).all()
            for number, value in rows or [(None, b"")]:
                if number != self.entries + 1:
                    raise BrokenJournal(f"Journal entry {self.entries + 1} is missing.")
                try:
                    entry = decode_entry(value)
                    output = self._apply(entry)
                except StateError as error:
                    raise BrokenJournal(f"Journal entry {number} cannot be replayed. {error}") from None
                self.entries, self._sequence = number, entry.sequence
                self.outcomes += len(output.outcome_structs)
                yield entry, output

    def save_as_base(self) -> None:
        """Store the state reached, so that the entries applied are no longer needed."""
        engine, history = self._engine, self._history
        assert engine is not None
        if self._restarted:
            self._connection.execute(
                text("DELETE FROM eci_private.base_series WHERE history = :history"), {"history": history.id}
            )
        self._connection.execute(text(f"DELETE FROM {_SOME_SERIES}"), self._selecting(self._named))
        if rows := [
            {"history": history.id, "key": series_key(history.app, name), "state": dump_series(engine, name)}
            for name in engine.series
        ]:
            self._connection.execute(text("INSERT INTO eci_private.base_series VALUES (:history, :key, :state)"), rows)
        policy = orjson.dumps(engine.policy.to_dict()).decode()
        move_base(self._connection, history.id, self.entries, self.outcomes, self._sequence, policy)

    def _apply(self, entry: Entry) -> Output:
        fresh_policy = entry.policy if entry.fresh else None  # set where the worker began with no state
        if self._engine is None and fresh_policy is None and self._history.follows_gap:
            raise UnknownStart
        may_restart = fresh_policy is not None and (entry.sequence == 1 or self._engine is None)
        if entry.sequence != self._sequence + 1 and not may_restart:
            raise BrokenJournal(
                f"Journal entry {self.entries + 1} is the worker's batch {entry.sequence}, "
                f"where batch {self._sequence + 1} belongs."
            )
        if fresh_policy is not None:
            self._engine, self._restarted = Engine(fresh_policy), True
        if self._engine is None:
            raise BrokenJournal(f"Journal entry {self.entries + 1} does not start from an empty state.")
        if not self._restarted and (names := {event.series for event in entry.events} - self._named):
            self._named |= names
            for state in self._connection.scalars(text(f"SELECT state FROM {_SOME_SERIES}"), self._selecting(names)):
                load_series(self._engine, state)
        return self._engine.replay(entry)

    def _selecting(self, names: set[str]) -> dict[str, object]:
        return {"history": self._history.id, "keys": [series_key(self._history.app, name) for name in names]}


def move_base(
    connection: Connection, history: int, entries: int, outcomes: int, sequence: int = 0, policy: str | None = None
) -> None:
    connection.execute(
        text("""
            INSERT INTO eci_private.bases VALUES (:history, :entries, :outcomes, :sequence, :policy)
            ON CONFLICT (history) DO UPDATE SET (entries, outcomes, sequence, policy) =
                (excluded.entries, excluded.outcomes, excluded.sequence, excluded.policy)
        """),
        {"history": history, "entries": entries, "outcomes": outcomes, "sequence": sequence, "policy": policy},
    )
