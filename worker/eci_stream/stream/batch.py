"""What goes into the engine for one partition, and what comes out for Kafka."""

import time
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

from aiokafka import TopicPartition
from aiokafka.structs import OffsetAndMetadata

from eci_stream.engine.events import Event
from eci_stream.engine.output import Output
from eci_stream.errors import FeedWarning
from eci_stream.kafka.outbox import Outbox


@dataclass
class Batch:
    """The events that one transaction of one partition takes, merged by time."""

    partition: int
    events: list[Event]
    taken: list[int]  # how many of them each input queue gave
    queues: list[int] | None = None  # which one gave each, where an input has several

    def queue_of(self, event: Event) -> int:
        """Of a label or a forecast. One that was rerouted needs none, and gets any."""
        if self.queues is not None:
            return self._queues_by_id[id(event)]
        return event.kind if len(self.taken) > 1 else 0

    @cached_property
    def _queues_by_id(self) -> dict[int, int]:
        return dict(zip(map(id, self.events), self.queues or (), strict=True))


@dataclass
class Counts:
    """What a batch adds to the metrics, once it is committed."""

    taken: list[int] = field(default_factory=lambda: [0, 0, 0])  # labels, forecasts and rerouted events
    rejections: Counter[str] = field(default_factory=Counter)  # by reason
    skipped: Counter[str] = field(default_factory=Counter)  # by reason
    warnings: list[FeedWarning] = field(default_factory=list)
    compacted: Counter[str] = field(default_factory=Counter)  # offsets that were emptied unread, by topic
    reusing_keys: set[str] = field(default_factory=set)  # compacted topics with different events under one key
    rerouted: int = 0
    unkeyed: int = 0
    intervals: int = 0
    outcomes: int = 0
    duplicates: int = 0
    expired_forecasts: int = 0
    expired_labels: int = 0
    judged: int = 0
    misses: int = 0

    def add(self, output: Output) -> None:
        self.warnings += output.warnings
        self.intervals += output.interval_count
        self.outcomes += output.outcome_count
        self.duplicates += output.duplicates
        self.expired_forecasts += output.expired_forecasts
        self.expired_labels += output.expired_labels
        self.judged += output.judged
        self.misses += output.misses


@dataclass
class Writes:
    """All that one partition's transaction holds: the outputs, the changelog's records and the group's offsets."""

    partition: int
    now: int  # the wall clock for the engine, and the records' timestamp
    counts: Counts = field(default_factory=Counts)
    records: dict[TopicPartition, Outbox] = field(default_factory=dict)
    offsets: dict[TopicPartition, OffsetAndMetadata] = field(default_factory=dict)
    started: float = field(default_factory=time.monotonic)

    def outbox(self, topic: str, partition: int) -> Outbox:
        key = TopicPartition(topic, partition)
        if key not in self.records:
            self.records[key] = Outbox(self.now)
        return self.records[key]
