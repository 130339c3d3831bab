"""Every use of a private Faust API. tests/stream/test_private_hooks.py fails when one moves.

Faust keeps the group, the assignment, the agent and the table. It does not fetch, commit or read the changelog:
its own versions lose or repeat events (docs/architecture.md), and cost over twenty times as much per event.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any, Final
from urllib.parse import quote

import faust
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError
from aiokafka.structs import OffsetAndMetadata
from faust.app.base import BootStrategy
from faust.assignor.partition_assignor import CopartitionedGroups, PartitionAssignor
from faust.tables import TableManager
from faust.tables.recovery import Recovery
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, AppT, Message
from faust.types.tuples import ConsumerMessage
from mode.utils.loops import get_event_loop

from eci_stream.kafka.answers import Answers
from eci_stream.kafka.options import connection_options
from eci_stream.settings import Settings
from eci_stream.stream.pipeline import Pipeline
from eci_stream.stream.table import STORE_URL, SeriesTable

_FOR_EVER_MS: Final = 2**31 - 1


class _Listener(driver.ConsumerRebalanceListener):
    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._thread._ensure_consumer().pause(*assigned)  # this consumer is only a member of the group
        await super().on_partitions_assigned(assigned)


class _Membership(driver.AIOKafkaConsumerThread):
    """The group member. Its thread keeps the heartbeats going during a long batch."""

    def _create_worker_consumer(self, transport: Any) -> AIOKafkaConsumer:
        settings = _ours(self.app).settings
        session_ms = int(settings.session_timeout_seconds * 1000)
        consumer = AIOKafkaConsumer(
            client_id="eci-worker",
            group_id=settings.group,
            partition_assignment_strategy=[self.app.assignor],
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            session_timeout_ms=session_ms,
            rebalance_timeout_ms=session_ms,
            request_timeout_ms=session_ms + 5000,
            heartbeat_interval_ms=min(session_ms // 4, 1000),
            max_poll_interval_ms=_FOR_EVER_MS,
            metadata_max_age_ms=10_000,  # so that a changed partition count is noticed soon
            **connection_options(settings),
        )
        _ours(self.app).answers.listen_to(consumer._client, "member")
        return consumer

    async def on_coordinator(self, method: str, *arguments: Any) -> Any:
        return await self.call_thread(getattr(self._ensure_consumer()._coordinator, method), *arguments)


class _Consumer(driver.Consumer):
    RebalanceListener = _Listener
    _thread: _Membership

    def _new_consumer_thread(self) -> _Membership:
        return _Membership(self, loop=self.loop, beacon=self.beacon)

    async def getmany(self, timeout: float) -> AsyncIterator[tuple[TP, ConsumerMessage]]:
        """One message holds the input of all partitions, so Faust's cost is per batch and not per event."""
        app = _ours(self.app)
        if await app.pipeline.fetch() and not app.rebalancing:
            tp = next(tp for tp in self._active_partitions if tp.topic == app.settings.topics.rerouted)
            value: Any = app.pipeline.offer()
            generation = app.consumer_generation_id
            yield tp, ConsumerMessage(*tp, 0, 0.0, 0, None, None, value, None, 0, 0, tp, generation_id=generation)

    async def perform_seek(self) -> None:
        """The positions come from the changelog."""

    async def verify_all_partitions_active(self) -> None:
        """Faust would report the paused partitions as stalled."""


class _Transport(driver.Transport):
    Consumer = _Consumer


class _Assignor(PartitionAssignor):
    def _get_copartitioned_groups(  # type: ignore[override]
        self, topics: set[str], cluster: Any, subscriptions: Any
    ) -> CopartitionedGroups:
        """Faust would deal out an input with another count than ours by itself, to members that do not read it."""
        ours = cluster.partitions_for_topic(_ours(self.app).settings.topics.rerouted)
        alike = {topic for topic in topics if cluster.partitions_for_topic(topic) == ours}
        return super()._get_copartitioned_groups(alike, cluster, subscriptions)


