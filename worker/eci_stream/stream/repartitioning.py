"""Moves a stopped app to more partitions. It applies no event, so it needs neither the workers' settings nor Postgres.

1. Mark the changelog, so that no worker starts. Check the state, and store a plan.
2. Add the partitions. From here on there is no way back.
3. Move the series (move_series.py), and the unread rerouted records (move_rerouted.py).
4. In one transaction, give each partition its input positions and take the marks away.

All runs share a transactional id, so each stops the one before it and only then reads the plan.
"""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Final

import msgspec
from aiokafka import TopicPartition
from aiokafka.structs import OffsetAndMetadata

from eci_stream.engine.checkpoint import MOVING_KEY, unfinished_move
from eci_stream.errors import EciError, InputError
from eci_stream.kafka.failures import Remedy, name_of, remedy_for
from eci_stream.kafka.lineage import Lineage
from eci_stream.kafka.transactions import Transactions
from eci_stream.stream import move_series
from eci_stream.stream.app_topics import AppTopics
from eci_stream.stream.gathering import READER, handover_key
from eci_stream.stream.move_lots import Lots
from eci_stream.stream.move_record import MOVED_KEY, PLAN_KEY, Moved, Plan, decode_stored
from eci_stream.stream.move_rerouted import Carried, carry, has_orders, require_movable
from eci_stream.stream.move_survey import make_plan
from eci_stream.stream.placement import first_misplaced
from eci_stream.stream.progress import (
    INPUTS,
    PROGRESS_KEY,
    REROUTED,
    Progress,
    Start,
    moving_note,
    offset_note,
    partition_of,
    source_name,
)

_FENCED_AT_ONCE: Final = 16


@dataclass(frozen=True)
class Result:
    before: int
    after: int
    is_changed: bool
    why_gathered: str | None  # None if the inputs are read apart
    expired: int = 0


async def repartition(topics: AppTopics, after: int, *, grow_inputs: bool, say: Callable[[str], None]) -> Result:
    settings = topics.settings
    transactions = Transactions(settings, f"{settings.group}-repartition", topics.fetcher.answers)
    try:
        await transactions.fence()
        return await _Repartition(topics, transactions, after, grow_inputs, say).run()
    except Exception as error:
        if isinstance(error, EciError) or remedy_for(error) not in (Remedy.RETRY, Remedy.REJOIN):
            raise
        raise EciError(
            f"This run was stopped ({name_of(error)}), by another that has taken over or by a failure of Kafka. "
            f"Nothing is lost: run `eci repartition {after}` again."
        ) from None
    finally:
        await transactions.close()


