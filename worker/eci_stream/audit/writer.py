"""Moves the outcomes, journal and rejected topics into Postgres, each record once.

The consumer group only shares out the work. Correctness rests on the offsets in Postgres, which move with the rows.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from datetime import timedelta
from functools import partial
from typing import NoReturn

import psycopg
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from kafka import KafkaAdminClient

from eci_stream.audit import failures, positions
from eci_stream.audit.crossing import Crossing
from eci_stream.audit.database import DatabaseError, describe_failure, open_database
from eci_stream.audit.erasing import erase_when_due
from eci_stream.audit.expiry import delete_overdue, drop_spent
from eci_stream.audit.extents import open_admin, read_extents, topics_of
from eci_stream.audit.health_rows import HealthFollower
from eci_stream.audit.latest_follower import LatestFollower
from eci_stream.audit.migrate import NarrowEncoding, check_encoding, upgrade
from eci_stream.audit.positions import Extent, Overtaken, Position, Source
from eci_stream.audit.reading import BatchSize, Reading
from eci_stream.audit.segments import open_when_due
from eci_stream.audit.status import AuditStatus
from eci_stream.audit.store import Slice, Store
from eci_stream.audit.tasks import briefly, cancel, in_thread, until
from eci_stream.errors import EciError
from eci_stream.kafka.failures import Remedy
from eci_stream.kafka.fetch import Fetcher
from eci_stream.kafka.membership import Membership
from eci_stream.machine.routines import load_routines
from eci_stream.settings import Settings

log = logging.getLogger(__name__)

_SURVEY_SECONDS = 5.0
_SEGMENT_SECONDS = 15.0
_SILENCE_SECONDS = 15
_REPEAT_WARNING_SECONDS = 30.0
_LONGEST_PAUSE_SECONDS = 5.0


class AuditWriter:
    def __init__(self, settings: Settings, status: AuditStatus) -> None:
        self._settings = settings
        self._status = status
        self._url = settings.require_database_url()
        self._database = open_database(self._url, settings.require_database_url)
        self._streams = topics_of(settings)
        self._extents: dict[Source, Extent] = {}
        self._offsets: dict[Source, int] = {}  # of this writer's partitions, as stored
        self._size = BatchSize()
        self._crossing = Crossing(self._database, settings.app)
        self._partitions: frozenset[int] = frozenset()
        self._followers = [
            HealthFollower(settings, self._database),
            LatestFollower(settings, self._database, self._crossing),
        ]
        self._is_starting = True
        self._warned_at = 0.0

    def run(self, stop: threading.Event, *, wait_out_refusals: bool = True) -> None:
        """Write until `stop` is set, waiting for Kafka and Postgres whenever they are away.

        A refusal needs a person. It is logged and checked again until it is dealt with, or else raised as EciError.
        """
        pause = 0.0
        try:
            while not stop.wait(pause):
                try:
                    # A new loop for each attempt, so that no task of a half-closed consumer lives on in the group.
                    asyncio.run(until(stop, self._connect_and_write()))
                except (Exception, asyncio.CancelledError) as error:  # aiokafka lets its own cancellations escape
                    remedy, sentence = failures.diagnose(error, self._settings)
                    is_unfit = self._is_starting and isinstance(error, NarrowEncoding)
                    if is_unfit or (remedy is Remedy.REFUSE and not wait_out_refusals):
                        raise EciError(sentence) from None
                    pause = 0.1 if self._status.connected else min(2 * pause + 0.1, _LONGEST_PAUSE_SECONDS)
                    self._is_starting = False
                    self._report(error)
                    self._database.dispose()
        finally:
            self._status.connected = False
            self._database.dispose()

    async def _connect_and_write(self) -> None:
        # A refusal or a lost database ends the session before it joins the group, and so disturbs no other writer.
        if self._is_starting:
            await in_thread(self._check_database)
        # One that is not on disk takes seconds to compile, which must hold up neither a transaction nor the group.
        await in_thread(partial(load_routines, "eci_stream.audit", "eci_stream.kafka.spans"))
        async with AsyncExitStack() as stack:
            admin = await in_thread(partial(open_admin, self._settings))
            stack.push_async_callback(lambda: briefly(in_thread(admin.close)))
            stored = await in_thread(partial(self._survey, admin))
            fetcher = Fetcher(self._settings)
            stack.push_async_callback(lambda: briefly(fetcher.stop()))
            await fetcher.start(self._streams)
            if truncations := await Reading(fetcher, stored, self._extents).find_truncations():
                raise positions.refuse(positions.find_gaps(stored, self._extents, truncations))
            membership = Membership(self._settings, self._settings.audit_group, fetcher.answers)
            stack.push_async_callback(lambda: briefly(membership.leave()))
            await membership.join(self._streams)
            self._partitions = frozenset()
            keep = None if (days := self._settings.retention_days) is None else timedelta(days=days)
            jobs = [
                asyncio.create_task(self._write(membership, fetcher, admin)),
                asyncio.create_task(self._watch(membership, admin)),
                asyncio.create_task(self._tend_segments(keep)),
                asyncio.create_task(
                    erase_when_due(self._settings, self._database, fetcher, self._being_stored, lambda: self._offsets)
                ),
                *(asyncio.create_task(follower.run(lambda: self._partitions)) for follower in self._followers),
            ]
            if keep is not None:
                jobs.append(asyncio.create_task(self._prune(keep)))
            stack.push_async_callback(cancel, jobs)
            await asyncio.gather(*jobs)

    async def _write(self, membership: Membership, fetcher: Fetcher, admin: KafkaAdminClient) -> NoReturn:
        """Start from the stored positions, and again whenever they or this writer's share may have changed."""
        share, pause = await membership.new_share() or set(), 0.0
        while True:
            try:
                stored = await in_thread(partial(self._survey, admin))
                starts = {source: stored[source] for source in map(self._source, share)}
                self._offsets = {source: start.next_offset for source, start in starts.items()}
                self._measure_lag()
                if await self._crossing.cross_next(fetcher, stored, self._extents, self._size, self._store):
                    continue
                # Only now, because the followers learn of a move from its crossing.
                self._partitions = frozenset(source.partition for source in starts if source.stream == "outcomes")
                share = await self._follow(Reading(fetcher, starts, self._extents), membership)
            except Overtaken:
                continue
            except DatabaseError as error:
                if failures.remedy_for(error) is not Remedy.RETRY:
                    raise
                pause = 0.1 if self._status.connected else min(2 * pause + 0.1, _LONGEST_PAUSE_SECONDS)
                self._report(error)
                await asyncio.sleep(pause)

    async def _follow(self, reading: Reading, membership: Membership) -> set[TopicPartition]:
        """Store until the group rebalances. Returns the new share."""
        store = Store(self._database, self._settings.app)  # a new one: the database may not be the one it remembers
        fetching = asyncio.create_task(reading.fetch())
        try:
            while (share := await membership.new_share()) is None:
                await fetching
                batch = reading.take(self._size.most)
                fetching = asyncio.create_task(reading.fetch())  # while this batch is written
                if batch:
                    await self._crossing.check(batch)
                    await self._store(store, batch)
                if not self._status.connected:
                    log.info("The audit writer is storing %d topic partitions in Postgres.", len(self._offsets))
                self._status.connected, self._status.waiting_for = True, None
            return share
        finally:
            await cancel([fetching])

    async def _store(self, store: Store, batch: list[Slice]) -> None:
        with self._size.trying(batch):
            await in_thread(partial(store.write, batch))
        self._offsets = self._offsets | {part.source: part.stop for part in batch}
        self._status.written += sum(len(part.records) for part in batch)
        self._measure_lag()

    async def _watch(self, membership: Membership, admin: KafkaAdminClient) -> NoReturn:
        """Notice an outage or a gap even when nothing is flowing, and show progress to Kafka's own lag tools."""
        shown: dict[TopicPartition, int] = {}
        while True:
            await asyncio.sleep(_SURVEY_SECONDS)
            try:
                await asyncio.wait_for(in_thread(self._check_database), _SILENCE_SECONDS)
            except TimeoutError:
                raise psycopg.OperationalError(f"no answer in {_SILENCE_SECONDS} s") from None
            await in_thread(partial(self._survey, admin))
            offsets = {TopicPartition(self._extents[s].topic, s.partition): at for s, at in self._offsets.items() if at}
            if offsets != shown:
                with suppress(KafkaError, OSError):
                    await asyncio.wait_for(membership.show_progress(offsets), _SURVEY_SECONDS)
                    shown = offsets

    async def _prune(self, keep: timedelta) -> NoReturn:
        from eci_stream.audit.retention import prune_step

        def step(partition: int, began: float) -> bool:
            # Under steady traffic something more has always grown old, and the next partition would never get its turn.
            ago = timedelta(seconds=time.monotonic() - began)
            return prune_step(self._database, self._settings.app, partition, keep, ago)

        while True:
            for partition in [source.partition for source in self._offsets if source.stream == "journal"]:
                failure = f"Retention is removing nothing from partition {partition}."
                await self._repeat(partial(step, partition, time.monotonic()), failure)
            await asyncio.sleep(min(max(keep.total_seconds() / 100, 1), 3600) if self._offsets else 1)

    async def _tend_segments(self, keep: timedelta | None) -> NoReturn:
        where = (self._database, self._settings.app)
        while True:
            await asyncio.sleep(_SEGMENT_SECONDS)
            await self._repeat(partial(open_when_due, *where, keep), "No new segment of the history can be opened.")
            await self._repeat(partial(drop_spent, *where), "An expired segment of the history cannot be dropped.")
            await self._repeat(partial(delete_overdue, *where), "Expired rows of the history cannot be deleted.")

    async def _repeat(self, step: Callable[[], bool], failure: str) -> None:
        """Until there is no more to do. No failure here stops the storing."""
        try:
            while await in_thread(step):
                pass
        except Exception as error:
            self._status.pruning_failures += 1
            why = describe_failure(self._url, error) if isinstance(error, DatabaseError) else str(error)
            trace = None if isinstance(error, (EciError, *DatabaseError)) else error
            log.error("%s %s", failure, why, exc_info=trace)

    def _being_stored(self) -> frozenset[int]:
        return self._partitions if self._status.connected else frozenset()

    def _check_database(self) -> None:
        with self._database.connect() as connection:
            check_encoding(connection)

    def _survey(self, admin: KafkaAdminClient) -> dict[Source, Position]:
        """Check that the audit can go on from its stored positions, and return them."""
        app = self._settings.app
        try:
            with self._database.connect() as connection:
                upgrade(connection)
                stored = positions.read(connection, app)
                self._crossing.look(connection)
        finally:  # the lag goes on rising while Postgres is away
            extents = self._extents = read_extents(admin, self._settings)
            self._measure_lag()
        if new := {source: extent for source, extent in extents.items() if source not in stored}:
            with self._database.begin() as connection:
                positions.create(connection, app, new)
                stored |= {source: at for source, at in positions.read(connection, app).items() if source in new}
        if positions.find_gaps(stored, extents, {}):
            # Kafka may have removed only what another writer has stored since.
            with self._database.connect() as connection:
                later = positions.find_gaps(positions.read(connection, app), read_extents(admin, self._settings), {})
            if later:
                raise positions.refuse(later)
        return {source: stored[source] for source in extents}

    def _measure_lag(self) -> None:
        extents = self._extents
        self._status.lag = sum(max(extents[s].end - offset, 0) for s, offset in self._offsets.items() if s in extents)

    def _source(self, tp: TopicPartition) -> Source:
        return Source(self._streams[tp.topic], tp.partition)

    def _report(self, error: BaseException) -> None:
        remedy, sentence = failures.diagnose(error, self._settings)
        waiting_for = f"an operator. {sentence}" if remedy is Remedy.REFUSE else sentence
        if waiting_for != self._status.waiting_for or time.monotonic() > self._warned_at + _REPEAT_WARNING_SECONDS:
            self._warned_at = time.monotonic()
            level = logging.WARNING if remedy in (Remedy.RETRY, Remedy.REJOIN) else logging.ERROR
            log.log(level, "The audit writer is waiting for %s", waiting_for, exc_info=None if remedy else error)
        self._status.connected, self._status.waiting_for = False, waiting_for
