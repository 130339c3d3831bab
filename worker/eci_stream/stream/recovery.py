"""Taking a partition over: fence its last owner, read its changelog, and refuse state that cannot be trusted."""

import asyncio
import logging
import time
from dataclasses import dataclass, field
from typing import Final

from aiokafka import TopicPartition

from eci_stream.engine.checkpoint import MOVING_KEY, Checkpoint, refuse_if_moving, unfinished_move
from eci_stream.engine.core import Engine
from eci_stream.engine.stored import StateError
from eci_stream.errors import EciError
from eci_stream.kafka.compacted import keep_latest
from eci_stream.kafka.fetch import Cursor, Fetcher
from eci_stream.kafka.outbox import Outbox
from eci_stream.kafka.scan import scan
from eci_stream.kafka.transactions import TIMEOUT_SECONDS, Transactions
from eci_stream.settings import Settings
from eci_stream.stream.batch import Writes
from eci_stream.stream.clock import now_ms
from eci_stream.stream.gathering import READER, await_handovers, has_handover
from eci_stream.stream.move_record import MOVED_KEY, Moved, decode_stored
from eci_stream.stream.partition import PartitionState
from eci_stream.stream.progress import (
    INPUTS,
    PROGRESS_KEY,
    REROUTED,
    Progress,
    Start,
    moving_to,
    partitions_in,
    says_gathered,
    source_name,
)
from eci_stream.stream.reader_watch import ReaderWatch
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
    compacted: set[str] = field(init=False, default_factory=set)  # the inputs that are known to be
    apart_from: dict[TopicPartition, int] = field(init=False, default_factory=dict)  # where a move left the inputs
    _gathers: bool = field(init=False, default=False)
    _noted: set[int] = field(init=False, default_factory=set)  # the partitions whose offsets say so

    def __post_init__(self) -> None:
        topics = self.settings.topics
        self.inputs = (topics.labels, topics.forecasts)
        self.reader_watch = ReaderWatch(self.inputs, self.fetcher, self.committed)

    def counts_differ(self) -> bool:
        return any(self.fetcher.known_count(topic) not in (0, self.partitions) for topic in self.inputs)

    def all_sources(self) -> list[str]:
        """What the reader of gathered inputs reads of them."""
        return [
            source_name(role, partition, READER)
            for role, topic in zip(INPUTS, self.inputs, strict=True)
            for partition in range(self.fetcher.known_count(topic))
        ]

    async def check_topics(self) -> None:
        """Refuse a change of our own partition count, and find out how the inputs are to be read."""
        topics = self.settings.topics
        counts = await self.fetcher.partition_counts(name for name in vars(topics).values() if name not in self.inputs)
        notes = await self._notes()
        if target := moving_to(notes.get(0)):
            raise unfinished_move(target)
        for topic, count in counts.items():
            if count and count != self.partitions:
                raise _partitions_changed(self.partitions, count, topic)
        for note in notes.values():
            if (before := partitions_in(note)) and before != self.partitions:
                raise _partitions_changed(before, self.partitions, topics.rerouted)
        for topic in self.inputs:
            if not self.fetcher.known_count(topic):
                await self.fetcher.topic_id(TopicPartition(topic, 0))  # waits for the topic
        self._noted = {number for number, note in notes.items() if says_gathered(note)}
        self._gathers = bool(self._noted) or self.counts_differ()
        self.compacted = await self.fetcher.compacted(self.inputs)

    async def await_note_to_gather(self) -> None:
        """The group coordinator shows a transaction's offsets a moment after the commit."""
        async with asyncio.timeout(TIMEOUT_SECONDS):
            while not any(map(says_gathered, (await self._notes()).values())):
                await asyncio.sleep(0.05)

    async def _notes(self) -> dict[int, str]:
        rerouted = [TopicPartition(self.settings.topics.rerouted, number) for number in range(self.partitions)]
        return {partition.partition: offset.metadata for partition, offset in (await self.committed(rerouted)).items()}

    async def take_over(self, number: int, transactions: Transactions, kept: PartitionState | None) -> PartitionState:
        """`kept` is this worker's state from before a rebalance. It goes on if nobody else has written since."""
        changelog = TopicPartition(self.settings.topics.changelog, number)
        await transactions.fence()
        # Reading up to a record of our own is exact, whatever offsets a broker has cached.
        barrier = (await transactions.commit({changelog: Outbox(now_ms(), [(BARRIER_KEY, b"1")])}, {}))[changelog]
        first, _ = await self.fetcher.extent(changelog)
        if kept and (kept.input.is_gathered or not self._gathers) and first <= kept.changelog_end < barrier:
            since = await self._read(Cursor(changelog, kept.changelog_end), barrier)
            if PROGRESS_KEY not in since and MOVING_KEY not in since:
                kept.changelog_end = barrier
                return kept
            del since

        started = time.monotonic()
        try:
            cursor = Cursor(changelog, first)
            state, agreed = await self._restore(number, await self._read(cursor, barrier), cursor)
        except StateError as error:
            raise StateError(
                f"Cannot restore partition {number} of {changelog.topic}. {error} To start afresh instead, {_NEW_APP}."
            ) from error
        state.changelog_end = barrier
        _, state.input.outcomes_end = await self.fetcher.extent(TopicPartition(self.settings.topics.outcomes, number))
        writes = Writes(number, now_ms())
        if self._gathers and not state.input.is_gathered and number != READER:
            state.hand_inputs_over(writes)
        if writes.records or not agreed:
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
            keep_latest(latest, cursor.records)
            if cursor.at_end and not cursor.records:
                await asyncio.sleep(0.005)  # the barrier's commit marker is on its way
            cursor.records.clear()
        return latest

    async def _restore(self, number: int, latest: dict[bytes, bytes], end: Cursor) -> tuple[PartitionState, bool]:
        """The state, and whether its positions are stored already. `latest` is the changelog up to `end`."""
        refuse_if_moving(latest)
        progress = Progress.decode(latest[PROGRESS_KEY]) if PROGRESS_KEY in latest else None
        if progress and progress.partitions != self.partitions:
            raise _partitions_changed(progress.partitions, self.partitions, self.settings.topics.changelog)
        sequence = progress.sequence if progress else await self._last_journal_sequence(number)
        resumption = Resumption(self.settings, number, self.fetcher, self.committed, self.resume_from)
        was_gathered = progress is not None and progress.is_gathered
        is_reader = number == READER and (was_gathered or self._gathers or has_handover(latest))
        counts = [self.fetcher.known_count(topic) for topic in self.inputs]
        own = [role for role, count in zip(INPUTS, counts, strict=True) if number < count or not self._gathers]
        existing = self.all_sources() if is_reader and was_gathered else own
        starts = await resumption.starts(progress, sequence, [*existing, REROUTED])
        if is_reader:
            if not was_gathered:
                starts |= await self._handed_over(latest, end, is_first_start=progress is None)
            new = [source for source in self.all_sources() if source not in starts]
            starts |= await resumption.starts_of_new(new, is_first_start=progress is None)
            log.info("Partition %d gathers the inputs, from %d partitions", number, len(starts) - 1)
        checkpoint = Checkpoint(Engine(self.settings.policy()), sequence)
        if progress and progress.has_checkpoint:
            pause_at = 0.0
            for _ in checkpoint.restore(latest):
                if time.monotonic() > pause_at:
                    await asyncio.sleep(0)  # lets a rebalance or a shutdown in
                    pause_at = time.monotonic() + 0.1
        state = PartitionState(
            self.settings, number, self.partitions, checkpoint, starts, latest, is_gathered=was_gathered or is_reader
        )
        if MOVED_KEY in latest:
            moved = decode_stored(latest[MOVED_KEY], Moved)
            state.input.carried_until = moved.carried_until
            by_topic = zip(self.inputs, moved.apart_from or ((), ()), strict=True)
            self.apart_from = {TopicPartition(topic, n): at for topic, each in by_topic for n, at in enumerate(each)}
        is_stored = progress is not None and progress.lineages == state.input.lineages
        return state, is_stored and self.resume_from is None and was_gathered == state.input.is_gathered

    async def _handed_over(self, latest: dict[bytes, bytes], end: Cursor, *, is_first_start: bool) -> dict[str, Start]:
        awaited = set(range(self.partitions)) - {READER}
        if is_first_start and self.resume_from == "offsets":
            awaited -= self._noted  # what they handed over was lost with the reader's state
        return await await_handovers(awaited, latest, end, self.fetcher)

    async def _last_journal_sequence(self, number: int) -> int:
        """A partition with no state goes on numbering where its journal ends."""
        journal = TopicPartition(self.settings.topics.journal, number)
        first, end = await self.fetcher.extent(journal)
        start, reach = end, 4
        while start > first:
            start, reach = max(end - reach, first), reach * 4
            if keys := [r.key async for r in scan(self.fetcher, journal, start, end) if r.key and r.key.isdigit()]:
                return max(map(int, keys))
        return 0


def _partitions_changed(before: int, now: int, topic: str) -> EciError:
    return EciError(
        f"Topic {topic} has {now} partitions, but the state was built for {before}, so series would lose their state. "
        f"Stop the workers, and move the state with `eci repartition {max(before, now)}`."
    )