class _Repartition:
    def __init__(
        self, topics: AppTopics, transactions: Transactions, after: int, grow_inputs: bool, say: Callable[[str], None]
    ) -> None:
        self._topics = topics
        self._names = topics.settings.topics
        self._inputs = (self._names.labels, self._names.forecasts)
        self._transactions = transactions
        self._lots = Lots(transactions, self._names.changelog)
        self._after = after
        self._grow_inputs = grow_inputs
        self._say = say

    async def run(self) -> Result:
        topics, lots, after = self._topics, self._lots, self._after
        if not topics.has_workers():
            await self._fence_workers()  # or a dead one's open transaction would have to time out
        head = await topics.changelog(0, (MOVING_KEY, PLAN_KEY, PROGRESS_KEY).__contains__)
        if PLAN_KEY in head:
            plan = decode_stored(head[PLAN_KEY], Plan)
            if plan.move.after != after:
                raise unfinished_move(plan.move.after)
            self._require_stopped()
        else:
            before = Progress.decode(head[PROGRESS_KEY]).partitions if PROGRESS_KEY in head else topics.partitions
            self._require_growth(before)
            if before == after and MOVING_KEY not in head and (result := await self._nothing_to_do()):
                return result
            plan = await self._begin(before)
        lots.plan = plan
        plan.grows_inputs |= self._grow_inputs
        await self._grow(plan)
        if plan.move.before != after:
            await self._move_series(plan)
        carried = await carry(topics, lots, plan)
        return Result(plan.move.before, after, True, await self._finish(plan, carried), carried.expired)

    def _require_growth(self, before: int) -> None:
        for topic, count in self._topics.own_counts().items():
            if max(count, before) > self._after:
                raise InputError(
                    f"Topic {topic} has {max(count, before)} partitions, and Kafka cannot take any away. Give a count "
                    "of at least that. Fewer workers can share the partitions that there are."
                )

    def _require_stopped(self) -> None:
        """An audit writer learns of a move when it starts, and must do so before it reads anything that follows."""
        settings = self._topics.settings
        for what, group in (("Workers", settings.group), ("Audit writers", settings.audit_group)):
            if members := self._topics.members(group):
                hosts = ", ".join(sorted({member.host for member in members}))
                raise EciError(
                    f"{what} are running: {len(members)} in group {group}, on {hosts}. Stop them all, and run "
                    f"`eci repartition {self._after}` again. One that was killed counts until its session times out."
                )

    async def _nothing_to_do(self) -> Result | None:
        """With the count as it is, all that can change is that gathered inputs are read apart."""
        topics, after = self._topics, self._after
        if self._grow_inputs and any(topics.count_of(topic) < after for topic in self._inputs):
            return None
        why = None
        if topics.is_gathered:
            read = (*self._inputs, self._names.rerouted)
            partitions = [TopicPartition(topic, n) for topic in read for n in range(topics.count_of(topic))]
            done = await topics.committed(partitions)
            why = await self._why_gathered({one: done[one].offset if one in done else 0 for one in partitions})
            if why is None:
                return None
        return Result(after, after, False, why)

    async def _why_gathered(self, unread_from: dict[TopicPartition, int]) -> str | None:
        """`unread_from` has an offset for each partition of the inputs and of the rerouted topic."""
        after, counts = self._after, Counter(partition.topic for partition in unread_from)
        inputs = {partition: at for partition, at in unread_from.items() if partition.topic in self._inputs}
        again = f"run `eci repartition {after}` again"
        for topic in self._inputs:
            if (count := counts[topic]) > after:
                return f"{topic} has {count} partitions. To read it apart, give both inputs and this app that many."
            if count < after:
                return (
                    f"{topic} has {count} partitions. To read the inputs apart, have both grown to {after} and "
                    f"{again}, or add --grow-inputs."
                )
        if where := await first_misplaced(self._topics.fetcher, inputs, after):
            return (
                f"unread input was not placed by its key among {after} partitions, as on {where}. Once the producers "
                f"use the new count and the workers have caught up, stop the workers and {again}."
            )
        if await has_orders(self._topics, {tp: at for tp, at in unread_from.items() if tp not in inputs}):
            return f"a repair or a redrive is waiting. Once the workers have applied it, stop them and {again}."
        return None

    async def _begin(self, before: int) -> Plan:
        topics, lots, names = self._topics, self._lots, self._names
        self._require_stopped()
        for topic in (*topics.own_counts(), *(self._inputs if self._grow_inputs else ())):
            topics.grow(topic, self._after, only_try=True)
        await self._mark(topics.partitions, b"%d" % self._after)
        try:
            await self._fence_workers("redrive")  # one that has started meanwhile must restore again, and sees the mark
            plan = await make_plan(topics, before, self._after, self._say)
            await require_movable(topics, plan)
        except Exception as error:
            if isinstance(error, EciError) or remedy_for(error) is Remedy.REFUSE:
                await self._mark(topics.partitions, None)
            raise
        plan.grows_inputs, lots.plan = self._grow_inputs, plan
        # For the owners of other partitions than the marked ones, and for the commands that give orders.
        note = moving_note(before, self._after)
        lots.writes.offsets[TopicPartition(names.rerouted, 0)] = OffsetAndMetadata(plan.rerouted_from[0][0], note)
        await lots.commit()
        return plan

    async def _mark(self, partitions: int, value: bytes | None) -> None:
        for number in range(partitions):
            self._lots.writes.outbox(self._names.changelog, number).add(MOVING_KEY, value)
        await self._lots.commit()

    async def _fence_workers(self, *others: str) -> None:
        settings, count = self._topics.settings, self._topics.partitions
        ids = [f"{settings.group}-{name}" for name in (*range(count), *others)]
        for start in range(0, len(ids), _FENCED_AT_ONCE):
            async with AsyncExitStack() as stack:
                some = [
                    Transactions(settings, one, self._topics.fetcher.answers) for one in ids[start:][:_FENCED_AT_ONCE]
                ]
                for transactions in some:
                    stack.push_async_callback(transactions.close)
                await asyncio.gather(*(transactions.fence() for transactions in some))

    async def _grow(self, plan: Plan) -> None:
        """A worker refuses unlike counts, so the changelog's new partitions are marked before the others are added."""
        topics, changelog = self._topics, self._names.changelog
        for topic in dict.fromkeys((changelog, *topics.own_counts(), *(self._inputs if plan.grows_inputs else ()))):
            topics.grow(topic, self._after)
            await topics.await_partitions(topic, self._after)
            if topic in (changelog, self._names.journal, self._names.rerouted):
                await self._transactions.await_partitions(topic, self._after)
            if topic == changelog:
                await self._mark(self._after, b"%d" % self._after)

    async def _move_series(self, plan: Plan) -> None:
        topics, lots, move = self._topics, self._lots, plan.move
        while plan.copied < move.before:
            self._say(f"Copying the series that leave partition {plan.copied} of {move.before}.")
            await move_series.copy_leavers(topics, lots, plan)
        if not plan.is_announced:
            await move_series.announce(topics, lots, plan)
        while len(plan.sequences) < move.after:
            self._say(f"Settling partition {len(plan.sequences)} of {move.after}.")
            await move_series.settle(topics, lots, plan)

    async def _finish(self, plan: Plan, carried: Carried) -> str | None:
        """Returns why the inputs are gathered, if they are."""
        names, after, lots = self._names, self._after, self._lots
        inputs = await self._input_starts(plan)
        unread_from = {TopicPartition(names.rerouted, number): start for number, start in enumerate(carried.starts)}
        why = await self._why_gathered(unread_from | {partition: start[0][0] for partition, start in inputs.items()})
        is_gathered = why is not None
        offsets = ([start[0][0] for tp, start in sorted(inputs.items()) if tp.topic == topic] for topic in self._inputs)
        apart_from = None if is_gathered else (next(offsets), next(offsets))
        rerouted = Lineage(await self._topics.fetcher.topic_id(TopicPartition(names.rerouted, 0)))
        roles, note = dict(zip(self._inputs, INPUTS, strict=True)), offset_note(after, is_gathered=is_gathered)

        lots.plan, writes = None, lots.writes
        for key in (PLAN_KEY, *map(handover_key, range(plan.move.before))):
            writes.outbox(names.changelog, READER).add(key, None)
        for number in range(after):
            starts = {
                source_name(roles[partition.topic], partition.partition, number): start
                for partition, start in inputs.items()
                if number == (READER if is_gathered else partition.partition)
            } | {REROUTED: ((carried.starts[number], 0), rerouted)}
            sequence, has_checkpoint = await self._end_of_journal(plan, number)
            progress = Progress.of(after, starts, sequence, has_checkpoint=has_checkpoint, is_gathered=is_gathered)
            outbox = writes.outbox(names.changelog, number)
            outbox.add(MOVING_KEY, None)
            outbox.add(MOVED_KEY, msgspec.json.encode(Moved(carried.until[number], apart_from)))
            outbox.add(PROGRESS_KEY, progress.encode())
            for source, ((offset, _), _) in starts.items():
                writes.offsets[partition_of(source, names, number)] = OffsetAndMetadata(offset, note)
        self._require_stopped()
        await lots.commit()
        await self._topics.await_end_of_move()
        return why

    async def _input_starts(self, plan: Plan) -> dict[TopicPartition, Start]:
        """A partition that was added since the plan is read from its first record."""
        starts: dict[TopicPartition, Start] = {}
        for topic in self._inputs:
            topic_id = await self._topics.fetcher.topic_id(TopicPartition(topic, 0))
            for number in range(self._topics.count_of(topic)):
                starts[TopicPartition(topic, number)] = (0, 0), Lineage(topic_id)
        read = Progress.decode(plan.inputs.encode())
        for source in read.positions.keys() - {REROUTED}:
            starts[partition_of(source, self._names, READER)] = read.positions[source], read.lineages[source]
        return starts

    async def _end_of_journal(self, plan: Plan, number: int) -> tuple[int, bool]:
        """The partition's last sequence, and whether it has a checkpoint."""
        if plan.sequences:
            return plan.sequences[number], True
        log = await self._topics.changelog(number, PROGRESS_KEY.__eq__)
        progress = Progress.decode(log[PROGRESS_KEY]) if PROGRESS_KEY in log else None
        return (progress.sequence, progress.has_checkpoint) if progress else (0, False)
