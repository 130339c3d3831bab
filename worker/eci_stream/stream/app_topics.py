"""An app's topics as a command sees them: from outside the group, whether or not a worker is running."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, Final, TypeVar

from aiokafka import TopicPartition
from aiokafka.structs import OffsetAndMetadata
from kafka import KafkaAdminClient
from kafka import TopicPartition as AdminPartition
from kafka.admin import OffsetSpec
from kafka.errors import KafkaError, UnknownTopicOrPartitionError, for_code

from eci_stream.engine.checkpoint import unfinished_move
from eci_stream.errors import EciError
from eci_stream.kafka.compacted import keep_latest
from eci_stream.kafka.failures import explain, remedy_for
from eci_stream.kafka.fetch import Fetcher
from eci_stream.kafka.groups import Member, ask_about_groups, committed_offsets, members_of
from eci_stream.kafka.records import Record
from eci_stream.kafka.scan import scan
from eci_stream.kafka.topics import add_partitions, admin_client
from eci_stream.kafka.transactions import TIMEOUT_SECONDS
from eci_stream.settings import Settings
from eci_stream.stream.gathering import READER
from eci_stream.stream.origins import Fence
from eci_stream.stream.progress import moving_to, says_gathered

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
        self._counts: dict[str, int] = {}
        (topic,) = admin.describe_topics([settings.topics.changelog])
        if topic["error_code"] == UnknownTopicOrPartitionError.errno:
            raise EciError(f"There is no topic {topic['name']}. Run `eci worker` first, or check --app and --brokers.")
        if topic["error_code"]:
            raise for_code(topic["error_code"])(topic["name"])
        self.partitions = len(topic["partitions"])

    def ends(self, topic: str) -> list[int]:
        """For each partition, the offset after all that is written, whether committed or not."""
        partitions = [AdminPartition(topic, number) for number in range(self.count_of(topic))]
        found = self._admin.list_partition_offsets(dict.fromkeys(partitions, OffsetSpec.LATEST))
        return [found[partition].offset for partition in partitions]

    @cached_property
    def is_gathered(self) -> bool:
        """Whether one partition reads all of the inputs, or will as soon as a worker runs."""
        topics = self.settings.topics
        if any(self.count_of(topic) != self.partitions for topic in (topics.labels, topics.forecasts)):
            return True
        return any(says_gathered(offset.metadata) for offset in self._group_offsets().values())

    async def settled_ends(self, topic: str) -> list[int]:
        """The ends, once no transaction is open before them."""
        async with asyncio.timeout(2 * TIMEOUT_SECONDS):
            for number, end in enumerate(self.ends(topic)):
                while (await self.fetcher.extent(TopicPartition(topic, number)))[1] < end:
                    await asyncio.sleep(_POLL_SECONDS)
        return self.ends(topic)

    async def committed(self, partitions: list[TopicPartition]) -> dict[TopicPartition, OffsetAndMetadata]:
        found = {TopicPartition(*place): at for place, at in self._group_offsets().items() if at.offset >= 0}
        return {one: OffsetAndMetadata(found[one].offset, found[one].metadata) for one in partitions if one in found}

    def _note(self) -> str | None:
        found = self._group_offsets().get(AdminPartition(self.settings.topics.rerouted, 0))
        return found.metadata if found else None

    async def await_end_of_move(self) -> None:
        """The group coordinator shows a transaction's offsets a moment after the commit."""
        async with asyncio.timeout(TIMEOUT_SECONDS):
            while moving_to(self._note()):
                await asyncio.sleep(_POLL_SECONDS)

    def refuse_if_moving(self) -> None:
        if target := moving_to(self._note()):
            raise unfinished_move(target)

    def rerouted_read(self, number: int) -> int:
        """How far the workers have read that partition of the rerouted topic."""
        found = self._group_offsets().get(AdminPartition(self.settings.topics.rerouted, number))
        return max(int(found.offset), 0) if found else 0

    def _group_offsets(self) -> dict[AdminPartition, Any]:
        group = self.settings.group
        return ask_about_groups(self.settings, lambda admin: dict(admin.list_group_offsets(group)[group]))

    def routes(self) -> list[tuple[int, Fence]]:
        """For each home, the partition that its orders are sent to, and their fence."""
        self.refuse_if_moving()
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

    async def changelog(self, number: int, wanted: Callable[[bytes], bool]) -> dict[bytes, bytes]:
        """Each key's latest value, up to the very end. That of a key that is not `wanted` is empty."""
        topic = self.settings.topics.changelog
        log: dict[bytes, bytes] = {}
        async for record in scan(self.fetcher, TopicPartition(topic, number), 0, self.ends(topic)[number]):
            keep_latest(log, [record], wanted)
        return log

    def members(self, group: str) -> list[Member]:
        return ask_about_groups(self.settings, lambda admin: members_of(admin, group))

    def has_workers(self) -> bool:
        return bool(self.members(self.settings.group))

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

    def own_counts(self) -> dict[str, int]:
        """Of the topics that the worker writes. The first release had none for health."""
        topics = self.settings.topics
        absent = {topics.health} - set(self._admin.list_topics())
        own = [name for name in vars(topics).values() if name not in (topics.labels, topics.forecasts, *absent)]
        return {name: self.count_of(name) for name in own}

    def grow(self, topic: str, count: int, *, only_try: bool = False) -> None:
        if self.count_of(topic) < count:
            add_partitions(self._admin, topic, count, only_try=only_try)

    async def await_partitions(self, topic: str, count: int) -> None:
        """Until each of them has a leader that answers."""
        async with asyncio.timeout(TIMEOUT_SECONDS):
            while True:
                with suppress(KafkaError):
                    if len(self.ends(topic)) >= count:
                        return
                await asyncio.sleep(_GROUP_POLL_SECONDS / 10)

    def count_of(self, name: str) -> int:
        (topic,) = self._admin.describe_topics([name])
        if topic["error_code"]:
            raise for_code(topic["error_code"])(name)
        # The broker that answers may not have heard of partitions that another has shown.
        count = self._counts[name] = max(self._counts.get(name, 0), len(topic["partitions"]))
        return count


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
