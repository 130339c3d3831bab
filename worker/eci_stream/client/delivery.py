"""Takes records to the brokers in whole batches, from a thread of its own.

aiokafka packs and checksums a batch in compiled code, where kafka-python takes far longer over each record than all
the rest of `eci feed` does.
"""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Coroutine
from contextlib import suppress
from threading import Thread, current_thread
from time import monotonic
from typing import Any, Final, TypeAlias

from aiokafka import AIOKafkaProducer
from aiokafka.errors import MessageSizeTooLargeError
from aiokafka.producer.message_accumulator import BatchBuilder

from eci_stream.client.connection import missing_topic
from eci_stream.errors import EciError
from eci_stream.kafka.answers import Answers
from eci_stream.kafka.failures import Remedy, explain, remedy_for
from eci_stream.kafka.options import REQUEST_SECONDS, connection_options
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.raw import abandon, wait_for_leaders
from eci_stream.settings import Settings

Record: TypeAlias = tuple[str, str, bytes, int]  # topic, series, value, timestamp

_BATCH_BYTES: Final = 256 * 1024
_LINGER_SECONDS: Final = 0.005
_CONNECTING_SECONDS: Final = 10
_DELIVERY_SECONDS: Final = 120  # aiokafka itself would try for ever
_BACKOFF_SECONDS: Final = 0.1
_PARTING_SECONDS: Final = 1

# Failures are raised as sentences, so Python need not print the library's own words as a last resort.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


class Delivery:
    """The records of `queue` reach their series' partition once and in order, unless a failure is raised."""

    def __init__(self, settings: Settings) -> None:
        self.queue: deque[Record] = deque()
        self._settings, self._answers = settings, Answers()
        self._producer: Any = None
        self._batch_bytes = _BATCH_BYTES
        self._failures: deque[Exception] = deque(maxlen=1)
        self._turn, self._is_due = asyncio.Lock(), False
        self._loop = asyncio.new_event_loop()
        self._thread = Thread(target=self._loop.run_forever, name="eci-delivery", daemon=True)
        self._thread.start()
        try:
            self._wait_for(self._in_turn("connect"))
            self.check()
        except BaseException:
            self.close()
            raise

    def start(self) -> None:
        """Has what is queued sent soon, in the background."""
        if not self._is_due:
            self._is_due = True
            asyncio.run_coroutine_threadsafe(self._after_lingering(), self._loop)

    def finish(self) -> None:
        """Waits until the brokers have answered for all that was queued."""
        if not self.is_closed:
            self._wait_for(self._in_turn("publish"))

    def check(self) -> None:
        """Raises a failure, once. What is queued after it goes out on new connections."""
        if self._failures:
            raise self._failures.pop()

    @property
    def is_closed(self) -> bool:
        return not self._thread.is_alive()  # as it also is in a forked child

    def close(self) -> None:
        """What is still queued gets a second, and no failure is raised."""
        if current_thread() is self._thread:  # The garbage collector runs in any thread.
            Thread(target=self.close).start()
        elif not self.is_closed:
            self._wait_for(self._stop())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def _wait_for(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _after_lingering(self) -> None:
        await asyncio.sleep(_LINGER_SECONDS)
        await self._in_turn("publish")

    async def _in_turn(self, doing: str) -> None:
        async with self._turn:
            self._is_due = False
            records = [self.queue.popleft() for _ in range(len(self.queue))]
            try:
                if doing == "connect":
                    await self._connect(_CONNECTING_SECONDS)
                while records:
                    if self._producer is None:
                        await self._connect(_DELIVERY_SECONDS)
                    if records := await self._send(records):
                        self._batch_bytes //= 2
                        await self._disconnect()
            except Exception as error:
                if not self._failures:
                    self._failures.append(self._retold(error, doing))
                await self._disconnect()  # Its sequence numbers may have a gap now.

    async def _connect(self, patience: float) -> None:
        self._producer = AIOKafkaProducer(
            client_id="eci-publisher",
            enable_idempotence=True,
            max_batch_size=self._batch_bytes,
            request_timeout_ms=2 * REQUEST_SECONDS * 1000,
            **connection_options(self._settings),
        )
        wait_for_leaders(self._producer, _DELIVERY_SECONDS)
        self._answers.listen_to(self._producer.client, "publisher")
        async with asyncio.timeout(patience):
            while True:
                try:
                    await self._producer.start()
                    return
                except Exception as error:
                    if remedy_for(error) is not Remedy.RETRY:
                        raise
                await asyncio.sleep(_BACKOFF_SECONDS)

    async def _send(self, records: list[Record]) -> list[Record]:
        """Gives back the records from any batch on that was too large for its topic."""
        counts = {topic: await self._partition_count(topic) for topic in {record[0] for record in records}}
        by_partition: dict[tuple[str, int], list[Record]] = defaultdict(list)
        for record in records:
            by_partition[record[0], home_partition(record[1], counts[record[0]])].append(record)
        sends = [self._send_to(*partition, own) for partition, own in by_partition.items()]
        unsent: list[Record] = []
        for outcome in await asyncio.gather(*sends, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
            unsent += outcome
        return unsent

    async def _partition_count(self, topic: str) -> int:
        """aiokafka is never asked about a topic that it does not know, since a stock broker would then create it."""
        client, started = self._producer.client, monotonic()
        while not (partitions := client.cluster.partitions_for_topic(topic)):
            is_missing = await client.force_metadata_update() and not client.cluster.partitions_for_topic(topic)
            if is_missing and monotonic() > started + _CONNECTING_SECONDS:  # A new topic takes a moment to show.
                raise missing_topic(self._settings, topic)
            if monotonic() > started + _DELIVERY_SECONDS:
                raise TimeoutError
            await asyncio.sleep(0 if client.cluster.partitions_for_topic(topic) else _BACKOFF_SECONDS)
        return len(partitions)

    async def _send_to(self, topic: str, partition: int, records: list[Record]) -> list[Record]:
        while records:
            batch = self._producer.create_batch()
            count = _fill(batch, records)
            await self._partition_count(topic)
            try:
                async with asyncio.timeout(_DELIVERY_SECONDS):
                    await (await self._producer.send_batch(batch, topic, partition=partition))
            except MessageSizeTooLargeError:
                if count == 1:
                    raise
                break
            records = records[count:]
        return records

    def _retold(self, error: Exception, doing: str) -> Exception:
        if isinstance(error, EciError):
            return EciError(f"Could not {doing}. {error}")
        if remedy_for(error) is None:
            return error
        if isinstance(error, TimeoutError) and (trouble := self._answers.latest_trouble()):
            return EciError(f"Could not {doing}. Gave up waiting for Kafka at {self._settings.brokers}. {trouble}")
        return EciError(f"Could not {doing}. {explain(error, self._settings)}")

    async def _disconnect(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            await abandon(producer)

    async def _stop(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._in_turn("publish"), _PARTING_SECONDS)
        self.queue.clear()
        await self._disconnect()
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=_BACKOFF_SECONDS)


def _fill(batch: BatchBuilder, records: list[Record]) -> int:
    """With as many as fit. An empty batch takes a record of any size."""
    append = batch.append
    for _, series, value, timestamp in records:
        if append(timestamp=timestamp, key=series.encode(), value=value) is None:
            break
    return int(batch.record_count())
