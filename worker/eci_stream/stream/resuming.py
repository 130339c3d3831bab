"""Where a restored partition goes on reading. Its state, the group's offsets and the topics must all agree."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from typing import Final, Literal, TypeAlias
from uuid import UUID

from aiokafka import TopicPartition
from aiokafka.structs import OffsetAndMetadata

from eci_stream.errors import EciError
from eci_stream.kafka.fetch import Cursor, Fetcher
from eci_stream.kafka.lineage import Expired, Lineage, LogChanged, Recreated, Truncated
from eci_stream.settings import Settings
from eci_stream.stream.progress import Progress, Start, partition_of, partitions_in, says_gathered

log = logging.getLogger(__name__)

ResumeFrom: TypeAlias = Literal["state", "offsets"] | None
Committed: TypeAlias = Callable[[list[TopicPartition]], Awaitable[dict[TopicPartition, OffsetAndMetadata]]]

# The group coordinator shows a transaction's offsets a moment after the commit.
_OFFSET_PATIENCE_SECONDS: Final = 5


def refusal_of(change: LogChanged) -> EciError:
    """What to do about an input topic that has changed."""
    if isinstance(change, Recreated):
        return EciError(
            f"{change}, so the stored positions are not its own. Run `eci worker --resume-from state` once to keep the "
            "state and read the new topic from its start. Publish again what was still unread in the old one."
        )
    if isinstance(change, Truncated):
        return EciError(
            f"{change}: Kafka lost records, as in an unclean election or a power cut. Run `eci worker --resume-from "
            "state` once to keep the state and read all that was written since. Publish again what was lost unread."
        )
    return EciError(
        f"{change}: retention deleted events before they were read. "
        "Run `eci worker --resume-from offsets` once to go on from the oldest event that it does hold."
    )


@dataclass
class Resumption:
    """Finds the start of each of one partition's inputs, or refuses."""

    settings: Settings
    number: int
    fetcher: Fetcher
    committed: Committed
    resume_from: ResumeFrom

    async def starts(self, progress: Progress | None, sequence: int, existing: Collection[str]) -> dict[str, Start]:
        """Of the sources that it had, or else of those `existing`. `sequence` is that of the last journal entry."""
        if progress is None:
            offsets = await self._group_offsets(existing, {})
            was_read = sequence or any(found.offset or says_gathered(found.metadata) for found in offsets.values())
            if was_read and self.resume_from != "offsets":
                raise self._state_is_lost()
            return {source: await self._nearest(source, offsets.get(source)) for source in existing}

        sources = list(progress.positions)
        ids = {source: await self._topic_id(source) for source in sources}
        expected = {source: offset for source, (offset, _) in progress.positions.items()}
        recreated = [source for source in sources if progress.lineages[source].is_other_topic(ids[source])]
        offsets = await self._group_offsets(sources, None if recreated else expected)
        # With no id to go by: deleting a topic drops the group's offsets for it alone, and expiry drops them all.
        recreated += [s for s in sources if not progress.lineages[s].topic_id and offsets and s not in offsets]
        if self.resume_from is None:
            if recreated:
                raise Recreated(self._input(recreated[0]))
            for source in sources:
                if source not in offsets or offsets[source].offset != expected[source]:
                    raise self._offsets_differ(source, offsets.get(source), progress)

        starts = {}
        for source in sources:
            if source in recreated and source not in existing:
                continue  # the new topic has fewer partitions
            found, follows_group = offsets.get(source), self.resume_from == "offsets"
            if source in recreated:
                # An offset that a worker committed is the old topic's. One that an operator set is meant for the new.
                is_chosen = follows_group and found is not None and not _is_ours(found)
                starts[source] = await self._after(Recreated(self._input(source)), source, found if is_chosen else None)
            elif follows_group and (found is None or found.offset != expected[source]):
                starts[source] = await self._nearest(source, found)
            else:
                lineage = Lineage(ids[source], progress.lineages[source].epochs)
                starts[source] = await self._stored(source, (progress.positions[source], lineage))
        return starts

    async def starts_of_new(self, sources: Collection[str], *, is_first_start: bool) -> dict[str, Start]:
        """Of partitions that were never read. One that came after the app must still hold its first record."""
        offsets = await self._group_offsets(sources, None) if sources and self.resume_from == "offsets" else {}
        return {
            source: await self._nearest(source, offsets.get(source))
            if is_first_start or source in offsets
            else await self._stored(source, ((0, 0), Lineage(await self._topic_id(source))))
            for source in sources
        }

    def _input(self, source: str) -> TopicPartition:
        return partition_of(source, self.settings.topics, self.number)

    async def _topic_id(self, source: str) -> UUID | None:
        """A topic that was created again may lack the source's partition."""
        partition = self._input(source)
        exists = partition.partition < self.fetcher.known_count(partition.topic)
        return await self.fetcher.topic_id(partition if exists else TopicPartition(partition.topic, 0))

    async def _group_offsets(
        self, sources: Collection[str], expected: dict[str, int] | None
    ) -> dict[str, OffsetAndMetadata]:
        deadline = time.monotonic() + _OFFSET_PATIENCE_SECONDS
        while True:
            found = await self.committed(list(map(self._input, sources)))
            offsets = {source: found[self._input(source)] for source in sources if self._input(source) in found}
            agree = expected in (None, {source: one.offset for source, one in offsets.items()})
            if agree or self.resume_from == "state" or time.monotonic() > deadline:
                return offsets
            await asyncio.sleep(0.1)

    async def _nearest(self, source: str, wanted: OffsetAndMetadata | None) -> Start:
        """The offset that the topic holds nearest to `wanted`, or else its first."""
        topic_id = await self.fetcher.topic_id(self._input(source))
        first, end = await self.fetcher.extent(self._input(source))
        return (first if wanted is None else min(max(wanted.offset, first), end), 0), Lineage(topic_id)

    async def _stored(self, source: str, start: Start) -> Start:
        """With no flag, it is the first fetch that refuses a log that has changed."""
        if self.resume_from is None:
            return start
        (offset, _), lineage = start
        trial = Cursor(self._input(source), offset, Lineage(lineage.topic_id, list(lineage.epochs)))
        try:
            while not trial.answered:
                await self.fetcher.fetch([trial])
        except Truncated as change:
            return await self._after(change, source, OffsetAndMetadata(change.agreed or 0, ""))
        except Expired as change:
            if self.resume_from != "offsets":
                raise
            return await self._after(change, source, None)
        return start

    async def _after(self, change: LogChanged, source: str, wanted: OffsetAndMetadata | None) -> Start:
        start = await self._nearest(source, wanted)
        log.warning("%s. Partition %d goes on from offset %d.", change, self._input(source).partition, start[0][0])
        return start

    def _state_is_lost(self) -> EciError:
        return EciError(
            f"Partition {self.number} of {self.settings.topics.changelog} is empty, but group {self.settings.group} "
            "has read that partition before: its state is lost. Restore the topic, or run `eci worker --resume-from "
            "offsets` once to go on from the group's offsets without the calibrators and waiting events."
        )

    def _offsets_differ(self, source: str, found: OffsetAndMetadata | None, progress: Progress) -> EciError:
        stored = progress.positions[source][0]
        facts = (
            f"Group {self.settings.group} has offset {'none' if found is None else found.offset} for partition "
            f"{self._input(source).partition} of {self._input(source).topic}, but the state is at {stored}"
        )
        if found is not None and _is_ours(found) and found.offset > stored:
            return EciError(
                f"{facts}: {self.settings.topics.changelog} has lost its latest records. Run `eci worker --resume-from "
                "state` once to process the events between again, which publishes their results twice, or "
                "`--resume-from offsets` to go on without what the state had learned from them."
            )
        unsure = found is None and progress.lineages[source].topic_id is None
        return EciError(
            f"{facts}: the offsets were reset or have expired. Run `eci worker --resume-from state` once to go on "
            "where the state is, with nothing lost or doubled, or `--resume-from offsets` to skip or reread events."
            + (" If the topics were created anew, only `offsets` reads them from their start." if unsure else "")
        )


def _is_ours(offset: OffsetAndMetadata) -> bool:
    """Whether a worker committed it. Kafka's tools leave no note."""
    return partitions_in(offset.metadata) is not None
