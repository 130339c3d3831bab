"""Runs a history's stored journal through the engine again, from the state that retention left."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from dataclasses import dataclass
from typing import Any, TypeAlias

import orjson
from sqlalchemy import Connection, text

from eci_stream.audit.moves import Move, read_part, take_snapshots
from eci_stream.audit.tracks import series_key
from eci_stream.engine.core import Engine
from eci_stream.engine.journal import Entry, decode_entry
from eci_stream.engine.output import Output
from eci_stream.engine.policy import Policy
from eci_stream.engine.snapshot import dump_series, load_series
from eci_stream.engine.stored import StateError
from eci_stream.errors import EciError
from eci_stream.kafka.partitioning import home_partition

_ENTRIES_AT_ONCE = 64
_UNFINISHED = ""  # no series has this name. In a base, it stands for the start of a moved series' snapshot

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
_OTHER_SERIES = """
    SELECT state FROM eci_private.base_series
    WHERE history = :history AND series_key NOT IN (SELECT unnest(CAST(:keys AS bigint[])))
"""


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


# Gives the partitions before a move that were replayed up to it, and those of their series that came to this history.
HandOver: TypeAlias = Callable[[History, Move], tuple[Set[int], Iterable[bytes]]]


class BrokenJournal(EciError):
    """An entry is missing, out of place or unreadable."""


class UnknownStart(EciError):
    """The history begins after a gap, part of the way through the worker's journal."""


def read_histories(connection: Connection, app: str) -> list[History]:
    return [History(*row) for row in connection.execute(_HISTORIES, {"app": app})]


class JournalReplay:
    """Runs a history's journal through an engine again. It loads a series from the base only when one is named."""

    def __init__(self, connection: Connection, history: History, hand_over: HandOver | None = None) -> None:
        """After a move, a series goes on from what `hand_over` gives, or else from its snapshot in the journal."""
        self._connection = connection
        self._hand_over = hand_over
        self.trusted_series = 0  # that were taken from such snapshots
        self._move: Move | None = None
        self._proved: Set[int] = set()
        self._arriving = bytearray()
        self._history = history
        self.entries = history.removed_entries
        self.outcomes = history.removed_outcomes
        self.sequence = history.base_sequence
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
                    if not entry.events:
                        self._take_in(*read_part(value))
                except StateError as error:
                    raise BrokenJournal(f"Journal entry {number} cannot be replayed. {error}") from None
                self.entries, self.sequence = number, entry.sequence
                self.outcomes += output.outcome_count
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
        states = [(name, dump_series(engine, name)) for name in engine.series]
        states += [(_UNFINISHED, bytes(self._arriving))] if self._arriving else []
        if rows := [
            {"history": history.id, "key": series_key(history.app, name), "state": state} for name, state in states
        ]:
            self._connection.execute(text("INSERT INTO eci_private.base_series VALUES (:history, :key, :state)"), rows)
        policy = orjson.dumps(engine.policy.to_dict()).decode()
        move_base(self._connection, history.id, self.entries, self.outcomes, self.sequence, policy)

    def states(self) -> Iterator[tuple[str, bytes]]:
        """Each series' name and snapshot, as far as it has run."""
        if (engine := self._engine) is None:
            return
        if not self._restarted:
            query = text(_OTHER_SERIES).execution_options(yield_per=256)
            for state in self._connection.scalars(query, self._selecting(self._named | {_UNFINISHED})):
                load_series(engine, state)
        yield from ((name, dump_series(engine, name)) for name in engine.series)

    def _take_in(self, move: Move | None, snapshots: bytes) -> None:
        """What an entry holds of a move."""
        engine = self._engine
        assert engine is not None
        if move is not None and self._hand_over is not None:
            self._move, (self._proved, states) = move, self._hand_over(self._history, move)
            for state in states:
                load_series(engine, state)
        if self._move is not None and len(self._proved) == self._move.before:
            return
        if not self._restarted and _UNFINISHED not in self._named:
            self._named.add(_UNFINISHED)
            query = text(f"SELECT state FROM {_SOME_SERIES}")
            self._arriving += self._connection.scalar(query, self._selecting({_UNFINISHED})) or b""
        self._arriving += snapshots
        scratch = Engine(engine.policy)
        for snapshot in take_snapshots(self._arriving):
            load_series(scratch, snapshot)
            name, _ = scratch.series.popitem()
            if self._move is None or home_partition(name, self._move.before) not in self._proved:
                load_series(engine, snapshot)
                self.trusted_series += 1

    def _apply(self, entry: Entry) -> Output:
        fresh_policy = entry.policy if entry.fresh else None  # set where the worker began with no state
        if self._engine is None and fresh_policy is None and self._history.follows_gap:
            raise UnknownStart
        may_restart = fresh_policy is not None and (entry.sequence == 1 or self._engine is None)
        if entry.sequence != self.sequence + 1 and not may_restart:
            raise BrokenJournal(
                f"Journal entry {self.entries + 1} is the worker's batch {entry.sequence}, "
                f"where batch {self.sequence + 1} belongs."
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
