"""Which broker leads each partition, and in which epoch.

A broker that has lost the lead goes on answering from a copy that lags, unless the request names an epoch.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any, Final, NamedTuple
from uuid import UUID

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient, ConnectionGroup
from kafka.admin import ConfigResourceType
from kafka.protocol.admin import DescribeConfigsRequest, DescribeConfigsResponse
from kafka.protocol.metadata import MetadataRequest, MetadataResponse

from eci_stream.kafka.failures import Remedy, remedy_for
from eci_stream.kafka.wire import Exchange

# A leader that is cut off from the others does not know that it was replaced, so they are asked now and then.
_FRESH_SECONDS: Final = 2
_RECOUNT_SECONDS: Final = 0.2


class Leader(NamedTuple):
    node: int  # negative while the partition has none
    epoch: int
    topic_id: UUID | None  # Kafka has them from 2.8


class Leaders:
    def __init__(self, client: AIOKafkaClient) -> None:
        self._client = client
        self._topics: list[str] = []
        self._known: dict[TopicPartition, Leader] = {}
        self.counts: Counter[str] = Counter()  # of each topic's partitions
        self._denied: set[str] = set()
        self._missing: set[str] = set()
        self._in_sync: dict[TopicPartition, tuple[int, int]] = {}  # how many of how many replicas, where not all
        self._least_in_sync: dict[str, int] = {}
        self._refresh: asyncio.Task[None] | None = None
        self._recount: asyncio.Task[None] | None = None
        self._asked_at = self._recounted_at = 0.0

    async def start(self, topics: Iterable[str]) -> None:
        self._topics = list(topics)
        await self._client.bootstrap()
        await self._client.set_topics(self._topics)
        await self.ask()

    async def stop(self) -> None:
        for task in filter(None, (self._refresh, self._recount)):
            task.cancel()
        await self._client.close()

    def of(self, partition: TopicPartition) -> Leader | None:
        if partition.topic in self._denied:
            raise errors.TopicAuthorizationFailedError(partition.topic)
        leader = self._known.get(partition)
        return leader if leader and leader.node >= 0 else None

    def why_unusable(self, partition: TopicPartition) -> str | None:
        """Why it would take no write, as far as the brokers have told."""
        name = f"{partition.topic}-{partition.partition}"
        if partition.topic in self._missing:
            return f"topic {partition.topic} does not exist"
        if partition in self._known and self._known[partition].node < 0:
            return f"{name} has no leader"
        in_sync, replicas = self._in_sync.get(partition, (0, 0))
        if in_sync < min(least := self._least_in_sync.get(partition.topic, 0), replicas):
            return f"{name} has {in_sync} of {replicas} replicas in sync, and min.insync.replicas is {least}"
        return None

    def forget(self, partition: TopicPartition) -> None:
        self._known.pop(partition, None)

    def refresh(self, *, now: bool) -> None:
        """Ask in the background, now or if it is due."""
        if self._refresh is not None and self._refresh.done():
            finished, self._refresh = self._refresh, None
            finished.result()
        if self._refresh is None and (now or time.monotonic() > self._asked_at + _FRESH_SECONDS):
            self._refresh = asyncio.create_task(self._survey())

    async def ask(self, node: int | None = None) -> bool:
        """Ask one broker, by default any. Returns whether it answered."""
        self._asked_at = time.monotonic()
        response = await self._metadata(self._client.get_random_node() if node is None else node, self._topics)
        if response is None:
            return False
        before, self._known, self._in_sync = self._known, {}, {}
        denied = errors.TopicAuthorizationFailedError.errno
        self._denied = {topic.name for topic in response.topics if topic.error_code == denied}
        unknown = errors.UnknownTopicOrPartitionError.errno
        self._missing = {topic.name for topic in response.topics if topic.error_code == unknown}
        self.counts = Counter({topic.name: len(topic.partitions) for topic in response.topics})
        for topic in response.topics:
            for found in topic.partitions:
                partition = TopicPartition(topic.name, found.partition_index)
                new, old = Leader(found.leader_id, found.leader_epoch, topic.topic_id), before.get(partition)
                # The broker that answered may be behind the one before. Only a new topic counts from 0 again.
                is_stale = old and old.topic_id and old.topic_id == new.topic_id and old.epoch > new.epoch
                self._known[partition] = old if old and is_stale else new
                if len(found.isr_nodes) < len(found.replica_nodes):
                    self._in_sync[partition] = (len(found.isr_nodes), len(found.replica_nodes))
        return True

    async def recount(self, topics: Iterable[str], *, always: bool) -> None:
        """Learn of partitions that these topics have gained: always, or unless that was asked a moment ago.

        It does not wait long, because the broker that is asked may be one that is down.
        """
        if self._recount is not None and self._recount.done():
            finished, self._recount = self._recount, None
            finished.result()
        if self._recount is None and (always or time.monotonic() > self._recounted_at + _RECOUNT_SECONDS):
            self._recounted_at, self._recount = time.monotonic(), asyncio.create_task(self._count(topics))
            await asyncio.wait([self._recount], timeout=_RECOUNT_SECONDS)

    async def _count(self, topics: Iterable[str]) -> None:
        node = self._client.get_random_node()
        response = await self._metadata(node, topics)
        if response and any(len(topic.partitions) != self.counts[topic.name] for topic in response.topics):
            await self.ask(node)

    async def config(self, topics: Iterable[str], key: str) -> dict[str, str] | None:
        """Its value for each topic whose settings this user may see. None if the broker did not answer."""
        resources = [
            DescribeConfigsRequest.DescribeConfigsResource(
                resource_type=ConfigResourceType.TOPIC, resource_name=name, configuration_keys=[key]
            )
            for name in topics
        ]
        request = Exchange(DescribeConfigsRequest(resources=resources), DescribeConfigsResponse, 1, 4)
        response = await self.send(self._client.get_random_node(), request)
        return {one.resource_name: c.value for one in response.results for c in one.configs} if response else None

    async def _metadata(self, node: int | None, names: Iterable[str]) -> Any:
        topics = [MetadataRequest.MetadataRequestTopic(name=name) for name in names]
        request = Exchange(MetadataRequest(topics=topics, allow_auto_topic_creation=False), MetadataResponse, 7, 12)
        return await self.send(node, request)

    async def _survey(self) -> None:
        if not await self.ask() or not self._in_sync:
            return
        least = await self.config({partition.topic for partition in self._in_sync}, "min.insync.replicas")
        if least is not None:
            self._least_in_sync = {topic: int(value) for topic, value in least.items()}

    async def send(self, node: int | None, request: Exchange, *, waits: bool = False) -> Any:
        """The response, or None if it is worth trying again."""
        # A broker answers a connection's requests in order, so waiting ones get a connection of their own.
        group = ConnectionGroup.COORDINATION if waits else ConnectionGroup.DEFAULT
        try:
            return await self._client.send(node, request, group=group)
        except errors.KafkaError as error:
            if remedy_for(error) is not Remedy.RETRY:
                raise
            return None
