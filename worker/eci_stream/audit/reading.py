"""Fetches the audit's partitions from their stored positions, and cuts what it has fetched into batches."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Final
from uuid import UUID

from aiokafka import TopicPartition

from eci_stream.audit.positions import Extent, Position, Source
from eci_stream.audit.store import Slice
from eci_stream.kafka.failures import KafkaUnavailable
from eci_stream.kafka.fetch import Cursor, Fetcher
from eci_stream.kafka.lineage import Lineage, LogChanged, Truncated

_PAUSE_SECONDS: Final = 0.4  # between batches when there is no backlog, since a larger one costs less for each record
_FETCHES_PER_BATCH: Final = 4
_ENOUGH_RECORDS: Final = 40_000
_SILENCE_SECONDS: Final = 30


class Reading:
    def __init__(self, fetcher: Fetcher, starts: Mapping[Source, Position], extents: Mapping[Source, Extent]) -> None:
        self._fetcher = fetcher
        self._topic_ids = {source: start.topic_id for source, start in starts.items()}
        self._taken = {source: start.next_offset for source, start in starts.items()}
        self._cursors = {source: _cursor(source, extents[source], start) for source, start in starts.items()}
        self._answered_at = self._fetched_at = time.monotonic()

    async def fetch(self) -> None:
        """Fetch the next batch, unless some of the last is left. Raises `LogChanged`."""
        cursors = list(self._cursors.values())
        if any(cursor.records for cursor in cursors):
            return
        if all(cursor.at_end for cursor in cursors):
            await asyncio.sleep(self._fetched_at + _PAUSE_SECONDS - time.monotonic())
        self._fetched_at, behind = time.monotonic(), cursors
        for _ in range(_FETCHES_PER_BATCH):
            await self._fetcher.fetch(behind)
            behind = [cursor for cursor in behind if not cursor.at_end]
            is_full = sum(len(cursor.records) for cursor in cursors) >= _ENOUGH_RECORDS
            if is_full or not behind or any(cursor.unpacking for cursor in behind):
                break
        self._check_answers(cursors)

    def take(self, most: int | None) -> list[Slice]:
        """What was fetched, or at most that many records from each partition."""
        batch = []
        for source, cursor in sorted(self._cursors.items()):
            records = cursor.records[:most]
            del cursor.records[:most]
            # The cursor passes transaction markers too. Stopping short of them would look like a loss once Kafka's
            # retention had emptied the partition.
            start, stop = self._taken[source], cursor.records[0].offset if cursor.records else cursor.offset
            if stop > start:
                self._taken[source], topic_id = stop, self._topic_ids[source]
                batch.append(Slice(source, cursor.partition.topic, topic_id, start, stop, records, cursor.lineage))
        return batch

    async def find_truncations(self) -> dict[Source, int]:
        """Up to where each truncated log still holds what was stored. Its length tells nothing: it may have regrown."""
        found = {}
        untried = {cursor: source for source, cursor in self._cursors.items() if cursor.lineage.epochs}
        for cursor, source in untried.items():
            self._answered_at = time.monotonic()
            with suppress(LogChanged):  # the extents tell the other changes
                try:
                    while not cursor.answered:
                        await self._fetcher.fetch([cursor])
                        self._check_answers([cursor])
                except Truncated as change:
                    if change.agreed is not None:
                        found[source] = change.agreed
            cursor.records, cursor.unpacking = [], None
        return found

    def _check_answers(self, cursors: list[Cursor]) -> None:
        if all(cursor.answered for cursor in cursors):
            self._answered_at = time.monotonic()
        elif time.monotonic() > self._answered_at + _SILENCE_SECONDS:
            said = self._fetcher.answers.latest_trouble() or ""
            raise KafkaUnavailable(f"Kafka to answer a fetch. {said}".strip())


def _cursor(source: Source, extent: Extent, start: Position) -> Cursor:
    lineage = Lineage(epochs=[start.epoch] if start.epoch else [])
    with suppress(ValueError):  # a cluster that gives no ids
        lineage.topic_id = UUID(start.topic_id)
    return Cursor(TopicPartition(extent.topic, source.partition), start.next_offset, lineage)
