"""An app's topics as a command sees them: from outside the group, whether or not a worker is running."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import cached_property
from typing import Any, Final, TypeVar

from aiokafka import TopicPartition
from kafka import KafkaAdminClient
from kafka import TopicPartition as AdminPartition
from kafka.admin import OffsetSpec
from kafka.errors import UnknownTopicOrPartitionError, for_code

from eci_stream.errors import EciError
from eci_stream.kafka.failures import explain, remedy_for
from eci_stream.kafka.fetch import Fetcher
from eci_stream.kafka.groups import ask_about_groups, committed_offsets, members_of
from eci_stream.kafka.records import Record
from eci_stream.kafka.scan import scan
from eci_stream.kafka.topics import admin_client
from eci_stream.settings import Settings
from eci_stream.stream.gathering import READER
from eci_stream.stream.origins import Fence
from eci_stream.stream.progress import says_gathered

T = TypeVar("T")

_ROLES: Final = ("labels", "forecasts", "rerouted", "rejected", "changelog")
_POLL_SECONDS: Final = 0.01
_GROUP_POLL_SECONDS: Final = 0.5  # each look takes a connection
_COMMIT_SECONDS: Final = 2  # a live worker's transaction is over by then


class AppTopics:
    def __init__(self, settings: Settings, admin: KafkaAdminClient, fetcher: Fetcher) -> None:
        self.settings = settings
        self.fetcher = fetcher
        self._admin = admin
        (topic,) = admin.describe_topics([settings.topics.changelog])
        if topic["error_code"] == UnknownTopicOrPartitionError.errno:
            raise EciError(f"There is no topic {topic['name']}. Run `eci worker` first, or check --app and --brokers.")
        if topic["error_code"]:
            raise for_code(topic["error_code"])(topic["name"])
        self.partitions = len(topic["partitions"])

    def ends(self, topic: str) -> list[int]:
        """For each partition, the offset after all that is written, whether committed or not."""
        partitions = [AdminPartition(topic, number) for number in range(self._count_of(topic))]
        found = self._admin.list_partition_offsets(dict.fromkeys(partitions, OffsetSpec.LATEST))
        return [found[partition].offset for partition in partitions]

    @cached_property
    def is_gathered(self) -> bool:
        """Whether one partition reads all of the inputs, or will as soon as a worker runs."""
        topics = self.settings.topics
        if any(self._count_of(topic) != self.partitions for topic in (topics.labels, topics.forecasts)):
            return True
        return any(says_gathered(offset.metadata) for offset in self._group_offsets().values())

    def rerouted_read(self, number: int) -> int:
        """How far the workers have read that partition of the rerouted topic."""
        found = self._group_offsets().get(AdminPartition(self.settings.topics.rerouted, number))
        return max(int(found.offset), 0) if found else 0

    def _group_offsets(self) -> dict[AdminPartition, Any]:
        group = self.settings.group
        return ask_about_groups(self.settings, lambda admin: dict(admin.list_group_offsets(group)[group]))

    def routes(self) -> list[tuple[int, Fence]]:
        """For each home, the partition that its orders are sent to, and their fence."""
        labels, forecasts = self.ends(self.settings.topics.labels), self.ends(self.settings.topics.forecasts)
        if self.is_gathered or not len(labels) == len(forecasts) == self.partitions:
            return [(READER, (tuple(labels), tuple(forecasts)))] * self.partitions
        return list(enumerate(zip(labels, forecasts, strict=True)))

    async def read(self, topic: str, number: int, start: int = 0) -> AsyncIterator[Record]:
        """All that is committed by now. A dead worker's open transaction hides nothing of it, so is not waited out."""
        partition, end = TopicPartition(topic, number), self.ends(topic)[number]
        deadline = time.monotonic() + _COMMIT_SECONDS
        while (await self.fetcher.extent(partition))[1] < end and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_SECONDS)
        async for record in scan(self.fetcher, partition, start):
            yield record

    def has_workers(self) -> bool:
        return bool(ask_about_groups(self.settings, lambda admin: members_of(admin, self.settings.group)))

    async def wait_for_workers(self, ends: Mapping[tuple[str, int], int], seconds: float) -> set[tuple[str, int]]:
        """The topics' partitions that are not read up to these offsets, after so long or once no worker is running."""
        group, deadline = self.settings.group, time.monotonic() + seconds
        while True:
            members, offsets = ask_about_groups(
                self.settings, lambda admin: (members_of(admin, group), committed_offsets(admin, group))
            )
            behind = {place for place, end in ends.items() if offsets.get(AdminPartition(*place), 0) < end}
            if not behind or not members or time.monotonic() >= deadline:
                return behind
            await asyncio.sleep(_GROUP_POLL_SECONDS)

    async def wait_for_orders(self, ends: Mapping[tuple[str, int], int], seconds: float) -> set[int]:
        """The homes that may not have applied the orders that end there."""
        deadline, rerouted = time.monotonic() + seconds, self.settings.topics.rerouted
        behind = await self.wait_for_workers(ends, seconds)
        if self.is_gathered and behind:
            return set(range(self.partitions))
        if self.is_gathered and ends:
            passed_on = {(rerouted, number): end for number, end in enumerate(self.ends(rerouted))}
            behind = await self.wait_for_workers(passed_on, deadline - time.monotonic())
        return {number for _, number in behind}

    def _count_of(self, name: str) -> int:
        if name not in (self.settings.topics.labels, self.settings.topics.forecasts):
            return self.partitions
        (topic,) = self._admin.describe_topics([name])
        if topic["error_code"]:
            raise for_code(topic["error_code"])(name)
        return len(topic["partitions"])


def with_topics(settings: Settings, work: Callable[[AppTopics], Awaitable[T]]) -> T:
    """Connect, do the work and close. Kafka's failures come out as sentences."""

    async def run(admin: KafkaAdminClient) -> T:
        fetcher = Fetcher(settings)
        try:
            topics = AppTopics(settings, admin, fetcher)
            await fetcher.start(getattr(settings.topics, role) for role in _ROLES)
            return await work(topics)
        finally:
            await fetcher.stop()

    with admin_client(settings) as admin:
        try:
            return asyncio.run(run(admin))
        except (Exception, asyncio.CancelledError) as error:
            if isinstance(error, (EciError, BrokenPipeError)) or not remedy_for(error):
                raise
            raise explain(error, settings) from None
