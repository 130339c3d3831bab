"""Writing records without aiokafka's per-record Python, which costs more than the whole join.

This uses private parts of aiokafka. tests/stream/test_private_hooks.py fails when one moves.
"""

import asyncio
from collections.abc import Iterable, Sequence
from functools import partial, wraps
from typing import Any, Final

import msgspec
from aiokafka import AIOKafkaProducer, client, errors
from aiokafka.producer import sender
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.protocol.metadata import MetadataRequest

_BATCH_BYTES: Final = 400_000  # within Kafka's default max.message.bytes
_NO_HEADERS: Final[list[Any]] = []
_encode_into: Final = msgspec.json.Encoder().encode_into
_stock_send: Final = client.AIOKafkaClient.send


class Outbox:
    """One partition's records for a transaction, packed into record batches as they are added."""

    def __init__(self, timestamp: int, records: Iterable[tuple[bytes, bytes | None]] = ()) -> None:
        self.batches: list[Any] = []  # for `send_batch`
        self._timestamp = timestamp
        for key, value in records:
            self.add(key, value)

    def add(self, key: bytes, value: bytes | None) -> None:
        if not self.batches or self.batches[-1].append(timestamp=self._timestamp, key=key, value=value) is None:
            self._start_batch().append(timestamp=self._timestamp, key=key, value=value)

    def add_json(self, events: Sequence[Any]) -> None:
        """Add one or more structs as JSON, keyed by their series."""
        timestamp, value = self._timestamp, bytearray()
        batch = self.batches[-1] if self.batches else self._start_batch()
        append, count = batch._builder.append, batch._relative_offset
        for event in events:
            _encode_into(event, value)
            if append(count, timestamp, event.series.encode(), value, _NO_HEADERS) is None:
                batch._relative_offset = count
                batch = self._start_batch()
                append, count = batch._builder.append, 0
                append(count, timestamp, event.series.encode(), value, _NO_HEADERS)
            count += 1
        batch._relative_offset = count

    def _start_batch(self) -> Any:
        """An empty batch takes a record of any size."""
        self.batches.append(BatchBuilder(_BATCH_BYTES, 0, is_transactional=1))
        return self.batches[-1]


def shorten_transaction_backoff(seconds: float) -> None:
    """A transaction that follows another at once finds it still closing, and aiokafka then sleeps for 20 ms."""
    sender.BACKOFF_OVERRIDE = seconds


def wait_for_leaders(producer: AIOKafkaProducer, seconds: float) -> None:
    """aiokafka fails a batch whose partition has had no leader for as long as one request may take."""
    producer._message_accumulator._batch_ttl = seconds


def forbid_topic_creation() -> None:
    """aiokafka asks about topics in a way that has a stock broker create a deleted one again, with one replica."""
    client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)


def mend_timeouts() -> None:
    client.AIOKafkaClient.send = _send


@wraps(_stock_send)
async def _send(kafka: Any, node_id: Any, request: Any, **options: Any) -> Any:
    """After a time-out aiokafka looks the connection up to close it, and does not expect that it is being replaced."""
    try:
        return await _stock_send(kafka, node_id, request, **options)
    except KeyError as error:
        if isinstance(error.__context__, TimeoutError):
            raise errors.RequestTimedOutError from error.__context__
        raise


async def abandon(producer: AIOKafkaProducer) -> None:
    """Close a producer without waiting for its sends, which `stop` does for as long as the broker is away."""
    producer._closed = True
    task = producer._sender.sender_task
    while task is not None and not task.done():
        task.cancel()  # the first cancellation only makes it wait for its requests
        await asyncio.wait([task], timeout=0.05)
    await producer.client.close()
