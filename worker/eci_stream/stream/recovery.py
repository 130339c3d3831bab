"""Taking a partition over: fence its last owner, read its changelog, and refuse state that cannot be trusted."""

import asyncio
import logging
import time
from dataclasses import dataclass
from typing import Final

from aiokafka import TopicPartition

from eci_stream.engine.checkpoint import Checkpoint
from eci_stream.engine.core import Engine
from eci_stream.engine.stored import StateError, damaged
from eci_stream.errors import EciError
from eci_stream.kafka.fetch import Cursor, Fetcher
from eci_stream.kafka.raw import Outbox
from eci_stream.kafka.records import Unreadable
from eci_stream.kafka.transactions import Transactions
from eci_stream.settings import Settings
from eci_stream.stream.batch import Writes
from eci_stream.stream.clock import now_ms
from eci_stream.stream.partition import PartitionState
from eci_stream.stream.progress import PROGRESS_KEY, Progress, partitions_in
from eci_stream.stream.resuming import Committed, ResumeFrom, Resumption

log = logging.getLogger(__name__)

BARRIER_KEY: Final = b"barrier"
_NEW_APP: Final = "set ECI_APP to a new name and warm it up with `eci feed`"


@dataclass
class Recovery:
    """What the store needs to restore a partition: a way to read topics and the group's offsets."""

    settings: Settings
    partitions: int
    fetcher: Fetcher
    committed: Committed
    resume_from: ResumeFrom

    async def check_partition_count(self) -> None:
        topics = self.settings.topics
        counts = await self.fetcher.partition_counts(vars(topics).values())
        offsets = await self.committed([TopicPartition(topics.forecasts, n) for n in range(self.partitions)])
        for topic, count in counts.items():
            if count and count != self.partitions:
                raise _partitions_changed(self.partitions, count, topic)
        for offset in offsets.values():
            if (before := partitions_in(offset.metadata)) and before != self.partitions:
                raise _partitions_changed(before, self.partitions, topics.forecasts)

    async def take_over(self, number: int, transactions: Transactions, kept: PartitionState | None) -> PartitionState:
        """`kept` is this worker's state from before a rebalance. It goes on if nobody else has written since."""
        changelog = TopicPartition(self.settings.topics.changelog, number)
        await transactions.fence()
        # Reading up to a record of our own is exact, whatever offsets a broker has cached.
        barrier = (await transactions.commit({changelog: Outbox(now_ms(), [(BARRIER_KEY, b"1")])}, {}))[changelog]
        first, _ = await self.fetcher.extent(changelog)
        if kept and first <= kept.changelog_end < barrier:
            since = await self._read(Cursor(changelog, kept.changelog_end), barrier)
            if PROGRESS_KEY not in since:
                kept.changelog_end = barrier
                return kept
            del since

        started = time.monotonic()
        try:
            state, agreed = await self._restore(number, await self._read(Cursor(changelog, first), barrier))
        except StateError as error:
            raise StateError(
                f"Cannot restore partition {number} of {changelog.topic}. {error} To start afresh instead, {_NEW_APP}."
            ) from error
        state.changelog_end = barrier
        _, state.input.outcomes_end = await self.fetcher.extent(TopicPartition(self.settings.topics.outcomes, number))
        if not agreed:
            writes = Writes(number, now_ms())
            state.add_progress(writes)
            state.changelog_end = (await transactions.commit(writes.records, writes.offsets))[changelog]
        log.info(
            "Restored partition %d: %d series in %.2f s", number, len(state.engine.series), time.monotonic() - started
        )
        return state

    async def _read(self, cursor: Cursor, end: int) -> dict[bytes, bytes]:
        """The latest value of each key."""
        latest: dict[bytes, bytes] = {}
        while cursor.offset < end:
            await self.fetcher.fetch([cursor])
            for record in cursor.records:
                if isinstance(record, Unreadable) and cursor.partition.topic == self.settings.topics.changelog:
                    raise damaged("record batch", record.why)
                if record.value is None:
                    latest.pop(record.key or b"", None)
                else:
                    latest[record.key or b""] = record.value
            if cursor.at_end and not cursor.records:
                await asyncio.sleep(0.005)  # the barrier's commit marker is on its way
            cursor.records.clear()
        return latest

    async def _restore(self, number: int, latest: dict[bytes, bytes]) -> tuple[PartitionState, bool]:
        """The state, and whether its positions are stored already."""
        progress = Progress.decode(latest[PROGRESS_KEY]) if PROGRESS_KEY in latest else None
        if progress and progress.partitions != self.partitions:
            raise _partitions_changed(progress.partitions, self.partitions, self.settings.topics.changelog)
        sequence = progress.sequence if progress else await self._last_journal_sequence(number)
        resumption = Resumption(self.settings, number, self.fetcher, self.committed, self.resume_from)
        starts = await resumption.starts(progress, sequence)
        checkpoint = Checkpoint(Engine(self.settings.policy()), sequence)
        if progress and progress.has_checkpoint:
            pause_at = 0.0
            for _ in checkpoint.restore(latest):
                if time.monotonic() > pause_at:
                    await asyncio.sleep(0)  # lets a rebalance or a shutdown in
                    pause_at = time.monotonic() + 0.1
        state = PartitionState(self.settings, number, self.partitions, checkpoint, starts, latest)
        return state, progress is not None and self.resume_from is None and progress.lineages == state.input.lineages

    async def _last_journal_sequence(self, number: int) -> int:
        """A partition with no state goes on numbering where its journal ends."""
        journal = TopicPartition(self.settings.topics.journal, number)
        first, end = await self.fetcher.extent(journal)
        start, reach = end, 4
        while start > first:
            start, reach = max(end - reach, first), reach * 4
            if keys := [key for key in await self._read(Cursor(journal, start), end) if key.isdigit()]:
                return max(map(int, keys))
        return 0


def _partitions_changed(before: int, now: int, topic: str) -> EciError:
    return EciError(
        f"Topic {topic} has {now} partitions, but the state was built for {before}, so series would lose their state. "
        f"Partitions cannot be added in place: {_NEW_APP}."
    )
