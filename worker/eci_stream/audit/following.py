"""Keeps a view of the present level with Kafka, beside the audit writer and for the same partitions.

A follower has positions of its own, so the audit's backlog does not delay it, and its own trouble never stops the
audit. What it stores can be rebuilt, so where Kafka has lost records it starts again and needs no operator.
"""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, contextmanager
from functools import partial
from typing import ClassVar, Final, NoReturn, TypeVar

from kafka import KafkaAdminClient
from sqlalchemy import Connection, Engine, text

from eci_stream.audit import failures, positions
from eci_stream.audit.database import release_locks_if_frozen, use_indexes
from eci_stream.audit.extents import open_admin, read_extents_of
from eci_stream.audit.positions import Extent, Move, Overtaken, Position, Source
from eci_stream.audit.reading import BatchSize, PacedReading
from eci_stream.audit.records import UNREADABLE, refuse_newer_format
from eci_stream.audit.store import Slice
from eci_stream.audit.tasks import briefly, cancel, in_thread
from eci_stream.kafka.failures import Remedy
from eci_stream.kafka.fetch import Fetcher
from eci_stream.kafka.lineage import LogChanged
from eci_stream.kafka.records import Record
from eci_stream.settings import Settings

log = logging.getLogger(__name__)
T = TypeVar("T")

_LEVEL_SECONDS: Final = 5.0
_REPEAT_WARNING_SECONDS: Final = 60.0
_LONGEST_PAUSE_SECONDS: Final = 5.0

_NOTE_LEVEL: Final = text("""
    UPDATE eci_private.positions SET level_at = now() WHERE (app, stream, partition) IN (
        SELECT app, stream, partition FROM eci_private.positions
        WHERE app = :app AND stream = ANY(:streams) AND partition = ANY(:partitions) FOR UPDATE SKIP LOCKED
    )
""")


class Follower(ABC):
    view: ClassVar[str]

    def __init__(self, settings: Settings, database: Engine, topics: Mapping[str, str]) -> None:
        """`topics` has the topic of each stream."""
        self._settings = settings
        self._app = settings.app
        self._database = database
        self._topics = topics
        self._size = BatchSize()
        self._changed: set[int] = set()  # partitions whose log does not go on from the stored position
        self._pause = 0.0
        self._warned: tuple[str, float] = ("", 0.0)

    async def run(self, share: Callable[[], frozenset[int]]) -> NoReturn:
        """`share` gives this writer's partitions."""
        while True:
            await asyncio.sleep(self._pause if share() else 0.1)
            try:
                if share():
                    await self._connect_and_follow(share)
            except Overtaken:
                self._pause = 0.1
            except Exception as error:
                if isinstance(error, LogChanged) and error.partition.topic in self._topics.values():
                    self._changed.add(error.partition.partition)
                self._pause = min(2 * self._pause + 0.1, _LONGEST_PAUSE_SECONDS)
                self._report(error)

    @abstractmethod
    async def _prepare(self, fetcher: Fetcher, admin: KafkaAdminClient, partition: int, *, is_lost: bool) -> None:
        """Get ready to store this partition. If it `is_lost`, give it positions to start from."""

    @abstractmethod
    def _store(self, batch: Sequence[Slice]) -> None: ...

    async def _is_outdated(self, fetcher: Fetcher) -> bool:
        """Whether `_prepare` must run again."""
        return False

    def _all_topics(self) -> Collection[str]:
        return self._topics.values()

    async def _connect_and_follow(self, share: Callable[[], frozenset[int]]) -> None:
        async with AsyncExitStack() as stack:
            fetcher = Fetcher(self._settings)
            stack.push_async_callback(lambda: briefly(fetcher.stop()))
            await fetcher.start(self._all_topics())
            partitions = share()
            reading = await self._start(fetcher, partitions)
            level_due = 0.0
            fetching = asyncio.create_task(reading.fetch())
            stack.push_async_callback(lambda: cancel([fetching]))
            while share() == partitions and not await self._is_outdated(fetcher):
                await fetching
                batch, level = reading.take(self._size.most), reading.level_partitions()
                fetching = asyncio.create_task(reading.fetch())  # while this batch is written
                if batch:
                    with self._size.trying(batch):
                        await in_thread(partial(self._store, batch))
                if level and time.monotonic() > level_due:
                    await in_thread(partial(self._note_level, level))
                    level_due = time.monotonic() + (_LEVEL_SECONDS if level == partitions else 1)
                self._pause = 0.0

    async def _start(self, fetcher: Fetcher, partitions: frozenset[int]) -> PacedReading:
        admin = await in_thread(partial(open_admin, self._settings))
        try:
            stored = await in_thread(self._read_positions)
            extents = await self._read_extents(admin)
            lost = {gap.source.partition for gap in positions.find_gaps(stored, extents, {})}
            lost |= {source.partition for source in extents.keys() - stored.keys()} | self._changed
            for partition in sorted(partitions):
                await self._prepare(fetcher, admin, partition, is_lost=partition in lost)
                self._changed.discard(partition)
        finally:
            await briefly(in_thread(admin.close))
        stored = await in_thread(self._read_positions)
        return PacedReading(fetcher, {s: stored[s] for s in extents if s.partition in partitions}, extents)

    async def _read_extents(self, admin: KafkaAdminClient) -> dict[Source, Extent]:
        return await in_thread(partial(read_extents_of, admin, {topic: s for s, topic in self._topics.items()}))

    def _read_positions(self) -> dict[Source, Position]:
        with self._database.connect() as connection:
            return positions.read(connection, self._app)

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        with self._database.begin() as connection:
            use_indexes(connection)
            release_locks_if_frozen(connection, copies=True)
            yield connection

    def _advance(self, connection: Connection, batch: Sequence[Slice]) -> None:
        moves = {p.source: Move(p.topic_id, p.start, p.stop, p.lineage.epoch_before(p.stop)) for p in batch}
        positions.advance(connection, self._app, moves)

    def _note_level(self, partitions: Collection[int]) -> None:
        with self._database.begin() as connection:
            release_locks_if_frozen(connection)
            values = {"app": self._app, "streams": list(self._topics), "partitions": list(partitions)}
            if not connection.execute(_NOTE_LEVEL, values).rowcount:  # the database may have been replaced
                raise Overtaken

    def _report(self, error: Exception) -> None:
        remedy, sentence = failures.diagnose(error, self._settings)
        if remedy is Remedy.REFUSE:
            sentence = f"an operator. {sentence} It must read {', '.join(self._all_topics())}."
        said, at = self._warned
        if sentence != said or time.monotonic() > at + _REPEAT_WARNING_SECONDS:
            self._warned = sentence, time.monotonic()
            log.warning(
                "%s is not being updated. It is waiting for %s", self.view, sentence, exc_info=None if remedy else error
            )


def readable(part: Slice, placed: Iterable[tuple[int, Record]], parse: Callable[[bytes], T]) -> dict[int, T]:
    """What `parse` takes, by place. Only the worker should write to these topics, so any other is passed over."""
    parsed = {}
    for place, record in placed:
        try:
            if record.value is not None:
                parsed[place] = parse(record.value)
        except UNREADABLE:
            refuse_newer_format(part.topic, part.source.partition, record)
    return parsed
