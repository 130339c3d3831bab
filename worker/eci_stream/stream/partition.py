"""One partition of the table: run a batch through its engine, and say what the transaction must hold."""

from collections.abc import Callable, Sequence, Set
from typing import Any, Final

import msgspec
from aiokafka import TopicPartition
from aiokafka.structs import OffsetAndMetadata

from eci_stream.engine.checkpoint import Checkpoint
from eci_stream.engine.events import MARKS, SCATTER, Event, series_of, upkeep_event
from eci_stream.engine.expiry import SCANS_PER_WAIT
from eci_stream.engine.health.board import HealthBoard
from eci_stream.formats.output import output_encoders
from eci_stream.kafka.partitioning import home_partition
from eci_stream.machine.pieces import Pieces
from eci_stream.settings import Settings
from eci_stream.stream.batch import Batch, Writes
from eci_stream.stream.forwarding import Forwarder
from eci_stream.stream.gathering import READER, encode_handover, handover_key
from eci_stream.stream.inputs import PartitionInput
from eci_stream.stream.orders import PASSED, for_all_partitions, is_for_one_partition, with_fence
from eci_stream.stream.origins import describe_source, encode_marks, encode_rejection, encode_reroute, is_misplaced
from eci_stream.stream.progress import PROGRESS_KEY, Progress, Start, offset_note
from eci_stream.stream.rejections import BatchRejections

_SLICE_EVENTS: Final = 2048
_UPKEEP_MS: Final = 60_000
_UPKEEP_SERIES: Final = 1000


