"""One partition's work: merge its lanes, run the engine, and say what the transaction must hold."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, field
from operator import attrgetter, itemgetter
from typing import Final

from aiokafka import TopicPartition
from aiokafka.structs import OffsetAndMetadata

from eci_stream.engine.checkpoint import Checkpoint, Write
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, KIND, LABEL, ORIGIN, SCATTER, SERIES, Event, upkeep_event
from eci_stream.engine.expiry import SCANS_PER_WAIT
from eci_stream.engine.merge import merge
from eci_stream.engine.output import Interval, LabelOutcome, Outcome, Output, encode
from eci_stream.kafka.partitioning import home_partition
from eci_stream.settings import Settings
from eci_stream.stream.lane import Lane
from eci_stream.stream.origins import Position, describe_source, encode_rejection, encode_reroute, is_misplaced
from eci_stream.stream.progress import PROGRESS_KEY, SOURCES, Progress, offset_note

_SLICE_EVENTS: Final = 1024
_UPKEEP_MS: Final = 60_000
_UPKEEP_SERIES: Final = 1000
_series_of: Final = itemgetter(SERIES)
_name_of: Final = attrgetter("series")


@dataclass
class Selection:
    events: list[Event]
    taken: list[int]  # from each source
    homes: dict[str, int]  # of the series that belong to other partitions


@dataclass
class Batch:
    """A transaction's content, and what to count once it is committed."""

    records: dict[TopicPartition, Iterable[Write]]
    offsets: dict[TopicPartition, OffsetAndMetadata]
    taken: list[int] = field(default_factory=list)  # events from each source
    outputs: list[Output] = field(default_factory=list)
    rejections: Counter[str] = field(default_factory=Counter)
    intervals: int = 0
    outcomes: int = 0
    rerouted: int = 0
    unkeyed: int = 0


@dataclass
class _Published:
    rejections: list[tuple[str, bytes]]  # (reason, record)
    intervals: list[Write] = field(default_factory=list)
    outcomes: list[Write] = field(default_factory=list)
    journaled: list[Event] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)  # for their counts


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
            for name in set(map(_series_of, events))
            if name not in known and (home := home_partition(name, self._partitions)) != self.number
        }
        return Selection(events, taken, homes)

    def next_batch(self, selection: Selection, astray: Set[str], now: int) -> Batch | None:
        """`astray` names the series that this worker's other partitions are about to reroute."""
        before, taken = self.positions, selection.taken
        rejections = [rejection for lane, n in zip(self.lanes, taken, strict=True) for rejection in lane.take(n)]
        events, strays = self._split_strays(selection)
        if astray or taken[-1] or any(lane.has_unkeyed for lane in self.lanes):
            events = self._newly_scattered(events, astray, now) + events
        published = _Published(rejections)
        # In slices, so that a slice's objects are still in the processor's cache when they are encoded and freed.
        for start in range(0, len(events), _SLICE_EVENTS):
            self._apply(events[start : start + _SLICE_EVENTS], now, published)
        if upkeep := self._upkeep(now):
            self._apply(upkeep, now, published)
        if not published.outputs and self.positions == before:
            return None

        entries, writes = self._checkpoint.record(published.journaled, now)
        batch = self.progress_batch(writes)
        batch.records |= strays
        self._add(batch, self._topics.intervals, published.intervals)
        self._add(batch, self._topics.outcomes, published.outcomes)
        self._add(batch, self._topics.journal, [(b"%d" % sequence, entry) for sequence, entry in entries.items()])
        self._add(batch, self._topics.rejected, [(reason.encode(), record) for reason, record in rejections])

        batch.taken, batch.outputs = taken, published.outputs
        batch.intervals, batch.outcomes = len(published.intervals), len(published.outcomes)
        batch.rejections.update(reason for reason, _ in rejections)
        batch.rerouted = sum(map(len, strays.values()))
        for lane in self.lanes:
            batch.unkeyed, lane.unkeyed = batch.unkeyed + lane.unkeyed, 0
        return batch

    def _apply(self, events: list[Event], now: int, published: _Published) -> None:
        output = self.engine.apply(events, now, decoded=True)
        published.intervals += _encoded(output.interval_structs)
        published.outcomes += _encoded(output.outcome_structs)
        output.interval_structs.clear()
        output.outcome_structs.clear()
        published.outputs.append(output)
        published.rejections += [
            (reason, encode_rejection(self._source_of(event), reason, message))
            for event, reason, message in output.refusals
            if event[ORIGIN] is not None
        ]
        refused = set(map(id, output.unjournaled))
        published.journaled += [event for event in events if id(event) not in refused] if refused else events

    def _add(self, batch: Batch, topic: str, records: Iterable[Write]) -> None:
        if records:
            batch.records[TopicPartition(topic, self.number)] = records

    def progress_batch(self, writes: list[Write]) -> Batch:
        """A batch that stores where the lanes are, both in the changelog and as the group's offsets."""
        progress = Progress(self._partitions, self.positions, self._checkpoint.sequence, self._checkpoint.is_stored)
        note = offset_note(self._partitions)
        return Batch(
            records={self.changelog: [*writes, (PROGRESS_KEY, progress.encode())]},
            offsets={lane.cursor.partition: OffsetAndMetadata(lane.position[0], note) for lane in self.lanes},
        )

    def _merge(self) -> tuple[list[Event], list[int]]:
        usable = [count for lane in self.lanes if (count := lane.usable()) is not None]
        if len(usable) < len(self.lanes) or not any(usable):
            return [], [0] * len(self.lanes)
        return merge([lane.events for lane in self.lanes], usable)

    def _split_strays(self, selection: Selection) -> tuple[list[Event], dict[TopicPartition, list[Write]]]:
        """Events of other partitions' series go to their homes, in merged order."""
        events, homes = selection.events, selection.homes
        if not homes:
            return events, {}
        strays: dict[TopicPartition, list[Write]] = defaultdict(list)
        for event in events:
            if (name := event[SERIES]) in homes:
                record = encode_reroute(event, self._source_of(event))
                strays[TopicPartition(self._topics.rerouted, homes[name])].append((name.encode(), record))
        return [event for event in events if event[SERIES] not in homes], strays

    def _newly_scattered(self, events: list[Event], astray: Set[str], now: int) -> list[Event]:
        known = self.engine.series
        names = dict.fromkeys(
            event[SERIES] for event in events if event[SERIES] in astray or is_misplaced(event[ORIGIN])
        )
        return [upkeep_event(SCATTER, name, now) for name in names if name not in known or not known[name].scattered]

    def _source_of(self, event: Event) -> dict[str, object]:
        return describe_source(event[ORIGIN], self.lanes[event[KIND]].cursor.partition)

    def _upkeep(self, now: int) -> list[Event]:
        if not self.upkeep_is_due(now):
            return []
        policy = self.engine.policy
        events = self.engine.upkeep(now, _UPKEEP_SERIES)
        if len(events) < _UPKEEP_SERIES:
            shortest = min(policy.label_wait_ms, policy.idle_expiry_ms or policy.label_wait_ms)
            self._upkeep_due = now + min(shortest // SCANS_PER_WAIT, _UPKEEP_MS)
        return events


def _encoded(structs: Sequence[Interval | Outcome | LabelOutcome]) -> Iterable[Write]:
    return zip(map(str.encode, map(_name_of, structs)), map(encode, structs), strict=True)
