"""Writing records and source offsets in one transaction."""

import asyncio
from collections.abc import Mapping
from typing import Any, Final

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.errors import KafkaError, NodeNotReadyError
from aiokafka.protocol.transaction import EndTxnRequest, TxnOffsetCommitRequest
from aiokafka.structs import OffsetAndMetadata

from eci_stream.kafka.answers import Answers
from eci_stream.kafka.frames import write_records_quickly
from eci_stream.kafka.options import REQUEST_SECONDS, connection_options
from eci_stream.kafka.outbox import Outbox
from eci_stream.kafka.raw import abandon, shorten_transaction_backoff
from eci_stream.settings import Settings

# After this the broker aborts the transaction, so that a worker which hangs cannot hold readers up for longer.
TIMEOUT_SECONDS: Final = 60


class WritesLost(KafkaError):  # type: ignore[misc]
    """A topic was recreated or truncated under its writer. The next restore finds out what is left."""


class RequestAdrift(KafkaError):  # type: ignore[misc]
    """A request went unanswered, so a copy of it may yet arrive. Only a new epoch makes the brokers refuse that."""


class Transactions:
    """The producer that holds one transactional id, and so alone may write for one partition."""

    def __init__(self, settings: Settings, transactional_id: str, answers: Answers) -> None:
        shorten_transaction_backoff(0.002)
        write_records_quickly()
        self.has_request_adrift = False  # if so, it may finish its transaction and must begin no other
        self._group = settings.group
        self._ends: dict[TopicPartition, int] = {}  # the offset after the last record sent to each partition
        self._producer = AIOKafkaProducer(
            client_id="eci-worker",
            transactional_id=transactional_id,
            transaction_timeout_ms=TIMEOUT_SECONDS * 1000,
            request_timeout_ms=REQUEST_SECONDS * 1000,
            retry_backoff_ms=20,
            **connection_options(settings),
        )
        answers.listen_to(self._producer.client, transactional_id)
        self._watch_for_requests_adrift()

    def _watch_for_requests_adrift(self) -> None:
        """All of an epoch's transactions look alike to a broker, so a late commit would end the next one half done.

        Kafka mends that with a newer protocol (KIP-890), which aiokafka lacks. Late records are known by their numbers.
        """
        send = self._producer.client.send

        async def watching(node: int, request: Any, **options: Any) -> Any:
            try:
                return await send(node, request, **options)
            except Exception as error:
                was_sent = not isinstance(error, NodeNotReadyError)
                self.has_request_adrift |= was_sent and isinstance(request, EndTxnRequest | TxnOffsetCommitRequest)
                raise

        self._producer.client.send = watching

    async def fence(self) -> None:
        """Take the id over: its last holder can write no more, and its open transaction is settled."""
        async with asyncio.timeout(TIMEOUT_SECONDS):
            await self._producer.start()

    async def await_partitions(self, topic: str, count: int) -> None:
        """It can write to a partition that was just added only once it has heard of it."""
        async with asyncio.timeout(TIMEOUT_SECONDS):
            while len(await self._producer.partitions_for(topic)) < count:
                await self._producer.client.force_metadata_update()

    async def close(self) -> None:
        await abandon(self._producer)

    async def commit(
        self, records: Mapping[TopicPartition, Outbox], offsets: Mapping[TopicPartition, OffsetAndMetadata]
    ) -> dict[TopicPartition, int]:
        """Commit all or raise. Returns the offset after the last record in each partition."""
        if self.has_request_adrift:
            raise RequestAdrift
        producer = self._producer
        async with asyncio.timeout(TIMEOUT_SECONDS):
            await producer.begin_transaction()
            async with asyncio.TaskGroup() as group:
                sends = {
                    partition: group.create_task(self._send(partition, outbox)) for partition, outbox in records.items()
                }
            ends = {partition: send.result() for partition, send in sends.items()}  # raises if one was cancelled
            # Not beside the sends: while the coordinator adds the offsets, the broker makes them back off.
            if offsets:
                await producer.send_offsets_to_transaction(dict(offsets), self._group)
            await producer.commit_transaction()
        return ends

    async def _send(self, partition: TopicPartition, outbox: Outbox) -> int:
        """Wait for every batch, because aiokafka commits a transaction even if one of its sends failed."""
        end = 0
        for batch in outbox.batches:
            sent = await self._producer.send_batch(batch, partition.topic, partition=partition.partition)
            offset = (await sent).offset
            if 0 <= offset < self._ends.get(partition, 0):
                # A changelog that took this batch would hold the latest positions, and not the state behind them.
                raise WritesLost(f"Topic {partition.topic} has lost records that this worker wrote")
            end = self._ends[partition] = offset + batch.record_count()
        return end
