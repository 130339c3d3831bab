"""Writing records and source offsets in one transaction."""

import asyncio
from collections.abc import Iterable, Mapping
from typing import Any, Final, TypeAlias

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.structs import OffsetAndMetadata

from eci_stream.kafka.options import aiokafka_options
from eci_stream.kafka.raw import abandon, pack, shorten_transaction_backoff
from eci_stream.kafka.topics import LARGEST_BATCH_BYTES
from eci_stream.settings import Settings

Records: TypeAlias = Mapping[TopicPartition, Iterable[tuple[bytes, bytes | None]]]

# After this the broker aborts the transaction, so that a worker which hangs cannot hold readers up for longer.
TIMEOUT_SECONDS: Final = 60


class Transactions:
    def __init__(self, settings: Settings, transactional_id: str) -> None:
        shorten_transaction_backoff(0.002)
        self._group = settings.group
        self._producer = AIOKafkaProducer(
            client_id="eci-worker",
            transactional_id=transactional_id,
            transaction_timeout_ms=TIMEOUT_SECONDS * 1000,
            request_timeout_ms=15_000,
            retry_backoff_ms=20,
            max_batch_size=LARGEST_BATCH_BYTES,
            **aiokafka_options(settings),
        )

    async def fence(self) -> None:
        """Take the id over: its last holder can write no more, and its open transaction is settled."""
        await self._producer.start()

    async def close(self) -> None:
        await abandon(self._producer)

    async def commit(
        self, records: Records, offsets: Mapping[TopicPartition, OffsetAndMetadata], timestamp: int
    ) -> dict[TopicPartition, int]:
        """Commit all or raise. Returns the offset after the last record in each partition."""
        producer = self._producer
        async with asyncio.timeout(TIMEOUT_SECONDS):
            await producer.begin_transaction()
            async with asyncio.TaskGroup() as group:
                sends = {
                    partition: group.create_task(self._send(partition, pairs, timestamp))
                    for partition, pairs in records.items()
                }
            ends = {partition: send.result() for partition, send in sends.items()}  # raises if one was cancelled
            # Not beside the sends: while the coordinator adds the offsets, the broker makes them back off.
            if offsets:
                await producer.send_offsets_to_transaction(dict(offsets), self._group)
            await producer.commit_transaction()
        return ends

    async def _send(
        self, partition: TopicPartition, pairs: Iterable[tuple[bytes, bytes | None]], timestamp: int
    ) -> int:
        """Wait for every batch, because aiokafka commits a transaction even if one of its sends failed."""
        end = 0
        previous: Any = None
        for batch in pack(self._producer, pairs, timestamp):
            count = batch.record_count()
            if previous is not None:
                await previous
            previous = await self._producer.send_batch(batch, partition.topic, partition=partition.partition)
        if previous is not None:
            end = (await previous).offset + count
        return end
