"""Keeps `eci.latest` current: it starts from the worker's state, and then follows the intervals and their outcomes."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Final

from aiokafka import TopicPartition
from kafka import KafkaAdminClient
from sqlalchemy import Engine, text
from sqlalchemy.exc import DBAPIError

from eci_stream.audit import positions, waiting
from eci_stream.audit.crossing import Crossing
from eci_stream.audit.database import cause, driver, release_locks_if_frozen
from eci_stream.audit.extents import read_extents_of
from eci_stream.audit.following import Follower
from eci_stream.audit.pairs import without_pairs
from eci_stream.audit.positions import Extent, Overtaken, Source
from eci_stream.audit.seeding import Seed, drop_outdated, read_seed
from eci_stream.audit.store import BAD_DATA, Slice
from eci_stream.audit.tasks import in_thread
from eci_stream.audit.tracks import Tracks
from eci_stream.kafka.fetch import Fetcher
from eci_stream.settings import Settings

log = logging.getLogger(__name__)

_ROWS_AT_ONCE: Final = 20_000
_STATE: Final = text("SELECT changelog_id FROM eci_private.tallies WHERE (app, partition) = (:app, :partition)")
_OPEN: Final = text("""
    INSERT INTO eci_private.tallies (app, partition, changelog_id) VALUES (:app, :partition, :changelog_id)
    ON CONFLICT (app, partition) DO UPDATE SET changelog_id = excluded.changelog_id RETURNING tally
""")
_LOCK: Final = text("""
    SELECT partition, tally FROM eci_private.tallies
    WHERE app = :app AND partition = ANY(:partitions) AND changelog_id IS NOT NULL ORDER BY partition FOR UPDATE
""")


class LatestFollower(Follower):
    view = "eci.latest"

    def __init__(self, settings: Settings, database: Engine, crossing: Crossing) -> None:
        topics = settings.topics
        super().__init__(settings, database, {"intervals": topics.intervals, "endings": topics.outcomes})
        self._changelog = topics.changelog
        self._changelog_id = ""
        self._crossing = crossing
        self._tracks = Tracks(database, settings.app)

    def _all_topics(self) -> Collection[str]:
        return [*self._topics.values(), self._changelog]

    async def _is_outdated(self, fetcher: Fetcher) -> bool:
        """A worker that has lost its state publishes no outcome for what was waiting."""
        return await self._read_changelog_id(fetcher, len(self._crossing.crossed)) != self._changelog_id

    async def _prepare(self, fetcher: Fetcher, admin: KafkaAdminClient, partition: int, *, is_lost: bool) -> None:
        async def end_of(where: TopicPartition) -> int:
            extents = await in_thread(partial(read_extents_of, admin, {where.topic: ""}))
            return extents[Source("", where.partition)].end

        self._tracks = Tracks(self._database, self._app)  # the database may not be the one that it remembers
        self._changelog_id = await self._read_changelog_id(fetcher, await in_thread(self._count_moves))
        if is_lost or await in_thread(partial(self._stored_changelog_id, partition)) != self._changelog_id:
            extents = await self._read_extents(admin)
            seed = await read_seed(self._settings, fetcher, partition, end_of)
            await in_thread(partial(self._replace, partition, seed, extents))
            log.info("eci.latest starts partition %d from %d waiting forecasts.", partition, len(seed.issues))

    async def _read_changelog_id(self, fetcher: Fetcher, moves: int) -> str:
        """With its partition count and the moves so far, since a move takes what waits to other partitions.

        The count alone would miss a move to partitions that had been added by hand.
        """
        topic_id = await fetcher.topic_id(TopicPartition(self._changelog, 0))
        return f"{topic_id}/{fetcher.known_count(self._changelog)}/{moves}"

    def _count_moves(self) -> int:
        """Later ones are noticed by the writer: when it meets one, and in each survey."""
        with self._database.connect() as connection:
            return len(self._crossing.look(connection))

    def _stored_changelog_id(self, partition: int) -> str | None:
        with self._database.connect() as connection:
            stored: str | None = connection.scalar(_STATE, {"app": self._app, "partition": partition})
        return stored

    def _replace(self, partition: int, seed: Seed, extents: Mapping[Source, Extent]) -> None:
        with self._database.begin() as connection:
            release_locks_if_frozen(connection)
            values = {"app": self._app, "partition": partition, "changelog_id": self._changelog_id}
            drop_outdated(connection, self._app, self._changelog_id)
            tally = connection.execute(_OPEN, values).scalar_one()
            for table in ("waiting", "unmatched"):
                connection.execute(text(f"DELETE FROM eci_private.{table} WHERE tally = :tally"), {"tally": tally})
            placed = list(enumerate(seed.issues, -len(seed.issues)))  # before any offset
            for start in range(0, len(placed), _ROWS_AT_ONCE):
                waiting.insert(driver(connection).cursor(), self._tracks, tally, placed[start : start + _ROWS_AT_ONCE])
            for stream, offset in (("endings", seed.outcomes_from), ("intervals", seed.intervals_from)):
                source = Source(stream, partition)
                positions.move_to(connection, self._app, source, extents[source], offset)

    def _store(self, batch: Sequence[Slice]) -> None:
        try:
            self._commit(batch, checks_all=False)
        except (DBAPIError, *BAD_DATA) as error:
            if not isinstance(cause(error), BAD_DATA):
                raise
            self._commit(batch, checks_all=True)

    def _commit(self, batch: Sequence[Slice], *, checks_all: bool) -> None:
        tracks = self._tracks  # a call that outlives its session must not share the next one's
        partitions = list({part.source.partition for part in batch})
        with self._transaction() as connection:
            tallies = connection.execute(_LOCK, {"app": self._app, "partitions": partitions}).all()
            if len(tallies) < len(partitions):
                raise Overtaken
            self._advance(connection, batch)
            cursor = driver(connection).cursor()
            for partition, tally in tallies:
                added, ended = (_part_of(batch, Source(stream, partition)) for stream in ("intervals", "endings"))
                unpaired = zip((added, ended), without_pairs(added.records, ended.records), strict=True)
                parts = [replace(part, records=records) for part, records in unpaired]
                waiting.apply(cursor, tally, *(waiting.read(tracks, part, checks_all=checks_all) for part in parts))


def _part_of(batch: Sequence[Slice], source: Source) -> Slice:
    return next((part for part in batch if part.source == source), Slice(source, "", "", 0, 0))
