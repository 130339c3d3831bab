"""One partition's work: merge its lanes, run the engine, and say what the transaction must hold."""

from collections import Counter
from collections.abc import Set
from dataclasses import dataclass, field
from typing import Final

from aiokafka import TopicPartition
from aiokafka.structs import OffsetAndMetadata

from eci_stream.engine.checkpoint import Checkpoint
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, LABEL, SCATTER, Event, series_of, upkeep_event
from eci_stream.engine.expiry import SCANS_PER_WAIT
from eci_stream.engine.merge import merge
from eci_stream.engine.output import Output
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.raw import Outbox
from eci_stream.settings import Settings
from eci_stream.stream.lane import Lane
from eci_stream.stream.origins import Position, describe_source, encode_rejection, encode_reroute, is_misplaced
from eci_stream.stream.progress import PROGRESS_KEY, SOURCES, Progress, offset_note

_SLICE_EVENTS: Final = 1024
_UPKEEP_MS: Final = 60_000
_UPKEEP_SERIES: Final = 1000


@dataclass
class Selection:
    events: list[Event]
    taken: list[int]  # from each source
    homes: dict[str, int]  # of the series that belong to other partitions


@dataclass
class Batch:
    """A transaction's content, and what to count once it is committed."""

    now: int
    records: dict[TopicPartition, Outbox] = field(default_factory=dict)
    offsets: dict[TopicPartition, OffsetAndMetadata] = field(default_factory=dict)
    taken: list[int] = field(default_factory=list)  # events from each source
    outputs: list[Output] = field(default_factory=list)
    rejections: Counter[str] = field(default_factory=Counter)
    intervals: int = 0
    outcomes: int = 0
    rerouted: int = 0
    unkeyed: int = 0

    def outbox(self, topic: str, partition: int) -> Outbox:
        key = TopicPartition(topic, partition)
        if key not in self.records:
            self.records[key] = Outbox(self.now)
        return self.records[key]


