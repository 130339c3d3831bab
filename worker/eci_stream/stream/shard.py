"""One partition's work: merge its lanes, run the engine, and say what the transaction must hold."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Final

import orjson
from aiokafka import TopicPartition
from aiokafka.structs import OffsetAndMetadata

from eci_stream.engine.checkpoint import Checkpoint, Write
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, KIND, LABEL, ORIGIN, SERIES, Event
from eci_stream.engine.expiry import SCANS_PER_WAIT
from eci_stream.engine.merge import merge
from eci_stream.engine.output import Output, Published
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.transactions import Records
from eci_stream.settings import Settings
from eci_stream.stream.lane import Lane
from eci_stream.stream.origins import Position, describe_source, encode_rejection, encode_reroute
from eci_stream.stream.progress import PROGRESS_KEY, SOURCES, Progress, offset_note

_UPKEEP_MS: Final = 60_000
_UPKEEP_SERIES: Final = 1000
_series_of: Final = itemgetter(SERIES)


@dataclass
class Batch:
    """A transaction's content, and what to count once it is committed."""

    records: Records
    offsets: dict[TopicPartition, OffsetAndMetadata]
    taken: list[int] = field(default_factory=list)  # events from each source
    outputs: list[Output] = field(default_factory=list)
    rejections: Counter[str] = field(default_factory=Counter)
    rerouted: int = 0
    unkeyed: int = 0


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

    def next_batch(self, now: int) -> Batch | None:
        events, taken = self._merge()
        rejections = [
            rejection for lane, count in zip(self.lanes, taken, strict=True) for rejection in lane.take(count)
        ]
        events, strays = self._split_strays(events)
        applied = [(events, self.engine.apply(events, now, decoded=True))] if events else []
        if upkeep := self._upkeep(now):
            applied.append((upkeep, self.engine.apply(upkeep, now, decoded=True)))
        if not (applied or rejections or strays):
            return None

        outputs = [output for _, output in applied]
        for output in outputs:
            for event, reason, message in output.refusals:
                rejections.append((reason, encode_rejection(self._source_of(event), reason, message)))
        entries, writes = self._checkpoint.record([e for pair in applied for e in _journaled(*pair)], now)
        topics = self._topics
        records: dict[TopicPartition, Iterator[Write] | list[Write]] = {}
        if intervals := [event for output in outputs for event in output.intervals]:
            records[TopicPartition(topics.intervals, self.number)] = _encode(intervals)
        if outcomes := [event for output in outputs for event in output.outcomes]:
            records[TopicPartition(topics.outcomes, self.number)] = _encode(outcomes)
        if entries:
            records[TopicPartition(topics.journal, self.number)] = [(b"%d" % n, entry) for n, entry in entries.items()]
        if rejections:
            records[TopicPartition(topics.rejected, self.number)] = [(why.encode(), body) for why, body in rejections]
        records |= strays
        batch = self.progress_batch(writes)
        batch.records = records | dict(batch.records)
        batch.taken, batch.outputs = taken, outputs
        batch.rejections.update(reason for reason, _ in rejections)
        batch.rerouted = sum(map(len, strays.values()))
        for lane in self.lanes:
            batch.unkeyed, lane.unkeyed = batch.unkeyed + lane.unkeyed, 0
        return batch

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

    def _split_strays(self, events: list[Event]) -> tuple[list[Event], dict[TopicPartition, list[Write]]]:
        """Events of other partitions' series go to their homes, in merged order."""
        known = self.engine.series
        homes = {
            name: home
            for name in set(map(_series_of, events))
            if name not in known and (home := home_partition(name, self._partitions)) != self.number
        }
        if not homes:
            return events, {}
        strays: dict[TopicPartition, list[Write]] = defaultdict(list)
        for event in events:
            if (name := event[SERIES]) in homes:
                record = encode_reroute(event, self._source_of(event))
                strays[TopicPartition(self._topics.rerouted, homes[name])].append((name.encode(), record))
        return [event for event in events if event[SERIES] not in homes], strays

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


def _journaled(events: list[Event], output: Output) -> list[Event]:
    refused = set(map(id, output.unjournaled))
    return [event for event in events if id(event) not in refused] if refused else events


def _encode(events: list[Published]) -> Iterator[Write]:
    return zip(map(str.encode, map(itemgetter("series"), events)), map(orjson.dumps, events), strict=True)
