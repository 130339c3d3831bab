"""Fetches the audit's partitions from their stored positions, and cuts what it has fetched into batches."""

import asyncio
import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Final
from uuid import UUID

from aiokafka import TopicPartition

from eci_stream.audit.database import DatabaseError
from eci_stream.audit.positions import Extent, Position, Source
from eci_stream.audit.store import Slice
from eci_stream.kafka.failures import KafkaUnavailable
from eci_stream.kafka.fetch import Fetcher, SpanCursor
from eci_stream.kafka.lineage import Lineage, LogChanged, Truncated
from eci_stream.kafka.spans import NO_SPANS

_PAUSE_SECONDS: Final = 0.4  # between batches when there is no backlog, since a larger one costs less for each record
_QUIET_SECONDS: Final = 2.0  # the longest wait for a record, which also delays the answer to a rebalance
_FETCHES_PER_BATCH: Final = 4
_ENOUGH_RECORDS: Final = 40_000
_ENOUGH_BYTES: Final = 4 << 20  # of one partition, held back for another topic
_SILENCE_SECONDS: Final = 30


class Reading:
    def __init__(self, fetcher: Fetcher, starts: Mapping[Source, Position], extents: Mapping[Source, Extent]) -> None:
        self._fetcher = fetcher
        self._topic_ids = {source: start.topic_id for source, start in starts.items()}
        self._taken = {source: start.next_offset for source, start in starts.items()}
        self._cursors = {source: _cursor(source, extents[source], start) for source, start in starts.items()}
        self._answered_at = self._fetched_at = time.monotonic()
        self._is_quiet = False

    async def fetch(self) -> None:
        """Fetch the next batch, unless some of the last is left. Raises `LogChanged`."""
        cursors = list(self._cursors.values())
        if not (behind := self._with_room(cursors)):
            return
        if all(cursor.at_end and not cursor.spans for cursor in cursors):
            await asyncio.sleep(self._fetched_at + _PAUSE_SECONDS - time.monotonic())
            if self._is_quiet:  # only to be woken: it hears from one broker, and the fetch below from all
                await self._fetcher.wait(cursors, _QUIET_SECONDS)
        self._fetched_at, asked = time.monotonic(), behind
        for _ in range(_FETCHES_PER_BATCH):
            await self._fetcher.fetch(behind)
            behind = [cursor for cursor in behind if not cursor.at_end]
            is_full = sum(len(cursor.spans) for cursor in cursors) >= _ENOUGH_RECORDS
            if is_full or not behind or any(cursor.unpacking for cursor in behind):
                break
        self._is_quiet = not any(cursor.spans for cursor in cursors)
        self._check_answers(asked)

    def take(self, most: int | None) -> list[Slice]:
        """What was fetched, or at most that many records from each partition."""
        batch = []
        for source, ready in sorted(self._count_ready().items()):
            cursor, count = self._cursors[source], min(ready, most or ready)
            records, cursor.spans = cursor.spans[:count], cursor.spans[count:]
            # The cursor passes transaction markers too. Stopping short of them would look like a loss once Kafka's
            # retention had emptied the partition.
            start, stop = self._taken[source], cursor.spans[0].offset if cursor.spans else cursor.offset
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
            cursor.spans, cursor.unpacking = NO_SPANS, None
        return found

    def _with_room(self, cursors: list[SpanCursor]) -> list[SpanCursor]:
        return [] if any(cursor.spans for cursor in cursors) else cursors

    def _count_ready(self) -> dict[Source, int]:
        return {source: len(cursor.spans) for source, cursor in self._cursors.items()}

    def _check_answers(self, cursors: list[SpanCursor]) -> None:
        if all(cursor.answered for cursor in cursors):
            self._answered_at = time.monotonic()
        elif time.monotonic() > self._answered_at + _SILENCE_SECONDS:
            said = self._fetcher.answers.latest_trouble() or ""
            raise KafkaUnavailable(f"Kafka to answer a fetch. {said}".strip())


class PacedReading(Reading):
    """Keeps one partition's topics abreast in a backlog, so that a batch holds all that a transaction wrote to them."""

    def level_partitions(self) -> set[int]:
        """Those of which all that Kafka had has been taken."""
        behind = {source.partition for source, cursor in self._cursors.items() if cursor.spans or not cursor.at_end}
        return {source.partition for source in self._cursors} - behind

    def _with_room(self, cursors: list[SpanCursor]) -> list[SpanCursor]:
        return [cursor for cursor in cursors if not _is_full(cursor)]

    def _count_ready(self) -> dict[Source, int]:
        counts = super()._count_ready()
        for partition in {source.partition for source in counts}:
            cursors = {s: cursor for s, cursor in self._cursors.items() if s.partition == partition and cursor.spans}
            # A transaction's records share their timestamp, and the last one fetched may have more to come.
            if behind := [cursor for cursor in cursors.values() if not cursor.at_end]:
                slowest = min(behind, key=lambda cursor: int(cursor.spans.timestamps[-1]))
                cut = bisect_right if _is_full(slowest) else bisect_left
                reached = slowest.spans.timestamps[-1]
                counts |= {s: cut(cursor.spans.timestamps, reached) for s, cursor in cursors.items()}
                if _is_full(slowest):  # whatever the clocks did, it moves on
                    counts |= {s: len(cursor.spans) for s, cursor in cursors.items() if cursor is slowest}
        return counts


class BatchSize:
    """A batch that Postgres fails may have been too large for a timeout or a slow link, so the next is smaller."""

    def __init__(self) -> None:
        self.most: int | None = None  # records from each partition, since a batch failed

    @contextmanager
    def trying(self, batch: Sequence[Slice]) -> Iterator[None]:
        largest = max(len(part.records) for part in batch)
        try:
            yield
        except DatabaseError:
            self.most = max(largest // 4, 1)
            raise
        if self.most is not None and largest >= self.most:
            self.most += self.most // 4 + 1


def _is_full(cursor: SpanCursor) -> bool:
    return bool(cursor.spans) and len(cursor.spans) * int(cursor.spans.value_sizes[-1]) >= _ENOUGH_BYTES


def _cursor(source: Source, extent: Extent, start: Position) -> SpanCursor:
    lineage = Lineage(epochs=[start.epoch] if start.epoch else [])
    with suppress(ValueError):  # a cluster that gives no ids
        lineage.topic_id = UUID(start.topic_id)
    return SpanCursor(TopicPartition(extent.topic, source.partition), start.next_offset, lineage)
