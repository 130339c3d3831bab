"""Passes the health topic on to the webhook, at least once and in each series' order.

It has a thread and a consumer group of its own, and Kafka is its queue: a receiver can hold up nothing but this.
"""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from functools import partial
from typing import Any, Final, NoReturn

import msgspec
from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError
from prometheus_client import CollectorRegistry

from eci_stream.audit.tasks import briefly, cancel, in_thread, until
from eci_stream.engine.published import HealthChange
from eci_stream.errors import EciError
from eci_stream.kafka.failures import explain, remedy_for
from eci_stream.kafka.options import connection_options
from eci_stream.kafka.raw import forbid_topic_creation
from eci_stream.settings import Settings
from eci_stream.stream.webhook_receiver import Receiver, WebhookMetrics

log = logging.getLogger(__name__)

# A new webhook is spared a month of old changes, yet misses none from before it has first stored its place.
_LOOK_BACK_SECONDS: Final = 3600
_COMMIT_SECONDS: Final = 1
_RETRY_SECONDS: Final = 5
_TOPIC_SECONDS: Final = 30
_STOP_SECONDS: Final = 2
_FOR_EVER_MS: Final = 2**31 - 1


@contextmanager
def run_webhook(settings: Settings, registry: CollectorRegistry, stop: threading.Event) -> Iterator[None]:
    """Delivers until `stop` is set."""
    thread = threading.Thread(target=_run, args=(settings, WebhookMetrics(registry), stop), name="webhook", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(_STOP_SECONDS)


class _Loop(asyncio.SelectorEventLoop):
    async def getaddrinfo(self, *arguments: Any, **options: Any) -> Any:
        """Python waits at exit for the usual threads, and so for a name server that is silent."""
        return await in_thread(partial(socket.getaddrinfo, *arguments, **options))


def _run(settings: Settings, metrics: WebhookMetrics, stop: threading.Event) -> None:
    began = time.time()
    while not stop.is_set():
        try:
            with asyncio.Runner(loop_factory=_Loop) as runner:
                runner.run(until(stop, _connect_and_deliver(settings, metrics, began - _LOOK_BACK_SECONDS)))
        except (Exception, asyncio.CancelledError) as error:  # aiokafka lets its own cancellations escape
            metrics.failures.inc()
            known = explain(error, settings, "the webhook") if remedy_for(error) else error
            log.warning("The webhook starts again. %s", known if isinstance(known, EciError) else type(error).__name__)
            stop.wait(_RETRY_SECONDS)


async def _connect_and_deliver(settings: Settings, metrics: WebhookMetrics, earliest: float) -> None:
    assert settings.webhook_url is not None
    forbid_topic_creation()
    async with AsyncExitStack() as stack:
        receiver = Receiver(settings.webhook_url, metrics)
        stack.push_async_callback(lambda: briefly(receiver.close()))
        consumer = AIOKafkaConsumer(
            client_id="eci-webhook",
            group_id=settings.webhook_group,
            isolation_level="read_committed",
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            session_timeout_ms=10_000,
            heartbeat_interval_ms=2_000,
            max_poll_interval_ms=_FOR_EVER_MS,
            **connection_options(settings),
        )
        stack.push_async_callback(lambda: briefly(consumer.stop()))
        await consumer.start()
        await _wait_for_topic(consumer, settings.topics.health)
        relay = _Relay(consumer, receiver, settings.webhook_states, earliest)
        stack.push_async_callback(lambda: briefly(relay.on_partitions_revoked(())))
        consumer.subscribe([settings.topics.health], listener=relay)
        await relay.watch()


async def _wait_for_topic(consumer: AIOKafkaConsumer, topic: str) -> None:
    deadline = time.monotonic() + _TOPIC_SECONDS
    while topic not in await consumer.topics():
        if time.monotonic() > deadline:
            raise EciError(f"There is no topic {topic}, which `eci worker` creates, or no access to it.")
        await asyncio.sleep(0.5)


class _Relay(ConsumerRebalanceListener):  # type: ignore[misc]
    """A task for each of this member's partitions. An offset is committed only once all before it is delivered."""

    def __init__(
        self, consumer: AIOKafkaConsumer, receiver: Receiver, states: Collection[str] | None, earliest: float
    ) -> None:
        self._consumer = consumer
        self._receiver = receiver
        self._states = states
        self._earliest_ms = int(earliest * 1000)
        self._tasks: list[asyncio.Task[Any]] = []
        self._done: dict[TopicPartition, int] = {}
        self._committed: dict[TopicPartition, int] = {}

    async def watch(self) -> NoReturn:
        while True:
            await asyncio.sleep(_COMMIT_SECONDS)
            self._consumer._coordinator.check_errors()  # aiokafka parks a member until its error is collected
            for task in self._tasks:
                if task.done() and not task.cancelled():
                    task.result()
            await self._commit()

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._tasks = [asyncio.create_task(self._follow(partition)) for partition in assigned]
        log.info("The webhook is following %d partitions of the health topic.", len(assigned))

    async def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        try:
            await cancel(self._tasks)
            await self._commit()
        finally:
            self._tasks, self._done, self._committed = [], {}, {}

    async def _commit(self) -> None:
        if self._done != self._committed:
            with suppress(CommitFailedError, IllegalStateError):  # a rebalance: the next owner repeats a few
                await self._consumer.commit(done := dict(self._done))
                self._committed = done

    async def _follow(self, partition: TopicPartition) -> NoReturn:
        consumer = self._consumer
        if await consumer.committed(partition) is None:
            end = (await consumer.end_offsets([partition]))[partition]
            first = (await consumer.offsets_for_times({partition: self._earliest_ms}))[partition]
            consumer.seek(partition, first.offset if first else end)
        while True:
            self._done[partition] = await consumer.position(partition)
            for record in (await consumer.getmany(partition, timeout_ms=1000)).get(partition, ()):
                if change := self._wanted(record):
                    await self._receiver.deliver(change, record.value)
                self._done[partition] = record.offset + 1

    def _wanted(self, record: Any) -> HealthChange | None:
        if record.value is None:
            return None
        try:
            change = msgspec.json.decode(record.value, type=HealthChange)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            change = None
        if change is None or not (change.id.isascii() and change.id.isalnum()):  # it goes in a header
            what = "The webhook passes over %s partition %d offset %d, which is no change of state that it can read."
            log.error(what, record.topic, record.partition, record.offset)
            return None
        states = self._states
        return change if states is None or change.state in states or change.previous in states else None
