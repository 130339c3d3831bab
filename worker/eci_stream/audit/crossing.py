"""Takes the audit across a move to more partitions.

A series' rows are in the order of their histories and numbers, and a late label is compared with the rows before it.
So all that was published before the move is stored first. Then all histories end at once, and new ones begin.
"""

import logging
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Final

from aiokafka import TopicPartition
from sqlalchemy import Connection, Engine, text

from eci_stream.audit import positions
from eci_stream.audit.database import release_locks_if_frozen
from eci_stream.audit.ended_states import read_crossed
from eci_stream.audit.moves import Move, announced_in
from eci_stream.audit.positions import Extent, Overtaken, Position, Source
from eci_stream.audit.reading import BatchSize, Reading
from eci_stream.audit.store import Slice, Store
from eci_stream.audit.tasks import in_thread
from eci_stream.kafka.fetch import Fetcher
from eci_stream.kafka.scan import scan

log = logging.getLogger(__name__)

_WITH_NO_ENTRY: Final = text("""
    SELECT partition FROM eci_private.histories WHERE app = :app AND closed_at IS NULL AND entries = 0
""")
_RECORD: Final = text("""
    INSERT INTO eci_private.moves
    SELECT :app, :at, :before, :after, max(history) FROM eci_private.histories WHERE app = :app ON CONFLICT DO NOTHING
""")


class Crossing:
    """Each writer reads every partition up to the move. The stored positions keep two from storing a record twice."""

    def __init__(self, database: Engine, app: str) -> None:
        self._database = database
        self._app = app
        self._met: list[Move] = []
        self.crossed: Collection[int] = ()  # the times of the moves that any writer had crossed, at the last look

    def look(self, connection: Connection) -> Collection[int]:
        self.crossed = crossed = read_crossed(connection, self._app).keys()
        return crossed

    async def cross_next(
        self,
        fetcher: Fetcher,
        stored: Mapping[Source, Position],
        extents: Mapping[Source, Extent],
        size: BatchSize,
        write: Callable[[Store, list[Slice]], Awaitable[None]],
    ) -> bool:
        """Whether there was a move to cross. If so, the positions have changed."""
        moves = await in_thread(partial(self._uncrossed, self._met + await self._announced(fetcher, stored, extents)))
        if not moves:
            return False
        move = min(moves, key=lambda one: one.after)
        log.info("The audit is storing what came before the move from %d to %d partitions.", move.before, move.after)
        stops = {
            source: min(end, extents[source].end)  # a topic may have been cut short since
            for stream, ends in (("outcomes", move.outcomes_ends), ("journal", move.journal_ends))
            for partition, end in enumerate(ends)
            if (source := Source(stream, partition)) in extents
        }
        store = Store(self._database, self._app)
        for partition in range(move.before):
            starts = {source: stored[source] for source in stops if source.partition == partition}
            reached = {source: start.next_offset for source, start in starts.items()}
            reading = Reading(fetcher, starts, extents)
            while any(offset < stops[source] for source, offset in reached.items()):
                await reading.fetch()
                if batch := [_cut(p, stops[p.source]) for p in reading.take(size.most) if p.start < stops[p.source]]:
                    await write(store, batch)
                    reached |= {part.source: part.stop for part in batch}
        await in_thread(partial(self.begin_histories, move))
        return True

    async def check(self, batch: Sequence[Slice]) -> None:
        """Raises `Overtaken` if it announces a move that is still to be crossed: this writer was running during it."""
        entries = (record.value for part in batch if part.source.stream == "journal" for record in part.records)
        if moves := list(filter(None, map(announced_in, entries))):
            self._met = await in_thread(partial(self._uncrossed, moves))
            if self._met:
                raise Overtaken

    async def _announced(
        self, fetcher: Fetcher, stored: Mapping[Source, Position], extents: Mapping[Source, Extent]
    ) -> list[Move]:
        """The journal of a partition that a move has added begins with its announcement."""
        found = []
        for partition in await in_thread(self._with_no_entry):
            source = Source("journal", partition)
            if source in extents and (start := stored[source].next_offset) < extents[source].end:
                async with aclosing(scan(fetcher, TopicPartition(extents[source].topic, partition), start)) as records:
                    first = await anext(records, None)
                if first is not None and (move := announced_in(first.value)):
                    found.append(move)
        return found

    def _with_no_entry(self) -> list[int]:
        with self._database.connect() as connection:
            return list(connection.scalars(_WITH_NO_ENTRY, {"app": self._app}))

    def _uncrossed(self, moves: Iterable[Move]) -> list[Move]:
        with self._database.connect() as connection:
            crossed = self.look(connection)
        return [move for move in moves if move.at not in crossed]

    def begin_histories(self, move: Move) -> None:
        """Once all before the move is stored."""
        with self._database.begin() as connection:
            release_locks_if_frozen(connection)
            values = {"app": self._app, "at": move.at, "before": move.before, "after": move.after}
            if connection.execute(_RECORD, values).rowcount:  # or another writer has
                positions.begin_histories(connection, self._app)


def _cut(part: Slice, stop: int) -> Slice:
    return replace(part, stop=min(part.stop, stop), records=part.records[: part.records.count_before(stop)])
