"""Fetching partitions on demand.

A consumer prefetches, so it can never say "this topic had nothing more *after* I saw that event". The merge by time
needs exactly that, and needs to fetch one partition while it leaves another alone.
"""

import asyncio
import logging
import random
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Final, TypeAlias
from uuid import UUID

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer.fetcher import READ_COMMITTED
from kafka.errors import UnknownLeaderEpochError, for_code
from kafka.protocol.consumer import FetchRequest, FetchResponse, ListOffsetsRequest, ListOffsetsResponse

from eci_stream.kafka.answers import Answers
from eci_stream.kafka.batches import LONGEST_VALUE, Unpacking
from eci_stream.kafka.failures import Remedy, describe_answer, remedy_for
from eci_stream.kafka.frames import read_responses_quickly
from eci_stream.kafka.leaders import Leader, Leaders
from eci_stream.kafka.lineage import Expired, Lineage, LogChanged, Recreated, Truncated
from eci_stream.kafka.options import REQUEST_SECONDS, connection_options
from eci_stream.kafka.raw import forbid_topic_creation
from eci_stream.kafka.records import Record
from eci_stream.kafka.spans import NO_SPANS, Spans
from eci_stream.kafka.wire import Exchange
from eci_stream.settings import Settings

log = logging.getLogger(__name__)

_PARTITION_BYTES: Final = 1 << 20
_UNPACKED_BYTES: Final = 4 << 20
_RESPONSE_BYTES: Final = 64 << 20
_LEAST_RESPONSE_BYTES: Final = 16 << 10  # the broker still sends one whole record batch
_RETRY_SECONDS: Final = 0.1
_EARLIEST: Final = -2
_LATEST: Final = -1
_BY_TOPIC_ID: Final = 13  # the version from which a fetch names topics by id, in Kafka 3.1


@dataclass(eq=False)
class Cursor:
    """A place in one partition, and the committed records fetched up to it that nobody has taken yet."""

    partition: TopicPartition
    offset: int
    lineage: Lineage = field(default_factory=Lineage)
    longest_value: int = LONGEST_VALUE  # a longer one may come as `Oversized`
    records: list[Record] = field(default_factory=list)
    end: int = 0  # the last stable offset at the last fetch
    answered: bool = False  # whether the last fetch worked
    unpacking: Unpacking | None = None  # the rest of the last fetch
    missing: int = 0  # offsets that it has passed, and that compaction had emptied
    as_spans: ClassVar[bool] = False

    @property
    def at_end(self) -> bool:
        return self.answered and self.offset >= self.end and self.unpacking is None

    def unpack(self) -> None:
        unpacking, self.unpacking = self.unpacking, None
        if unpacking is not None:
            self._keep(unpacking)
            self.missing += unpacking.missing
            self.offset, self.unpacking = unpacking.offset, None if unpacking.is_done else unpacking

    def _keep(self, unpacking: Unpacking) -> None:
        self.records += unpacking.take(_UNPACKED_BYTES)


@dataclass(eq=False)
class SpanCursor(Cursor):
    """It has its records in `spans`."""

    spans: Spans = NO_SPANS
    as_spans: ClassVar[bool] = True

    def _keep(self, unpacking: Unpacking) -> None:
        self.spans = Spans.joined([self.spans, *unpacking.take_spans(_UNPACKED_BYTES)])


_Asked: TypeAlias = dict[Cursor, tuple[int, Leader]]  # at which offset, and of whom


