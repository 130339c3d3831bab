"""A place in a consumer group, for one who fetches and keeps positions elsewhere."""

import asyncio
from collections.abc import Awaitable, Collection, Mapping
from typing import Final

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition

from eci_stream.kafka.answers import Answers
from eci_stream.kafka.failures import KafkaUnavailable
from eci_stream.kafka.options import connection_options
from eci_stream.kafka.raw import forbid_topic_creation
from eci_stream.settings import Settings

_JOIN_SECONDS: Final = 30  # longer than a rebalance waits for a member that has died


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, settings: Settings, group: str, answers: Answers) -> None:
        forbid_topic_creation()
        self._group = group
        self._answers = answers
        self._new_share: set[TopicPartition] | None = None
        self._consumer = AIOKafkaConsumer(
            group_id=group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            session_timeout_ms=10_000,
            heartbeat_interval_ms=2_000,
            rebalance_timeout_ms=15_000,
            consumer_timeout_ms=10_000,  # how often it looks for something to fetch, and it never has any
            **connection_options(settings),
        )
        answers.listen_to(self._consumer._client, group)

    async def join(self, topics: Collection[str]) -> None:
        self._consumer.subscribe(list(topics), listener=self)
        await self._once_admitted(self._consumer.start())

    async def leave(self) -> None:
        await self._consumer.stop()

    async def new_share(self) -> set[TopicPartition] | None:
        """This member's partitions, if there was a rebalance since the last call. Calling it shows signs of life."""
        await self._once_admitted(self._consumer.getmany(timeout_ms=0))
        share, self._new_share = self._new_share, None
        return share

    async def show_progress(self, offsets: Mapping[TopicPartition, int]) -> None:
        """For Kafka's own lag tools."""
        if held := {partition: offsets[partition] for partition in self._consumer.assignment() & offsets.keys()}:
            await self._consumer.commit(held)

    async def _once_admitted(self, call: Awaitable[object]) -> None:
        try:
            async with asyncio.timeout(_JOIN_SECONDS):
                await call
        except TimeoutError:
            said = self._answers.latest_trouble() or ""
            raise KafkaUnavailable(f"Kafka to admit it to group {self._group}. {said}".strip()) from None

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        pass

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self._new_share = set(assigned)
        self._consumer.pause(*assigned)
        for partition in assigned:
            self._consumer.seek(partition, 0)  # any position, so that the consumer looks for none of its own
