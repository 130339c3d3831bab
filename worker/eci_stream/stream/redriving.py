"""Sends rejected events through again, each rejection once.

Which ones have gone is kept in partition 0 of the changelog, under `redriven/TOPIC_ID/...`, and committed with their
orders. All redrives share a transactional id, so each stops the one before it and only then reads that record.
"""

from collections import Counter
from collections.abc import AsyncIterator, Collection
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass, field
from typing import Final
from uuid import uuid4

import msgspec
from aiokafka import TopicPartition

from eci_stream.engine.events import Event
from eci_stream.engine.published import Rejected
from eci_stream.engine.stored import check_version, damaged
from eci_stream.engine.times import parse_time
from eci_stream.errors import EciError
from eci_stream.kafka.failures import Remedy, name_of, remedy_for
from eci_stream.kafka.scan import scan
from eci_stream.kafka.transactions import Transactions
from eci_stream.stream.app_topics import AppTopics
from eci_stream.stream.batch import Writes
from eci_stream.stream.clock import now_ms
from eci_stream.stream.orders import encode_order
from eci_stream.stream.progress import PROGRESS_KEY
from eci_stream.stream.redrivable import Hopeless, Obstacle, RejectionReader
from eci_stream.stream.redrive_queue import RedriveQueue, RejectionId
from eci_stream.stream.saved_series import require_upgraded_worker

VERSION: Final = 1

_WHAT: Final = "record of redriven events"
_PREFIX: Final = b"redriven/"


class _Sent(msgspec.Struct):
    v: int
    rejections: list[RejectionId]


_parse_sent: Final = msgspec.json.Decoder(_Sent).decode
_parse_rejection: Final = msgspec.json.Decoder(Rejected).decode


@dataclass(frozen=True)
class Choice:
    """Which rejections to redrive. The period is of their records' times, and `until` is not in it."""

    reasons: Collection[str] = ()
    since: int | None = None
    until: int | None = None

    def includes(self, rejection: Rejected) -> bool:
        if self.reasons and rejection.reason not in self.reasons:
            return False
        at = parse_time(rejection.timestamp)
        return (self.since is None or at >= self.since) and (self.until is None or at < self.until)


@dataclass
class Tally:
    """What a redrive found and did, by the reason of the rejection."""

    to_send: Counter[str] = field(default_factory=Counter)
    sent_before: Counter[str] = field(default_factory=Counter)
    hopeless: Counter[tuple[str, Obstacle]] = field(default_factory=Counter)
    not_chosen: Counter[str] = field(default_factory=Counter)
    rejected_again: Counter[str] = field(default_factory=Counter)
    first_new_messages: dict[str, str] = field(default_factory=dict)
    is_applied: bool = False
    has_workers: bool = False


async def redrive(topics: AppTopics, choice: Choice, *, dry_run: bool, wait_seconds: float) -> Tally:
    settings = topics.settings
    async with AsyncExitStack() as stack:
        run = _Redrive(topics, stack.enter_context(closing(RedriveQueue())))
        if dry_run:
            await run.plan(choice)
            return run.tally
        transactions = Transactions(settings, f"{settings.group}-redrive", topics.fetcher.answers)
        stack.push_async_callback(transactions.close)
        await transactions.fence()
        await run.plan(choice)
        await run.follow(await run.send(transactions), wait_seconds)
        return run.tally