class Fetcher:
    """Connections to the brokers, and the long poll that is open on each. The positions are in the cursors."""

    def __init__(self, settings: Settings, answers: Answers | None = None) -> None:
        forbid_topic_creation()
        read_responses_quickly()
        self._client = AIOKafkaClient(
            client_id="eci-worker", request_timeout_ms=REQUEST_SECONDS * 1000, **connection_options(settings)
        )
        self.answers = answers or Answers()
        self.answers.listen_to(self._client, "fetcher")
        self._leaders = Leaders(self._client)
        self._proven: dict[TopicPartition, Leader] = {}  # the leaders that have shown all that was acknowledged
        self._polls: dict[int, asyncio.Task[Any]] = {}
        self._response_bytes = _RESPONSE_BYTES

    async def start(self, topics: Iterable[str]) -> None:
        await self._leaders.start(topics)

    async def stop(self) -> None:
        for poll in self._polls.values():
            poll.cancel()
        await self._leaders.stop()

    async def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        await asyncio.gather(self._client.force_metadata_update(), self._leaders.ask())
        return {topic: len(self._client.cluster.partitions_for_topic(topic) or ()) for topic in topics}

    def known_count(self, topic: str) -> int:
        """Its partitions, as last heard. It is 0 while the topic is missing."""
        return self._leaders.counts[topic]

    async def recount(self, topics: Iterable[str], *, always: bool) -> None:
        await self._leaders.recount(topics, always=always)

    async def compacted(self, topics: Iterable[str]) -> set[str]:
        """Of those whose settings this user may see."""
        policies = await self._leaders.config(topics, "cleanup.policy") or {}
        return {topic for topic, policy in policies.items() if "compact" in policy}

    async def fetch(self, cursors: Sequence[Cursor]) -> None:
        """Advance each cursor by what its partition holds right now, up to a few megabytes. Raises `LogChanged`."""
        if any(cursor.unpacking for cursor in cursors):
            await asyncio.sleep(0)  # there may be no request to wait for
            for cursor in cursors:
                cursor.unpack()
            cursors = [cursor for cursor in cursors if cursor.unpacking is None]
        for cursor in cursors:
            cursor.answered = False
        requests = [self._request(node, group, 0) for node, group in self._by_leader(cursors).items()]
        for asked, response in [await requests[0]] if len(requests) == 1 else await asyncio.gather(*requests):
            await self._advance(asked, response)
        await self._back_off_unless(all(cursor.answered for cursor in cursors))

    async def wait(self, cursors: Sequence[Cursor], seconds: float) -> None:
        """Like `fetch`, but wait for data, and return as soon as one broker has some."""
        for node, group in self._by_leader(cursors).items():
            if node not in self._polls:
                self._polls[node] = asyncio.create_task(self._request(node, group, seconds))
        if self._polls:
            await asyncio.wait(self._polls.values(), return_when=asyncio.FIRST_COMPLETED)
        for node in [node for node, poll in self._polls.items() if poll.done()]:
            asked, response = self._polls.pop(node).result()
            # A poll can outlive a rebalance, and with it the cursors that it was for.
            await self._advance({cursor: asked[cursor] for cursor in cursors if cursor in asked}, response)
        await self._back_off_unless(all(cursor.answered for cursor in cursors))

    def why_unwritable(self, partitions: Iterable[TopicPartition]) -> str | None:
        return next(filter(None, map(self._leaders.why_unusable, partitions)), None)

    async def topic_id(self, partition: TopicPartition) -> UUID | None:
        while (leader := self._leader_of(partition)) is None:
            await self._back_off_unless(False)
        return leader.topic_id

    async def extent(self, partition: TopicPartition) -> tuple[int, int]:
        """The partition's first offset and its last stable one."""
        found: list[int] = []
        while len(found) < 2:
            leader, which = self._leader_of(partition), _LATEST if found else _EARLIEST
            offsets = await self._list_offsets(leader.node, {partition: leader}, which) if leader else {}
            found += offsets.values()
            await self._back_off_unless(bool(offsets))
        return found[0], found[1]

    async def stable_ends(self, partitions: Iterable[TopicPartition]) -> dict[TopicPartition, int]:
        """The last stable offsets. Leaves out the partitions that must be asked about again."""
        by_node: dict[int, dict[TopicPartition, Leader]] = defaultdict(dict)
        for partition in partitions:
            if leader := self._leader_of(partition):
                by_node[leader.node][partition] = leader
        answers = await asyncio.gather(*(self._list_offsets(node, some, _LATEST) for node, some in by_node.items()))
        return {partition: end for answer in answers for partition, end in answer.items()}

    async def _list_offsets(
        self, node: int, leaders: dict[TopicPartition, Leader], which: int
    ) -> dict[TopicPartition, int]:
        """Leaves out the partitions that must be asked about again."""
        topic_type, topics = ListOffsetsRequest.ListOffsetsTopic, defaultdict(list)
        for (name, number), leader in leaders.items():
            topics[name].append(
                topic_type.ListOffsetsPartition(
                    partition_index=number, current_leader_epoch=leader.epoch, timestamp=which
                )
            )
        request = ListOffsetsRequest(
            replica_id=-1,
            isolation_level=READ_COMMITTED,
            topics=[topic_type(name=name, partitions=partitions) for name, partitions in topics.items()],
        )
        response = await self._leaders.send(node, Exchange(request, ListOffsetsResponse, 4, 5))
        return {
            partition: answer.offset
            for topic in (response.topics if response else ())
            for answer in topic.partitions
            if self._succeeded(answer.error_code, partition := TopicPartition(topic.name, answer.partition_index))
        }

    def _leader_of(self, partition: TopicPartition) -> Leader | None:
        leader = self._leaders.of(partition)
        if leader is None and (why := self._leaders.why_unusable(partition)):
            self.answers.note(partition, f"Kafka says that {why}.")
        return leader

    def _by_leader(self, cursors: Sequence[Cursor]) -> dict[int, dict[Cursor, Leader]]:
        groups: dict[int, dict[Cursor, Leader]] = defaultdict(dict)
        for cursor in cursors:
            if leader := self._leader_of(cursor.partition):
                if cursor.lineage.is_other_topic(leader.topic_id):
                    raise Recreated(cursor.partition)
                cursor.lineage.topic_id = cursor.lineage.topic_id or leader.topic_id
                groups[leader.node][cursor] = leader
            else:
                cursor.answered = False
        return groups

    async def _request(self, node: int, leaders: dict[Cursor, Leader], seconds: float) -> tuple[_Asked, Any]:
        asked = {cursor: (cursor.offset, leader) for cursor, leader in leaders.items()}
        # A new leader hides the last acknowledged records until its followers have fetched from it. A fetch does not
        # say so, but a request for the latest offset fails for just that long (KIP-207).
        if new := {c.partition: leader for c, leader in leaders.items() if self._proven.get(c.partition) != leader}:
            self._proven |= {partition: new[partition] for partition in await self._list_offsets(node, new, _LATEST)}
        cursors = [cursor for cursor, leader in leaders.items() if self._proven.get(cursor.partition) == leader]
        if not cursors:
            return asked, None
        random.shuffle(cursors)  # only the first partition with data may exceed its size, so take turns
        topic_type, topics = FetchRequest.FetchTopic, defaultdict(list)
        for cursor in cursors:
            offset, leader = asked[cursor]
            epoch = cursor.lineage.epoch_before(offset)
            topics[cursor.partition.topic, leader.topic_id].append(
                topic_type.FetchPartition(
                    partition=cursor.partition.partition,
                    current_leader_epoch=leader.epoch,
                    fetch_offset=offset,
                    last_fetched_epoch=epoch.number if epoch else -1,  # by which the broker tells a truncation
                    partition_max_bytes=_PARTITION_BYTES,
                )
            )
        request = FetchRequest(
            max_wait_ms=int(seconds * 1000),
            min_bytes=1,
            max_bytes=self._response_bytes,
            isolation_level=READ_COMMITTED,
            topics=[topic_type(topic=name, topic_id=id_, partitions=wanted) for (name, id_), wanted in topics.items()],
        )
        have_ids = all(topic_id for _, topic_id in topics)
        exchange = Exchange(request, FetchResponse, 9, _BY_TOPIC_ID if have_ids else _BY_TOPIC_ID - 1)
        started, most = time.monotonic(), min(self._response_bytes, len(cursors) * _PARTITION_BYTES)
        response = await self._leaders.send(node, exchange, waits=seconds > 0)
        self._fit_to_link(response, most, time.monotonic() - started)
        if response and have_ids and exchange.API_VERSION < _BY_TOPIC_ID:
            # The answer went by name, so it counts only if the name still means the same topic.
            answered = await self._leaders.ask(node)
            if not answered or any(self._leaders.of(cursor.partition) != leaders[cursor] for cursor in cursors):
                return asked, None
        return asked, response

    def _fit_to_link(self, response: Any, most: int, seconds: float) -> None:
        """On a slow link, a full response would time out every time that it was asked for."""
        limit = self._response_bytes
        if response is None and seconds >= REQUEST_SECONDS:
            self._response_bytes = min(limit, max(most // 8, _LEAST_RESPONSE_BYTES))
            if self._response_bytes < limit:
                log.warning("A fetch timed out, so fetches now take at most %d KB", self._response_bytes >> 10)
        elif response and limit < _RESPONSE_BYTES and seconds < REQUEST_SECONDS / 8:
            size = sum(len(answer.records or b"") for topic in response.responses for answer in topic.partitions)
            self._response_bytes = min(max(limit, 2 * size), _RESPONSE_BYTES)

    async def _advance(self, asked: _Asked, response: Any) -> None:
        # A cursor that has moved since the request was sent is left alone.
        cursors = {cursor.partition: cursor for cursor, (offset, _) in asked.items() if cursor.offset == offset}
        for cursor in cursors.values():
            cursor.answered = False
        names = {leader.topic_id: cursor.partition.topic for cursor, (_, leader) in asked.items()}
        for topic in response.responses if response else ():
            for answer in topic.partitions:
                found = cursors.get((topic.topic or names.get(topic.topic_id), answer.partition_index))
                if found is None:
                    continue
                diverges = answer.diverging_epoch is not None and answer.diverging_epoch.end_offset >= 0
                if diverges or answer.error_code == errors.OffsetOutOfRangeError.errno:
                    raise await self._what_changed(found, answer.diverging_epoch if diverges else None)
                if self._succeeded(answer.error_code, found.partition):
                    found.answered, found.end = True, answer.last_stable_offset
                    if answer.records:
                        found.lineage.extend(answer.records, asked[found][1].epoch)
                        aborted = [(one.producer_id, one.first_offset) for one in answer.aborted_transactions or ()]
                        found.unpacking = Unpacking(
                            answer.records, aborted, found.offset, found.longest_value, as_spans=found.as_spans
                        )
                        found.unpack()

    async def _what_changed(self, cursor: Cursor, diverging: Any) -> LogChanged:
        """`diverging` is the broker's last epoch that is not after the cursor's, with its end."""
        partition, offset = cursor.partition, cursor.offset
        if diverging is not None:
            later = [epoch.since for epoch in cursor.lineage.epochs if epoch.number > diverging.epoch]
            return Truncated(partition, offset, min([diverging.end_offset, *later]))
        first, _ = await self.extent(partition)
        if cursor.lineage.is_other_topic(await self.topic_id(partition)):
            return Recreated(partition)
        return Expired(partition, offset) if offset < first else Truncated(partition, offset, None)

    async def _back_off_unless(self, succeeded: bool) -> None:
        self._leaders.refresh(now=not succeeded)
        if not succeeded:
            await asyncio.sleep(_RETRY_SECONDS)

    def _succeeded(self, code: int, partition: TopicPartition) -> bool:
        """False if it is worth trying again."""
        self.answers.note(partition, describe_answer(code, "a read of {}-{}".format(*partition)) if code else None)
        if code and remedy_for(for_code(code)()) is not Remedy.RETRY:
            raise errors.for_code(code)(partition.topic)
        if code == UnknownLeaderEpochError.errno:
            self._leaders.forget(partition)  # or a cluster restored from a backup would never reach our epoch
        return code == 0
