"""Moves the outcomes, journal and rejected topics into Postgres, each record once.

The consumer group only shares out the work. Correctness rests on the offsets in Postgres, which move with the rows.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Collection
from contextlib import AsyncExitStack, suppress
from datetime import timedelta
from functools import partial
from typing import NoReturn

import aiokafka.errors
import kafka.errors
import psycopg
from aiokafka import ConsumerRebalanceListener, TopicPartition
from kafka import KafkaAdminClient

from eci_stream.audit import positions
from eci_stream.audit.database import DatabaseError, describe_failure, open_database
from eci_stream.audit.extents import MissingTopic, open_admin, read_extents, topics_of
from eci_stream.audit.migrate import upgrade
from eci_stream.audit.positions import Extent, Overtaken, Source
from eci_stream.audit.status import AuditStatus
from eci_stream.audit.store import Slice, Store
from eci_stream.audit.tasks import briefly, cancel, in_thread, until
from eci_stream.errors import EciError
from eci_stream.kafka.options import connection_options
from eci_stream.kafka.raw import RawConsumer, Record
from eci_stream.settings import Settings

log = logging.getLogger(__name__)

_CONSUMER_OPTIONS = {
    "enable_auto_commit": False,
    "auto_offset_reset": "none",
    # The broker holds a fetch until it is large or old, so batches build up at no cost here.
    "fetch_min_bytes": 4 << 20,
    "fetch_max_wait_ms": 400,
    "fetch_max_bytes": 16 << 20,
    "max_partition_fetch_bytes": 4 << 20,
    "session_timeout_ms": 10_000,
    "heartbeat_interval_ms": 2_000,
    "rebalance_timeout_ms": 15_000,
}
_SURVEY_SECONDS = 5.0
_SILENCE_SECONDS = 15
_REPEAT_WARNING_SECONDS = 30.0
_LONGEST_PAUSE_SECONDS = 5.0
_Fetched = dict[TopicPartition, tuple[list[Record], int]]  # the records, and the offset after them
_KafkaError = (aiokafka.errors.KafkaError, kafka.errors.KafkaError, OSError)


class AuditWriter:
    def __init__(self, settings: Settings, status: AuditStatus) -> None:
        self._settings = settings
        self._status = status
        self._url = settings.require_database_url()
        self._database = open_database(self._url)
        self._streams = topics_of(settings)
        self._extents: dict[Source, Extent] = {}
        self._offsets: dict[Source, int] = {}  # of this writer's partitions, as stored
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
                    if isinstance(error, EciError) and not wait_out_refusals:
                        raise
                    pause = 0.1 if self._status.connected else min(2 * pause + 0.1, _LONGEST_PAUSE_SECONDS)
                    self._report(error)
        finally:
            self._status.connected = False
            self._database.dispose()

    async def _connect_and_write(self) -> None:
        # A refusal or a lost database ends the session before it joins the group, and so disturbs no other writer.
        async with AsyncExitStack() as stack:
            admin = await in_thread(partial(open_admin, self._settings))
            stack.push_async_callback(lambda: briefly(in_thread(admin.close)))
            await in_thread(partial(self._survey, admin))
            consumer = RawConsumer(
                **connection_options(self._settings), group_id=self._settings.audit_group, **_CONSUMER_OPTIONS
            )
            stack.push_async_callback(lambda: briefly(consumer.stop()))
            listener = _HoldAssigned(consumer)
            consumer.subscribe(list(self._streams), listener=listener)
            await consumer.start()
            jobs = [
                asyncio.create_task(self._write(consumer, listener, admin)),
                asyncio.create_task(self._watch(consumer, admin)),
            ]
            if self._settings.retention_days is not None:
                jobs.append(asyncio.create_task(self._prune(timedelta(days=self._settings.retention_days))))
            stack.push_async_callback(cancel, jobs)
            await asyncio.gather(*jobs)

    async def _write(self, consumer: RawConsumer, listener: "_HoldAssigned", admin: KafkaAdminClient) -> NoReturn:
        store = Store(self._database, self._settings.app)
        fetching = asyncio.create_task(_fetch(consumer))
        try:
            while True:
                fetched = await fetching
                if listener.must_seek:
                    listener.must_seek, fetched = False, {}
                    store = Store(self._database, self._settings.app)  # the database may not be the one it remembers
                    stored = await in_thread(partial(self._survey, admin))
                    if not listener.must_seek:
                        self._seek(consumer, stored)
                fetching = asyncio.create_task(_fetch(consumer))  # while this batch is written
                try:
                    await self._store(store, fetched)
                except Overtaken:
                    listener.must_seek = True
        finally:
            await cancel([fetching])

    async def _store(self, store: Store, fetched: _Fetched) -> None:
        batch = []
        for tp, (records, stop) in fetched.items():
            source = self._source(tp)
            if stop > (start := self._offsets.get(source, stop)):
                batch.append(Slice(source, tp.topic, self._extents[source].topic_id, start, stop, records))
        if batch:
            await in_thread(partial(store.write, batch))
            self._offsets = self._offsets | {part.source: part.stop for part in batch}
            self._status.written += sum(len(part.records) for part in batch)
            self._measure_lag()

    def _seek(self, consumer: RawConsumer, stored: dict[Source, int]) -> None:
        assigned = consumer.assignment()
        for tp in assigned:
            consumer.seek(tp, stored[self._source(tp)])
        consumer.resume(*assigned)
        self._offsets = {source: stored[source] for source in map(self._source, assigned)}
        self._measure_lag()
        if not self._status.connected:
            log.info("The audit writer is storing %d topic partitions in Postgres.", len(assigned))
        self._status.connected, self._status.waiting_for = True, None

    async def _watch(self, consumer: RawConsumer, admin: KafkaAdminClient) -> NoReturn:
        """Notice an outage or a gap even when nothing is flowing, and show progress to Kafka's own lag tools."""
        published: dict[TopicPartition, int] = {}
        while True:
            await asyncio.sleep(_SURVEY_SECONDS)
            try:
                await asyncio.wait_for(in_thread(self._ping), _SILENCE_SECONDS)
            except TimeoutError:
                raise psycopg.OperationalError(f"no answer in {_SILENCE_SECONDS} s") from None
            await in_thread(partial(self._survey, admin))
            offsets = {tp: at for tp in consumer.assignment() if (at := self._offsets.get(self._source(tp)))}
            if offsets and offsets != published:
                with suppress(*_KafkaError):
                    await asyncio.wait_for(consumer.commit(offsets), _SURVEY_SECONDS)
                    published = offsets

    async def _prune(self, keep: timedelta) -> NoReturn:
        from eci_stream.audit.retention import prune_step

        while True:
            for partition in [source.partition for source in self._offsets if source.stream == "journal"]:
                try:
                    while await in_thread(partial(prune_step, self._database, self._settings.app, partition, keep)):
                        pass
                except EciError as error:
                    log.error("Retention is removing nothing from partition %d. %s", partition, error)
            await asyncio.sleep(min(max(keep.total_seconds() / 100, 1), 3600) if self._offsets else 1)

    def _ping(self) -> None:
        with self._database.connect() as connection:
            connection.exec_driver_sql("SELECT")

    def _survey(self, admin: KafkaAdminClient) -> dict[Source, int]:
        """Check that the audit can go on from its stored offsets, and return them."""
        app = self._settings.app
        try:
            with self._database.connect() as connection:
                upgrade(connection)
                stored = positions.read(connection, app)
        finally:  # the lag goes on rising while Postgres is away
            extents = self._extents = read_extents(admin, self._settings)
            self._measure_lag()
        if new := {source: extent for source, extent in extents.items() if source not in stored}:
            with self._database.begin() as connection:
                positions.create(connection, app, new)
        if positions.find_gaps(stored, extents):
            # Kafka may have removed only what another writer has stored since.
            with self._database.connect() as connection:
                later = positions.find_gaps(positions.read(connection, app), read_extents(admin, self._settings))
            if later:
                raise positions.refuse(later)
        return {source: stored[source][1] if source in stored else 0 for source in extents}

    def _measure_lag(self) -> None:
        extents = self._extents
        self._status.lag = sum(max(extents[s].end - offset, 0) for s, offset in self._offsets.items() if s in extents)

    def _source(self, tp: TopicPartition) -> Source:
        return Source(self._streams[tp.topic], tp.partition)

    def _report(self, error: BaseException) -> None:
        level, expected = logging.WARNING, True
        if isinstance(error, DatabaseError):
            waiting_for = describe_failure(self._url, error)
            self._database.dispose()
        elif isinstance(error, MissingTopic):
            waiting_for = f"topic {error}, which `eci worker` creates"
        elif isinstance(error, (*_KafkaError, asyncio.CancelledError)):
            waiting_for = f"Kafka at {self._settings.brokers}: {str(error) or type(error).__name__}"
        elif isinstance(error, EciError):
            level, waiting_for = logging.ERROR, f"an operator. {error}"
        else:
            level, expected, waiting_for = logging.ERROR, False, f"a retry after {type(error).__name__}"
        if waiting_for != self._status.waiting_for or time.monotonic() > self._warned_at + _REPEAT_WARNING_SECONDS:
            self._warned_at = time.monotonic()
            log.log(level, "The audit writer is waiting for %s", waiting_for, exc_info=None if expected else error)
        self._status.connected, self._status.waiting_for = False, waiting_for


async def _fetch(consumer: RawConsumer) -> _Fetched:
    records = await consumer.getmany(timeout_ms=500)
    # The position passes transaction markers too. Stopping short of them would look like a loss once Kafka's
    # retention had emptied the partition.
    return {tp: (records.get(tp, []), await consumer.position(tp)) for tp in sorted(consumer.assignment())}


class _HoldAssigned(ConsumerRebalanceListener):  # type: ignore[misc]
    """Keeps new partitions still until their offsets have been read from Postgres."""

    def __init__(self, consumer: RawConsumer) -> None:
        self._consumer = consumer
        self.must_seek = False

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        pass

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self.must_seek = True
        self._consumer.pause(*assigned)
        for tp in assigned:
            self._consumer.seek(tp, 0)  # any position, so that the consumer looks for none of its own
