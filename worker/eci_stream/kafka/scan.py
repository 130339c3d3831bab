"""Reading a stretch of one partition, once."""

import asyncio
import time
from collections.abc import AsyncGenerator
from typing import Final

from aiokafka import TopicPartition

from eci_stream.kafka.failures import KafkaUnavailable
from eci_stream.kafka.fetch import Cursor, Fetcher
from eci_stream.kafka.lineage import Expired
from eci_stream.kafka.records import Record
from eci_stream.kafka.transactions import TIMEOUT_SECONDS

_PATIENCE_SECONDS: Final = TIMEOUT_SECONDS + 30  # by then Kafka has aborted the transaction of a writer that died
_POLL_SECONDS: Final = 0.02


async def scan(
    fetcher: Fetcher, partition: TopicPartition, start: int = 0, end: int | None = None
) -> AsyncGenerator[Record, None]:
    """The committed records that Kafka still holds from `start` on.

    With an `end`, it waits for the transactions that are open before it. With none, it reads until it has caught up.
    """
    cursor, moved_at = Cursor(partition, start), time.monotonic()
    while not cursor.at_end if end is None else cursor.offset < end:
        before = cursor.offset
        try:
            await fetcher.fetch([cursor])
        except Expired:
            cursor = Cursor(partition, (await fetcher.extent(partition))[0])
        for record in cursor.records:
            if end is None or record.offset < end:
                yield record
        cursor.records.clear()
        if cursor.offset > before:
            moved_at = time.monotonic()
        elif time.monotonic() > moved_at + _PATIENCE_SECONDS:
            said = fetcher.answers.latest_trouble() or "A transaction is still open there."
            raise KafkaUnavailable(f"Cannot read partition {partition.partition} of {partition.topic}. {said}")
        elif end is not None:
            await asyncio.sleep(_POLL_SECONDS)
