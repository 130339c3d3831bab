"""What the agent receives: each partition's fetched forecasts and labels."""

from collections.abc import Iterable, Set
from itertools import islice, takewhile
from typing import Final

from aiokafka import TopicPartition

from eci_stream.engine.events import FORECAST, LABEL, REPAIRS, Event
from eci_stream.engine.merge import merge
from eci_stream.engine.policy import Limits
from eci_stream.formats.decoders import decoder_for
from eci_stream.kafka.lineage import Lineage
from eci_stream.settings import Settings
from eci_stream.stream.batch import Batch, Counts
from eci_stream.stream.compaction import KeyWatch
from eci_stream.stream.gathering import READER
from eci_stream.stream.input_queue import LOOKAHEAD, InputQueue
from eci_stream.stream.interleave import interleave
from eci_stream.stream.orders import events_before, for_all_partitions, is_for_one_partition, leading_orders
from eci_stream.stream.origins import Position, Rerouted
from eci_stream.stream.progress import REROUTED, Start, partition_of, rank_of

# Many queues share the room of a few, since each batch looks through all that is queued.
_QUEUES_AT_FULL_SIZE: Final = 4
_LEAST_SHARE: Final = 1024
_LEAST_LOOKAHEAD: Final = 512


class PartitionInput:
    """One partition's labels, forecasts and rerouted events, fetched and not yet processed.

    It has a queue for each. If the inputs are gathered, their reader has one for each of their partitions, and the
    others have only the rerouted events'. That one is always the last.
    """

    def __init__(
        self, settings: Settings, number: int, limits: Limits, starts: dict[str, Start], *, is_gathered: bool
    ) -> None:
        self.number = number
        self.is_gathered = is_gathered
        self.outcomes_end = 0  # the offset after the partition's last outcome, which a repair notes for the audit
        self.carried_until = 0  # the offset after the rerouted records that a move has brought here
        self.decoders = (decoder_for(settings, LABEL, limits), decoder_for(settings, FORECAST, limits))
        self._topics = settings.topics
        self._limits = limits
        self._most_events = settings.batch_events
        self._arrange({source: self._new_queue(source, start) for source, start in starts.items()})

    @property
    def positions(self) -> dict[str, Position]:
        return {source: queue.position for source, queue in self._by_source.items()}

    @property
    def lineages(self) -> dict[str, Lineage]:
        return {source: queue.cursor.lineage for source, queue in self._by_source.items()}

    def add_sources(self, sources: Iterable[str]) -> list[TopicPartition]:
        """Read from their start those that are new. Returns which they are."""
        new = {one: self._new_queue(one, ((0, 0), Lineage())) for one in sources if one not in self._by_source}
        if new:
            self._arrange(self._by_source | new)
        return [queue.cursor.partition for queue in new.values()]

    def drop_inputs(self) -> None:
        self.is_gathered = True
        self._arrange({REROUTED: self.queues[-1]})

    def note_compacted(self, topics: Set[str]) -> None:
        for queue in self.queues:
            queue.key_watch = (queue.key_watch or KeyWatch()) if queue.cursor.partition.topic in topics else None

    def limit_batches(self, events: int) -> None:
        self._most_events, share = events, max(events // 2, 1)
        sharing = max((len(self.queues) - 1) / _QUEUES_AT_FULL_SIZE, 1)
        for queue in self.queues:
            queue.share = max(int(share / sharing), min(share, _LEAST_SHARE))
            queue.lookahead = max(int(LOOKAHEAD / sharing), _LEAST_LOOKAHEAD)

    def move_counts_to(self, counts: Counts) -> None:
        """What the queues have noticed since this was last called."""
        for queue in self.queues[:-1]:
            cursor = queue.cursor
            counts.unkeyed += queue.unkeyed
            if cursor.missing:
                counts.compacted[cursor.partition.topic] += cursor.missing
            if queue.key_watch is not None and queue.key_watch.has_reuse:
                counts.reusing_keys.add(cursor.partition.topic)
            queue.unkeyed = cursor.missing = 0

    def decode(self) -> Batch:
        """Decode the records that still need it, and merge the events whose order is certain. They stay queued."""
        nothing = Batch(self.number, [], [0] * len(self.queues))
        usable = [count for queue in self.queues if (count := queue.usable()) is not None]
        if len(usable) < len(self.queues) or not any(usable):
            return nothing
        events = [queue.events for queue in self.queues]
        if events[-1] and self._is_carried(events[-1][0]):
            carried = list(takewhile(self._is_carried, islice(events[-1], usable[-1])))
            return Batch(self.number, carried, [*nothing.taken[1:], len(carried)])
        if not self.queues[-1].orders:
            return self._merge(events, usable)

        first = next(event for event in events[-1] if event.origin.after)
        if not self.is_gathered and not is_for_one_partition(first.origin.after):
            return nothing  # its sender has seen that the inputs must be gathered, as this worker is about to
        ends = self._ends_before(first.origin)
        if any(ahead := events_before(events, ends)):
            return self._merge(ahead, [min(count, len(some)) for count, some in zip(usable, ahead, strict=True)])
        if first.kind in REPAIRS and any(map(InputQueue.has_rejections_before, self.queues, ends)):
            # An empty batch takes them. In the repair's own, they would bring a deleted series' health back.
            return nothing
        orders = leading_orders(events[-1], usable[-1], self.outcomes_end)
        return Batch(self.number, orders, [*nothing.taken[1:], len(orders)])

    def _is_carried(self, event: Event) -> bool:
        """Such an event was read before any of the input that is left, whatever its time."""
        return event.origin.after is None and event.origin.record.offset < self.carried_until

    def _merge(self, events: list[list[Event]], usable: list[int]) -> Batch:
        if self.is_gathered and self.number == READER:
            return Batch(self.number, *interleave(events, usable, self.roles, self._most_events))
        return Batch(self.number, *merge(events, usable))

    def _ends_before(self, order: Rerouted) -> list[int]:
        """For each queue, the offset of its first record that follows the order."""
        fence = for_all_partitions(order.after or ((), ()), self.number)
        places = zip(self.roles, (queue.cursor.partition.partition for queue in self.queues[:-1]), strict=False)
        return [*(fence[role][n] if n < len(fence[role]) else 0 for role, n in places), order.record.offset]

    def _new_queue(self, source: str, start: Start) -> InputQueue:
        decoder = (*self.decoders, None)[rank_of(source)[0]]
        partition = partition_of(source, self._topics, self.number)
        return InputQueue(partition, start, decoder, self._limits, 1, self.decoders)

    def _arrange(self, queues: dict[str, InputQueue]) -> None:
        self._by_source = {source: queues[source] for source in sorted(queues, key=rank_of)}
        self.queues = list(self._by_source.values())
        self.roles = [rank_of(source)[0] for source in self._by_source]  # of each queue, the place in SOURCES
        reads_key = [*(decoder.reads_key for decoder in self.decoders), False]
        # Of each queue, its partition and whether its events' rejections need their records' keys.
        self.queue_origins = [(q.cursor.partition, reads_key[r]) for q, r in zip(self.queues, self.roles, strict=True)]
        self.limit_batches(self._most_events)
