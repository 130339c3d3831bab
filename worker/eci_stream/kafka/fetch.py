"""Fetching partitions on demand.

A consumer prefetches, so it can never say "this topic had nothing more *after* I saw that event". The merge by time
needs exactly that, and needs to fetch one partition while it leaves another alone.
"""

import asyncio
import random
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Final

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.consumer.fetcher import READ_COMMITTED
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest

from eci_stream.errors import EciError
from eci_stream.kafka.options import connection_options
from eci_stream.kafka.raw import Record, read_records
from eci_stream.settings import Settings

_PARTITION_BYTES: Final = 1 << 20
_RESPONSE_BYTES: Final = 64 << 20
_RETRY_SECONDS: Final = 0.1


class OffsetGone(EciError):
    """The log does not hold the offset that a cursor is at."""


@dataclass(eq=False)
class Cursor:
    """A place in one partition, and the committed records fetched up to it that nobody has taken yet."""

    partition: TopicPartition
    offset: int
    records: list[Record] = field(default_factory=list)
    end: int = 0  # the last stable offset at the last fetch
    answered: bool = False  # whether the last fetch worked

    @property
    def at_end(self) -> bool:
        return self.answered and self.offset >= self.end


class Fetcher:
    """Connections to the brokers, and the long poll that is open on each. The positions are in the cursors."""

    def __init__(self, settings: Settings) -> None:
        self._client = AIOKafkaClient(client_id="eci-worker", request_timeout_ms=15_000, **connection_options(settings))
        self._polls: dict[int, asyncio.Task[Any]] = {}

    async def start(self, topics: Iterable[str]) -> None:
        await self._client.bootstrap()
        await self._client.set_topics(list(topics))

    async def stop(self) -> None:
        for poll in self._polls.values():
            poll.cancel()
        await self._client.close()

    async def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        await self._client.force_metadata_update()
        return {topic: len(self._client.cluster.partitions_for_topic(topic) or ()) for topic in topics}

    async def fetch(self, cursors: list[Cursor]) -> None:
        """Advance each cursor by what its partition holds right now, up to a megabyte."""
        for cursor in cursors:
            cursor.answered = False
        requests = [self._request(node, group, 0) for node, group in self._by_leader(cursors).items()]
        for offsets, response in [await requests[0]] if len(requests) == 1 else await asyncio.gather(*requests):
            self._advance(offsets, response)
        await self._back_off_unless(all(cursor.answered for cursor in cursors))

    async def wait(self, cursors: list[Cursor], seconds: float) -> None:
        """Like `fetch`, but wait for data, and return as soon as one broker has some."""
        for node, group in self._by_leader(cursors).items():
            if node not in self._polls:
                self._polls[node] = asyncio.create_task(self._request(node, group, seconds))
        if self._polls:
            await asyncio.wait(self._polls.values(), return_when=asyncio.FIRST_COMPLETED)
        for node in [node for node, poll in self._polls.items() if poll.done()]:
            self._advance(*self._polls.pop(node).result())
        await self._back_off_unless(all(cursor.answered for cursor in cursors))

    async def extent(self, partition: TopicPartition) -> tuple[int, int]:
        """The partition's first offset and its last stable one."""
        found: list[int] = []
        while len(found) < 2:
            request = OffsetRequest(-1, READ_COMMITTED, [(partition.topic, [(partition.partition, len(found) - 2)])])
            response = await self._send(self._client.cluster.leader_for_partition(partition), request, 0)
            _, code, *_, offset = (
                response.topics[0][1][0] if response else (0, errors.NotLeaderForPartitionError.errno, 0)
            )
            if _succeeded(code, partition):
                found.append(offset)
            await self._back_off_unless(code == 0)
        return found[0], found[1]

    def _by_leader(self, cursors: list[Cursor]) -> dict[int, list[Cursor]]:
        groups: dict[int, list[Cursor]] = defaultdict(list)
        for cursor in cursors:
            node = self._client.cluster.leader_for_partition(cursor.partition)
            if node is None or node < 0:
                cursor.answered = False
            else:
                groups[node].append(cursor)
        return groups

    async def _request(self, node: int, cursors: list[Cursor], seconds: float) -> tuple[dict[Cursor, int], Any]:
        random.shuffle(cursors)  # only the first partition with data may exceed its size, so take turns
        offsets = {cursor: cursor.offset for cursor in cursors}
        topics = defaultdict(list)
        for cursor in cursors:
            topics[cursor.partition.topic].append((cursor.partition.partition, cursor.offset, _PARTITION_BYTES))
        request = FetchRequest(int(seconds * 1000), 1, _RESPONSE_BYTES, READ_COMMITTED, list(topics.items()))
        return offsets, await self._send(node, request, seconds)

    async def _send(self, node: int | None, request: Any, seconds: float) -> Any:
        """The response, or None if it is worth trying again."""
        if node is None or node < 0:
            return None
        # A broker answers a connection's requests in order, so waiting ones get a connection of their own.
        group = ConnectionGroup.DEFAULT if seconds == 0 else ConnectionGroup.COORDINATION
        try:
            return await self._client.send(node, request, group=group)
        except errors.KafkaError as error:
            if not error.retriable:
                raise
            return None

    def _advance(self, offsets: dict[Cursor, int], response: Any) -> None:
        # A cursor that has moved since the request was sent is left alone.
        cursors = {cursor.partition: cursor for cursor, offset in offsets.items() if cursor.offset == offset}
        for cursor in cursors.values():
            cursor.answered = False
        for topic, partitions in response.topics if response else ():
            for number, code, _, stable, *rest in partitions:
                found = cursors.get((topic, number))
                if found is None:
                    continue
                if code == errors.OffsetOutOfRangeError.errno:
                    raise OffsetGone(f"Partition {number} of {topic} does not hold offset {found.offset}")
                if _succeeded(code, found.partition):
                    found.answered, found.end = True, stable
                    if rest[-1]:
                        aborted = rest[-3] if response.API_VERSION >= 11 else rest[-2]
                        records, found.offset = read_records(found.partition, rest[-1], aborted, found.offset)
                        found.records += records

    async def _back_off_unless(self, succeeded: bool) -> None:
        if not succeeded:
            self._client.force_metadata_update()
            await asyncio.sleep(_RETRY_SECONDS)


def _succeeded(code: int, partition: TopicPartition) -> bool:
    if code == errors.TopicAuthorizationFailedError.errno:
        raise errors.TopicAuthorizationFailedError(partition.topic)
    return code == 0
