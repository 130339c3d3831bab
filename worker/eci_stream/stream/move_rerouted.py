"""Copies the rerouted topic's unread records to where a move's new partitions will read them, each series' in order."""

from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import aclosing, suppress
from dataclasses import dataclass
from typing import NamedTuple

from aiokafka import TopicPartition

from eci_stream.engine.checks import Refused
from eci_stream.engine.policy import Limits
from eci_stream.errors import EciError
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.records import Record
from eci_stream.kafka.scan import scan
from eci_stream.stream.app_topics import AppTopics
from eci_stream.stream.forwarding import is_forwarded, split_forwarded
from eci_stream.stream.gathering import READER
from eci_stream.stream.move_lots import Lots
from eci_stream.stream.move_record import Plan
from eci_stream.stream.orders import PASSED, for_all_partitions, with_fence
from eci_stream.stream.origins import Rerouted, decode_reroute


@dataclass
class Carried:
    starts: list[int]  # for each partition, where the copies begin
    until: list[int]  # and where those end that go before all input
    expired: int = 0  # offsets that retention deleted while the move was unfinished


class _Unread(NamedTuple):
    number: int
    record: Record
    place: int  # of its first unread event
    order: Rerouted | None


async def has_orders(topics: AppTopics, starts: Mapping[TopicPartition, int]) -> bool:
    """Whether any record from these offsets on is one."""
    for partition, start in starts.items():
        async with aclosing(scan(topics.fetcher, partition, start)) as records:
            async for record in records:
                if _order_in(record) is not None:
                    return True
    return False


async def require_movable(topics: AppTopics, plan: Plan) -> None:
    """Orders that wait for input are put after all rerouted events, so none of their series may have followed them."""
    ordered: set[tuple[int, bytes | None]] = set()
    async for one in _unread(topics, plan, await topics.settled_ends(topics.settings.topics.rerouted)):
        if one.order is not None and one.order.after != PASSED:
            ordered.add((one.number, None if one.order.source else one.record.key))  # a redriven event names no series
        elif not (one.order or is_forwarded(one.record)) and ordered & {
            (one.number, None),
            (one.number, one.record.key),
        }:
            raise EciError(
                f"Nothing was changed. A repair or a redrive is waiting on partition {one.number}, ahead of rerouted "
                "events. Run a worker until it has caught up, stop it, and try again."
            )


async def carry(topics: AppTopics, lots: Lots, plan: Plan) -> Carried:
    """What a killed run has copied lies before `starts`, so it is never read."""
    topic = topics.settings.topics.rerouted
    starts = await topics.settled_ends(topic)
    plan.rerouted_to = plan.rerouted_to or starts[: len(plan.rerouted_from)]
    carried, has_waiting_orders = Carried(starts, starts), False
    async for one in _unread(topics, plan, plan.rerouted_to):
        if one.order is not None and one.order.after != PASSED:
            has_waiting_orders = True
            continue
        for home, value in _by_home(one, plan.move.after):
            await lots.add(topic, home, [(one.record.key or b"", value)])
    await lots.commit()
    carried.until = await topics.settled_ends(topic)
    if has_waiting_orders:
        async for one in _unread(topics, plan, plan.rerouted_to):
            if one.order is not None and one.order.after and one.order.after != PASSED:
                value = with_fence(one.order, for_all_partitions(one.order.after, one.number))
                await lots.add(topic, READER, [(one.record.key or b"", value)])
        await lots.commit()
    for number, (offset, _) in enumerate(plan.rerouted_from):
        first, _ = await topics.fetcher.extent(TopicPartition(topic, number))
        carried.expired += max(min(first, plan.rerouted_to[number]) - offset, 0)
    return carried


async def _unread(topics: AppTopics, plan: Plan, ends: list[int]) -> AsyncIterator[_Unread]:
    """The reader's come last: an order that went to it was given after any that went to its series' own partition."""
    for number in sorted(range(len(plan.rerouted_from)), key=lambda one: one == READER):
        (offset, place), partition = plan.rerouted_from[number], TopicPartition(topics.settings.topics.rerouted, number)
        async for record in scan(topics.fetcher, partition, offset, ends[number]):
            yield _Unread(number, record, place if record.offset == offset else 0, _order_in(record))


def _order_in(record: Record) -> Rerouted | None:
    with suppress(Refused):
        if not is_forwarded(record) and (origin := decode_reroute(record, Limits()).origin).after is not None:
            assert isinstance(origin, Rerouted)
            return origin
    return None


def _by_home(one: _Unread, partitions: int) -> Iterator[tuple[int, bytes | None]]:
    """All but forwarded events have their series as key. A record that no worker wrote is rejected wherever it goes."""
    record = one.record
    if is_forwarded(record):
        with suppress(Refused):
            yield from split_forwarded(record, one.place, lambda name: home_partition(name, partitions))
            return
    yield home_partition((record.key or b"").decode(errors="replace"), partitions), record.value
