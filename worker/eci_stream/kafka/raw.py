"""Changes to aiokafka's producer and client that it has no settings for.

This uses private parts of aiokafka. tests/stream/test_private_hooks.py fails when one moves.
"""

import asyncio
from functools import partial, wraps
from typing import Any, Final

from aiokafka import AIOKafkaProducer, client, errors
from aiokafka.producer import sender
from aiokafka.protocol.metadata import MetadataRequest

_stock_send: Final = client.AIOKafkaClient.send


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