class _Recovery(Recovery):
    _restoring: asyncio.Task[None] | None = None

    async def on_rebalance(
        self, assigned: set[TP], revoked: set[TP], newly_assigned: set[TP], generation_id: int = 0
    ) -> None:
        # In the background, because no heartbeat is sent until this returns.
        self._restoring = asyncio.create_task(self._restore(generation_id))

    async def _restore(self, generation_id: int) -> None:
        if await _ours(self.app).pipeline.start():
            await self._resume_streams(generation_id)

    async def interrupt(self) -> None:
        if self._restoring is not None:
            self._restoring.cancel()
            await asyncio.wait([self._restoring])


class _Tables(TableManager):
    def __init__(self, app: faust.App, **options: Any) -> None:
        super().__init__(app, **options)
        self._recovery = _Recovery(app, self, beacon=self.beacon, loop=self.loop)

    async def on_start(self) -> None:
        """Faust's, less a second's sleep."""
        await self._update_channels()
        await self.recovery.start()


class _Fetched(faust.Schema[Any, Any]):
    def loads_value(self, app: AppT, message: Message, *, loads: Any = None, serializer: Any = None) -> Any:
        """The value is the pipeline's offer, and was never bytes."""
        return message.value


class _Inputs(faust.Topic):
    def get_topic_name(self) -> str:
        """For `faust agents`, which fails on an agent with several topics."""
        return ", ".join(self.topics)


class _Boot(BootStrategy):
    enable_kafka_producer = False  # every write goes through a partition's own transactions
    enable_web = False


class TransactionalApp(faust.App):
    """A Faust app that leaves fetching and committing to a `Pipeline`."""

    BootStrategy = _Boot
    pipeline: Pipeline

    def __init__(self, settings: Settings, answers: Answers) -> None:
        self.answers = answers
        self.settings = settings
        super().__init__(
            settings.group,
            broker=list(map(_banner_url, settings.broker_list)),
            store=STORE_URL,
            PartitionAssignor=_Assignor,
            Table=SeriesTable,
            TableManager=_Tables,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_wait_empty=False,
            key_serializer="raw",
            value_serializer="raw",
            loop=get_event_loop(),
        )

    def input_topics(self, *names: str) -> faust.Topic:
        """Topics for the agent, whose stream then yields what the pipeline has fetched from them."""
        return _Inputs(self, topics=names, schema=_Fetched(), acks=False)

    def parts(self) -> list[object]:
        """The names of the agents and tables, and the tasks, timers and services, that were declared on this app."""
        return [*self.agents, *self.tables, *self._app_tasks, *self._extra_services]

    def _new_transport(self) -> _Transport:
        return _Transport(self.conf.broker_consumer, self)

    def _create_directories(self) -> None:
        """The worker keeps no local files."""

    async def _on_partitions_revoked(self, revoked: set[TP]) -> None:
        await self.release()
        await super()._on_partitions_revoked(revoked)

    async def release(self) -> None:
        """Finish the batch or interrupt the recovery, and stop writing."""
        recovery = self.tables.recovery  # type: ignore[attr-defined]
        await recovery.interrupt()
        await self.pipeline.stop()

    async def committed(self, partitions: list[TopicPartition]) -> dict[TopicPartition, OffsetAndMetadata]:
        return dict(await self._membership.on_coordinator("fetch_committed_offsets", partitions))

    def rejoin(self) -> None:
        if not self.should_stop:
            self.add_future(self._membership.on_coordinator("request_rejoin"))

    async def membership_error(self) -> BaseException | None:
        """aiokafka parks its coordinator until someone collects the error, and Faust never does."""
        if self._crash_reason is not None:
            return self._crash_reason
        if self._membership._consumer is None or self._membership._consumer._coordinator is None:
            return None
        coordinator = self._membership._consumer._coordinator
        if coordinator._pending_exception is None and not coordinator._coordination_task.done():
            return None
        try:
            await self._membership.on_coordinator("check_errors")
        except KafkaError as error:
            return error  # type: ignore[no-any-return]
        return None

    @property
    def _membership(self) -> _Membership:
        consumer: Any = self.consumer
        membership: _Membership = consumer._thread
        return membership


def _banner_url(broker: str) -> str:
    """Faust parses it, but only shows it: our clients connect by the settings."""
    host, _, port = broker.rpartition(":")
    return f"kafka://{quote(host, safe='')}:{port}"


def _ours(app: Any) -> TransactionalApp:
    assert isinstance(app, TransactionalApp)
    return app