class _Redrive:
    def __init__(self, topics: AppTopics, queue: RedriveQueue) -> None:
        self.tally = Tally()
        self._topics = topics
        self._names = topics.settings.topics
        self._queue = queue
        self._prefix = _PREFIX
        self._rejected_ends: list[int] = []
        self._outdated_keys: list[bytes] = []

    async def plan(self, choice: Choice) -> None:
        topics, tally = self._topics, self.tally
        self._rejected_ends = topics.ends(self._names.rejected)
        topics.refuse_if_moving()
        await self._read_what_was_sent()
        reader = RejectionReader(topics.settings, topics.partitions)
        for number in range(topics.partitions):
            async for offset, rejection in self._rejections(number, 0):
                self._rejected_ends[number] = max(self._rejected_ends[number], offset + 1)
                try:
                    if not choice.includes(rejection):
                        tally.not_chosen[rejection.reason] += 1
                        continue
                    for place, event in enumerate(reader.events_of(rejection)):
                        is_new = self._queue.add((number, offset, place), event)
                        (tally.to_send if is_new else tally.sent_before)[rejection.reason] += 1
                except Hopeless as hopeless:
                    tally.hopeless[rejection.reason, hopeless.obstacle] += 1

    async def send(self, transactions: Transactions) -> dict[TopicPartition, int]:
        """Returns where the orders end in each partition."""
        routes = self._topics.routes()
        ends: dict[TopicPartition, int] = {}
        for lot in self._queue.lots():
            writes = Writes(0, now_ms())
            for one in lot:
                number, fence = routes[one.home]
                order = encode_order(Event(0, one.kind, "", 0, 0.0), fence, one.source)
                writes.outbox(self._names.rerouted, number).add(b"redriven", order)
            record = writes.outbox(self._names.changelog, 0)
            sent = _Sent(VERSION, [one.rejection for one in lot])
            record.add(self._prefix + uuid4().hex.encode(), msgspec.json.encode(sent))
            while self._outdated_keys:
                record.add(self._outdated_keys.pop(), None)
            try:
                committed = await transactions.commit(writes.records, {})
            except Exception as error:
                if remedy_for(error) not in (Remedy.RETRY, Remedy.REJOIN):
                    raise
                raise EciError(
                    f"This redrive was stopped ({name_of(error)}), by another that has taken over or by a failure of "
                    "Kafka. Run it again to send what is left; nothing is sent twice."
                ) from None
            ends |= {tp: end for tp, end in committed.items() if tp.topic == self._names.rerouted}
        return ends

    async def follow(self, ends: dict[TopicPartition, int], seconds: float) -> None:
        """Wait for the workers, and see what they make of the events."""
        tally = self.tally
        tally.is_applied = not await self._topics.wait_for_orders(ends, seconds)
        tally.has_workers = self._topics.has_workers()
        for number in range(self._topics.partitions) if ends else ():
            async for _, rejection in self._rejections(number, self._rejected_ends[number]):
                if self._queue.holds(msgspec.structs.asdict(rejection)):
                    tally.rejected_again[rejection.reason] += 1
                    tally.first_new_messages.setdefault(rejection.reason, rejection.message)

    async def _rejections(self, number: int, start: int) -> AsyncIterator[tuple[int, Rejected]]:
        async for record in self._topics.read(self._names.rejected, number, start):
            with suppress(ValueError, RecursionError):  # not the worker's: the audit sets such a record aside
                rejection = _parse_rejection(record.value or b"")
                parse_time(rejection.timestamp)
                yield record.offset, rejection

    async def _read_what_was_sent(self) -> None:
        topics, fetcher = self._topics, self._topics.fetcher
        rejected = [TopicPartition(self._names.rejected, number) for number in range(topics.partitions)]
        self._prefix += f"{await fetcher.topic_id(rejected[0])}/".encode()  # a recreated topic reuses the offsets
        firsts = [(await fetcher.extent(partition))[0] for partition in rejected]
        outdated: set[bytes] = set()
        progress, end = None, topics.ends(self._names.changelog)[0]
        # Up to the very end, since a worker's open transaction would hide a later record.
        async for record in scan(fetcher, TopicPartition(self._names.changelog, 0), 0, end):
            key = record.key or b""
            if key == PROGRESS_KEY:
                progress = record.value
            elif record.value is None:
                outdated.discard(key)
            elif key.startswith(_PREFIX):
                sent = _rejections_in(record.value) if key.startswith(self._prefix) else []
                self._queue.note_sent(sent)
                if all(offset < firsts[number] for number, offset, _ in sent):
                    outdated.add(key)
        require_upgraded_worker(progress)
        self._outdated_keys = list(outdated)


def _rejections_in(value: bytes) -> list[RejectionId]:
    try:
        sent = _parse_sent(value)
    except ValueError as error:
        raise damaged(_WHAT, error) from None
    check_version(_WHAT, sent.v, VERSION)
    return sent.rejections