class PartitionState:
    """The engine with one partition's series, what the changelog holds of them, and the input that follows.

    After `process`, memory is ahead of Kafka. If those writes do not commit, the state must be thrown away.
    """

    def __init__(
        self,
        settings: Settings,
        number: int,
        partitions: int,
        checkpoint: Checkpoint,
        starts: dict[str, Start],
        changelog: dict[bytes, bytes],
        *,
        is_gathered: bool,
    ) -> None:
        """`changelog` has the latest value of each key that the checkpoint has not used up."""
        self.number = number
        self.engine = checkpoint.engine
        self.input = PartitionInput(settings, number, self.engine.policy.limits, starts, is_gathered=is_gathered)
        self.health = HealthBoard(self.engine, changelog, settings.topics.health)
        self.changelog = TopicPartition(settings.topics.changelog, number)
        self.changelog_end = 0  # the offset after this worker's last write
        self.reader_is_current: Callable[[], bool] = lambda: False  # whether gathered input is passed on promptly
        self._forwarder = Forwarder(settings.topics.rerouted)
        self._partitions = partitions
        self._topics = settings.topics
        self._encoders = output_encoders(settings)
        self._checkpoint = checkpoint
        self._upkeep_due = 0

    def upkeep_is_due(self, now: int) -> bool:
        return (now >= self._upkeep_due or self.health.is_due(now)) and self._is_caught_up()

    def homes_elsewhere(self, batch: Batch) -> dict[str, int]:
        """The home partition of each series in the batch that does not live here."""
        known = self.engine.series
        return {
            name: home
            for name in set(map(series_of, batch.events))
            if name not in known and (home := home_partition(name, self._partitions)) != self.number
        }

    def process(self, batch: Batch, homes: dict[str, int], misplaced: Set[str], now: int) -> Writes | None:
        """Take the batch off its queues and apply it. None if there is nothing to commit.

        `homes` is from `homes_elsewhere`. `misplaced` names what any of this worker's partitions is about to reroute.
        """
        writes, before, queues = Writes(self.number, now), self.input.positions, self.input.queues
        rejections = BatchRejections(self._topics, self.engine.policy.limits, self.input.decoders)
        for role, queue, count in zip(self.input.roles, queues, batch.taken, strict=True):
            writes.counts.taken[role] += count
            for reason, record in queue.take(count):
                self._reject(writes, reason, record)
                rejections.add(record)
            writes.counts.skipped.update(queue.take_skipped())
        events = [event for event in batch.events if event.kind != MARKS] if batch.taken[-1] else batch.events
        if not self.input.is_gathered:
            events = self._reroute(writes, events, homes)
        elif events and getattr(events[0].origin, "after", None):
            events = self._pass_orders_on(writes, events, homes)
        elif batch.queues is not None:
            misplaced = self._forwarder.forward(writes, batch, self.input.queue_origins, homes)
            events = [event for event in events if event.series not in homes]
        if misplaced or batch.taken[-1] or any(queue.has_unkeyed for queue in queues):
            events = self._newly_scattered(events, misplaced, now) + events

        journaled: list[Event] = []
        # In slices, so that a slice's objects are still in the processor's cache when they are encoded and freed.
        for start in range(0, len(events), _SLICE_EVENTS):
            journaled += self._apply(writes, events[start : start + _SLICE_EVENTS], batch, rejections)
        if upkeep := self._upkeep(now):
            journaled += self._apply(writes, upkeep, batch, rejections)
        self._review_health(writes, batch, rejections)
        if not journaled and not writes.records and self.input.positions == before:
            return None

        entries, changes = self._checkpoint.record(journaled, now)
        for sequence, entry in entries.items():
            writes.outbox(self._topics.journal, self.number).add(b"%d" % sequence, entry)
        for key, value in changes:
            writes.outbox(*self.changelog).add(key, value)
        self.add_progress(writes)
        self.input.move_counts_to(writes.counts)
        return writes

    def add_progress(self, writes: Writes, *, asks_to_gather: bool = False) -> None:
        """Store where the input queues are, both in the changelog and as the group's offsets."""
        writes.outbox(*self.changelog).add(PROGRESS_KEY, self._progress().encode())
        self._add_offsets(writes, is_gathered=self.input.is_gathered or asks_to_gather)

    def hand_inputs_over(self, writes: Writes) -> None:
        """Leave this partition's labels and forecasts to the reader, from where it has got to."""
        writes.outbox(self.changelog.topic, READER).add(handover_key(self.number), encode_handover(self._progress()))
        self._add_offsets(writes, is_gathered=True)
        self.input.drop_inputs()

    def _progress(self) -> Progress:
        saved, read = self._checkpoint, self.input
        return Progress(
            self._partitions, read.positions, saved.sequence, saved.is_stored, read.lineages, read.is_gathered
        )

    def _add_offsets(self, writes: Writes, *, is_gathered: bool) -> None:
        note = offset_note(self._partitions, is_gathered=is_gathered)
        for queue in self.input.queues:
            writes.offsets[queue.cursor.partition] = OffsetAndMetadata(queue.position[0], note)

    def _is_caught_up(self) -> bool:
        """Only then may the wall clock give up on an event, or call a series silent."""
        waits_for_reader = self.input.is_gathered and self.number != READER and not self.reader_is_current()
        return not waits_for_reader and all(queue.caught_up for queue in self.input.queues)

    def _review_health(self, writes: Writes, batch: Batch, rejections: BatchRejections) -> None:
        health, now = self.health, writes.now
        if batch.events:
            health.note_input(batch.events[-1].known_at, now)
        for marks in rejections.marks(batch.events, health.tallied):
            if (home := home_partition(marks.series, self._partitions)) == self.number:
                health.note_marks(marks, now)
            elif marks.cause:
                writes.outbox(self._topics.rerouted, home).add(marks.series.encode(), encode_marks(marks, now))
        for event in batch.events if batch.taken[-1] else ():
            if event.kind == MARKS:
                health.note_marks(event.origin.source["marks"], now)
        changes, records = health.review(now, caught_up=self._is_caught_up())
        for change in changes:
            writes.outbox(self._topics.health, self.number).add(change.series.encode(), msgspec.json.encode(change))
        for key, value in records:
            writes.outbox(*self.changelog).add(key, value)

    def _apply(self, writes: Writes, events: list[Event], batch: Batch, rejections: BatchRejections) -> list[Event]:
        """Returns the events that belong in the journal."""
        output = self.engine.apply(events, writes.now, decoded=True)
        writes.counts.add(output)
        self.health.note_output(output)
        if output.interval_count:
            self._publish(writes, self._topics.intervals, output.interval_records, lambda: output.interval_structs)
        if output.outcome_count:
            self._publish(writes, self._topics.outcomes, output.outcome_records, lambda: output.outcome_structs)
        for event, reason, message in output.refusals:
            if event.origin is not None:
                record = encode_rejection(self._source_of(event, batch.queue_of(event)), reason, message)
                self._reject(writes, reason, record)
                rejections.add(record, event)
        refused = set(map(id, output.unjournaled))
        return [event for event in events if id(event) not in refused] if refused else events

    def _publish(self, writes: Writes, topic: str, records: Pieces, structs: Callable[[], Sequence[Any]]) -> None:
        outbox = writes.outbox(topic, self.number)
        if encode := self._encoders.get(topic):
            for struct in structs():
                outbox.add(struct.series.encode(), encode(struct))
        else:
            outbox.add_all(records)

    def _reject(self, writes: Writes, reason: str, record: bytes) -> None:
        writes.outbox(self._topics.rejected, self.number).add(reason.encode(), record)
        writes.counts.rejections[reason] += 1

    def _reroute(self, writes: Writes, events: list[Event], homes: dict[str, int]) -> list[Event]:
        """Send other partitions' events to their homes, in merged order. Returns the rest."""
        if not homes:
            return events
        for event in events:
            if (name := event.series) in homes:
                record = encode_reroute(event, self._source_of(event, event.kind))
                writes.outbox(self._topics.rerouted, homes[name]).add(name.encode(), record)
                writes.counts.rerouted += 1
        return [event for event in events if event.series not in homes]

    def _pass_orders_on(self, writes: Writes, orders: list[Event], homes: dict[str, int]) -> list[Event]:
        """Returns those that are to be applied here."""
        fence = orders[0].origin.after
        if self.number != READER and is_for_one_partition(fence):
            # It was given before the inputs were gathered, and now only the reader can tell when its turn has come.
            homes, fence = dict.fromkeys(map(series_of, orders), READER), for_all_partitions(fence, self.number)
        else:
            fence = PASSED
        for order in orders:
            if (home := homes.get(order.series)) is not None:
                writes.outbox(self._topics.rerouted, home).add(order.series.encode(), with_fence(order.origin, fence))
        return [order for order in orders if order.series not in homes]

    def _newly_scattered(self, events: list[Event], misplaced: Set[str], now: int) -> list[Event]:
        known = self.engine.series
        names = dict.fromkeys(
            event.series for event in events if event.series in misplaced or is_misplaced(event.origin)
        )
        return [upkeep_event(SCATTER, name, now) for name in names if name not in known or not known[name].scattered]

    def _source_of(self, event: Event, queue: int) -> dict[str, object]:
        partition, with_key = self.input.queue_origins[queue]
        return describe_source(event.origin, partition, with_key=with_key)

    def _upkeep(self, now: int) -> list[Event]:
        if now < self._upkeep_due or not self._is_caught_up():
            return []
        policy = self.engine.policy
        events = self.engine.upkeep(now, _UPKEEP_SERIES)
        if len(events) < _UPKEEP_SERIES:
            shortest = min(policy.wait_ms, policy.idle_expiry_ms or policy.wait_ms)
            self._upkeep_due = now + min(shortest // SCANS_PER_WAIT, _UPKEEP_MS)
        return events