class Shard:
    """After `next_batch`, memory is ahead of Kafka. If that batch does not commit, the shard must be thrown away."""

    def __init__(
        self, settings: Settings, number: int, partitions: int, checkpoint: Checkpoint, positions: dict[str, Position]
    ) -> None:
        self.number = number
        self.engine = checkpoint.engine
        self.changelog = TopicPartition(settings.topics.changelog, number)
        self.changelog_end = 0  # the offset after this worker's last write
        self._partitions = partitions
        self._topics = settings.topics
        self._checkpoint = checkpoint
        self._upkeep_due = 0
        limits, zone = self.engine.policy.limits, settings.zone()
        decoders = (Decoder(LABEL, limits, zone), Decoder(FORECAST, limits, zone), None)
        share = max(settings.batch_events // 2, 1)
        self.lanes = [
            Lane(TopicPartition(getattr(self._topics, source), number), positions[source], decoder, limits, share)
            for source, decoder in zip(SOURCES, decoders, strict=True)
        ]

    @property
    def positions(self) -> dict[str, Position]:
        return {source: lane.position for source, lane in zip(SOURCES, self.lanes, strict=True)}

    def upkeep_is_due(self, now: int) -> bool:
        return now >= self._upkeep_due and all(lane.caught_up for lane in self.lanes)

    def select(self) -> Selection:
        """The events that the next batch would take. It changes nothing."""
        events, taken = self._merge()
        known = self.engine.series
        homes = {
            name: home
            for name in set(map(series_of, events))
            if name not in known and (home := home_partition(name, self._partitions)) != self.number
        }
        return Selection(events, taken, homes)

    def next_batch(self, selection: Selection, astray: Set[str], now: int) -> Batch | None:
        """`astray` names the series that this worker's other partitions are about to reroute."""
        batch, before = Batch(now, taken=selection.taken), self.positions
        for lane, count in zip(self.lanes, selection.taken, strict=True):
            for reason, record in lane.take(count):
                self._reject(batch, reason, record)
        events = self._reroute_strays(batch, selection)
        if astray or selection.taken[-1] or any(lane.has_unkeyed for lane in self.lanes):
            events = self._newly_scattered(events, astray, now) + events

        journaled: list[Event] = []
        # In slices, so that a slice's objects are still in the processor's cache when they are encoded and freed.
        for start in range(0, len(events), _SLICE_EVENTS):
            journaled += self._apply(batch, events[start : start + _SLICE_EVENTS])
        if upkeep := self._upkeep(now):
            journaled += self._apply(batch, upkeep)
        if not journaled and self.positions == before:
            return None

        entries, writes = self._checkpoint.record(journaled, now)
        for sequence, entry in entries.items():
            batch.outbox(self._topics.journal, self.number).add(b"%d" % sequence, entry)
        for key, value in writes:
            batch.outbox(*self.changelog).add(key, value)
        self.add_progress(batch)
        for lane in self.lanes:
            batch.unkeyed, lane.unkeyed = batch.unkeyed + lane.unkeyed, 0
        return batch

    def add_progress(self, batch: Batch) -> None:
        """Store where the lanes are, both in the changelog and as the group's offsets."""
        progress = Progress(self._partitions, self.positions, self._checkpoint.sequence, self._checkpoint.is_stored)
        batch.outbox(*self.changelog).add(PROGRESS_KEY, progress.encode())
        note = offset_note(self._partitions)
        batch.offsets = {lane.cursor.partition: OffsetAndMetadata(lane.position[0], note) for lane in self.lanes}

    def _apply(self, batch: Batch, events: list[Event]) -> list[Event]:
        """Returns the events that belong in the journal."""
        output = self.engine.apply(events, batch.now, decoded=True)
        batch.outputs.append(output)
        batch.intervals += len(output.interval_structs)
        batch.outcomes += len(output.outcome_structs)
        topics = self._topics
        for topic, structs in ((topics.intervals, output.interval_structs), (topics.outcomes, output.outcome_structs)):
            if structs:
                batch.outbox(topic, self.number).add_json(structs)
                structs.clear()
        for event, reason, message in output.refusals:
            if event.origin is not None:
                self._reject(batch, reason, encode_rejection(self._source_of(event), reason, message))
        refused = set(map(id, output.unjournaled))
        return [event for event in events if id(event) not in refused] if refused else events

    def _reject(self, batch: Batch, reason: str, record: bytes) -> None:
        batch.outbox(self._topics.rejected, self.number).add(reason.encode(), record)
        batch.rejections[reason] += 1

    def _merge(self) -> tuple[list[Event], list[int]]:
        usable = [count for lane in self.lanes if (count := lane.usable()) is not None]
        if len(usable) < len(self.lanes) or not any(usable):
            return [], [0] * len(self.lanes)
        return merge([lane.events for lane in self.lanes], usable)

    def _reroute_strays(self, batch: Batch, selection: Selection) -> list[Event]:
        """Send other partitions' events to their homes, in merged order. Returns the rest."""
        events, homes = selection.events, selection.homes
        if not homes:
            return events
        for event in events:
            if (name := event.series) in homes:
                record = encode_reroute(event, self._source_of(event))
                batch.outbox(self._topics.rerouted, homes[name]).add(name.encode(), record)
                batch.rerouted += 1
        return [event for event in events if event.series not in homes]

    def _newly_scattered(self, events: list[Event], astray: Set[str], now: int) -> list[Event]:
        known = self.engine.series
        names = dict.fromkeys(event.series for event in events if event.series in astray or is_misplaced(event.origin))
        return [upkeep_event(SCATTER, name, now) for name in names if name not in known or not known[name].scattered]

    def _source_of(self, event: Event) -> dict[str, object]:
        return describe_source(event.origin, self.lanes[event.kind].cursor.partition)

    def _upkeep(self, now: int) -> list[Event]:
        if not self.upkeep_is_due(now):
            return []
        policy = self.engine.policy
        events = self.engine.upkeep(now, _UPKEEP_SERIES)
        if len(events) < _UPKEEP_SERIES:
            shortest = min(policy.wait_ms, policy.idle_expiry_ms or policy.wait_ms)
            self._upkeep_due = now + min(shortest // SCANS_PER_WAIT, _UPKEEP_MS)
        return events
