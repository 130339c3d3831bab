"""Looks at a stopped app before a move: it must restore as it would in a worker. Nothing is changed."""

from collections.abc import Callable
from dataclasses import dataclass, field

from aiokafka import TopicPartition

from eci_stream.audit.moves import Move
from eci_stream.engine.checkpoint import Checkpoint, series_in
from eci_stream.engine.core import Engine
from eci_stream.engine.health.board import standings_in
from eci_stream.engine.policy import Policy
from eci_stream.engine.stored import StateError
from eci_stream.errors import EciError
from eci_stream.kafka.fetch import Cursor
from eci_stream.kafka.lineage import Lineage, LogChanged
from eci_stream.stream.app_topics import AppTopics
from eci_stream.stream.clock import now_ms
from eci_stream.stream.gathering import READER, handed_over
from eci_stream.stream.move_record import Plan
from eci_stream.stream.origins import Position
from eci_stream.stream.progress import (
    INPUTS,
    PROGRESS_KEY,
    REROUTED,
    Progress,
    Start,
    partition_of,
    rank_of,
    source_name,
)
from eci_stream.stream.resuming import Resumption, refusal_of


def restored(log: dict[bytes, bytes], number: int, topic: str) -> Checkpoint | None:
    """None if the partition has no state. The log is left as it is."""
    try:
        if PROGRESS_KEY not in log or not Progress.decode(log[PROGRESS_KEY]).has_checkpoint:
            return None
        checkpoint = Checkpoint(Engine(Policy()))
        for _ in checkpoint.restore(dict(log)):
            pass
        for _ in standings_in(log):
            pass
    except StateError as error:
        raise StateError(f"Cannot restore partition {number} of {topic}. {error}") from error
    return checkpoint


async def make_plan(topics: AppTopics, before: int, after: int, say: Callable[[str], None]) -> Plan:
    survey = _Survey(topics, before)
    try:
        for number in range(before):
            say(f"Checking partition {number} of {before}.")
            await survey.look_at(number, with_state=after != before)
        inputs = await survey.inputs()
    except LogChanged as change:
        raise refusal_of(change) from None
    names = topics.settings.topics
    journal, outcomes = (topics.ends(topic)[:before] for topic in (names.journal, names.outcomes))
    # Partitions that were added by hand may have been sent orders.
    survey.rerouted += [(0, 0)] * (topics.count_of(names.rerouted) - before)
    move = Move(now_ms(), before, after, survey.sequences, journal, outcomes)
    policy = max(survey.policies, key=lambda each: each[0])[1] if survey.policies else topics.settings.policy()
    return Plan(move, policy.to_dict(), inputs.encode().decode(), survey.rerouted, survey.last_sequence + 1, False)


@dataclass
class _Survey:
    topics: AppTopics
    partitions: int
    sequences: list[int] = field(default_factory=list)
    last_sequence: int = 0
    rerouted: list[Position] = field(default_factory=list)
    policies: list[tuple[int, Policy]] = field(default_factory=list)  # each with when its partition last had an event
    starts: dict[str, Start] = field(default_factory=dict)  # named as the reader would
    has_begun: bool = False

    async def look_at(self, number: int, *, with_state: bool) -> None:
        topics, names = self.topics, self.topics.settings.topics
        log = await topics.changelog(number, lambda key: with_state or series_in(key) is None)
        progress = Progress.decode(log[PROGRESS_KEY]) if PROGRESS_KEY in log else None
        if progress and progress.partitions != self.partitions:
            raise EciError(
                f"Partition {number} of {names.changelog} was built for {progress.partitions} partitions, and "
                f"partition 0 for {self.partitions}. Restore the topic, or set ECI_APP to a new name."
            )
        if with_state and (checkpoint := restored(log, number, names.changelog)) and checkpoint.logged_policy:
            active_at = max((series.active_at for series in checkpoint.engine.series.values()), default=0)
            self.policies.append((active_at, checkpoint.logged_policy))
        self.sequences.append(progress.sequence if progress and progress.has_checkpoint else 0)
        self.last_sequence = max(self.last_sequence, progress.sequence if progress else 0)
        self.has_begun |= progress is not None

        has_journal = progress is None and topics.ends(names.journal)[number] > 0
        starts = await self._resumption(number).starts(progress, int(has_journal), [REROUTED])
        for source, start in starts.items():
            await self._require_held(partition_of(source, names, number), start)
        self.rerouted.append(starts.pop(REROUTED)[0])
        if number == READER and not (progress and progress.is_gathered):
            self.starts |= handed_over(log)
        for source, start in starts.items():
            role, place = INPUTS[rank_of(source)[0]], partition_of(source, names, number).partition
            self.starts[source_name(role, place, READER)] = start

    async def inputs(self) -> Progress:
        names = self.topics.settings.topics
        counts = {role: self.topics.count_of(getattr(names, role)) for role in INPUTS}
        sources = [source_name(role, number, READER) for role in INPUTS for number in range(counts[role])]
        new = [source for source in sources if source not in self.starts]
        starts = self.starts | await self._resumption(READER).starts_of_new(new, is_first_start=not self.has_begun)
        starts[REROUTED] = ((0, 0), Lineage())  # which every progress record has
        return Progress.of(self.partitions, starts, 0, has_checkpoint=False, is_gathered=True)

    def _resumption(self, number: int) -> Resumption:
        return Resumption(self.topics.settings, number, self.topics.fetcher, self.topics.committed, None)

    async def _require_held(self, partition: TopicPartition, start: Start) -> None:
        """The worker's ways out of a changed log are for the partitions as they are now."""
        (offset, _), lineage = start
        trial = Cursor(partition, offset, Lineage(lineage.topic_id, list(lineage.epochs)))
        while not trial.answered:
            await self.topics.fetcher.fetch([trial])
