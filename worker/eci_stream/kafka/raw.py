"""Reading and writing records without aiokafka's per-record Python, which costs more than the whole join.

This uses private parts of aiokafka. tests/stream/test_private_hooks.py fails when one moves.
"""

import asyncio
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Final, Protocol

import msgspec
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, client
from aiokafka.consumer.fetcher import READ_COMMITTED, FetchResult, PartitionRecords
from aiokafka.errors import CorruptRecordException
from aiokafka.producer import sender
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.memory_records import MemoryRecords

_BATCH_BYTES: Final = 400_000  # within Kafka's default max.message.bytes
_NO_HEADERS: Final[list[Any]] = []
_encode_into: Final = msgspec.json.Encoder().encode_into


class Record(Protocol):
    """A Kafka record as it was fetched."""

    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


class RawConsumer(AIOKafkaConsumer):  # type: ignore[misc]
    """A `read_committed` consumer whose `getmany` returns `Record`s, in whole record batches."""

    def __init__(self, *topics: str, **options: Any) -> None:
        super().__init__(*topics, **(options | {"isolation_level": "read_committed"}))
        forbid_topic_creation()

    async def start(self) -> None:
        await super().start()
        self._fetcher._records = _Fetches()


class _Fetches(dict[Any, Any]):
    """The fetcher's buffer. It turns each result into ours as it arrives, so no other consumer is affected."""

    def __setitem__(self, partition: Any, result: Any) -> None:
        if type(result) is FetchResult:
            result.getall = _Unpacker(result)
        super().__setitem__(partition, result)


class _Unpacker:
    """Stands in for `FetchResult.getall`."""

    def __init__(self, result: Any) -> None:
        self._result = result

    def __call__(self, max_records: int | None = None) -> list[Record]:
        result = self._result
        if not result.has_more() or not result.check_assignment(result._topic_partition):
            return []
        records = _unpack(result._partition_records)
        result._update_position()
        result._partition_records = None
        del result.getall
        return records


def read_records(partition: Any, data: bytes | None, aborted: Any, offset: int) -> tuple[list[Record], int]:
    """The committed records of one partition's fetch response from `offset` on, and the offset to fetch next."""
    fetched = PartitionRecords(partition, MemoryRecords(data or b""), aborted, offset, None, None, True, READ_COMMITTED)
    fetched._records_iterator = None  # its reference cycle would keep the bytes until a collection
    return _unpack(fetched), fetched.next_fetch_offset


def _unpack(fetched: Any) -> list[Record]:
    records: list[Record] = []
    while fetched._records.has_next():
        batch = fetched._records.next_batch()
        if fetched._check_crcs and not batch.validate_crc():
            raise CorruptRecordException(f"Invalid CRC in {fetched._tp}")
        if _holds_data(batch, fetched):
            start = fetched.next_fetch_offset
            records += batch if batch.base_offset >= start else (r for r in batch if r.offset >= start)
        fetched.next_fetch_offset = batch.next_offset
    return records


def _holds_data(batch: Any, fetched: Any) -> bool:
    """False for transaction markers and aborted records."""
    if fetched._isolation_level != READ_COMMITTED or not batch.is_transactional:
        return not batch.is_control_batch
    fetched._consume_aborted_up_to(batch.base_offset)
    if batch.is_control_batch:
        # Compaction leaves markers with no record in them, on which aiokafka itself fails.
        if any(ControlRecord.parse(marker.key) == ABORT_MARKER for marker in batch):
            fetched._aborted_producers.discard(batch.producer_id)
        return False
    return batch.producer_id not in fetched._aborted_producers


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


def forbid_topic_creation() -> None:
    """aiokafka asks about topics in a way that has a stock broker create a deleted one again, with one replica."""
    client.MetadataRequest = partial(MetadataRequest, allow_auto_topic_creation=False)


async def abandon(producer: AIOKafkaProducer) -> None:
    """Close a producer without waiting for its sends, which `stop` does for as long as the broker is away."""
    producer._closed = True
    task = producer._sender.sender_task
    while task is not None and not task.done():
        task.cancel()  # the first cancellation only makes it wait for its requests
        await asyncio.wait([task], timeout=0.05)
    await producer.client.close()
