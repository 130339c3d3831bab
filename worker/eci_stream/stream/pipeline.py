"""The partitions that this worker owns, from assignment to revocation, with one batch in flight."""

import asyncio
import logging
import time
from collections.abc import Callable, MutableMapping
from typing import Final

from aiokafka import errors

from eci_stream.errors import EciError
from eci_stream.kafka.fetch import OffsetGone
from eci_stream.kafka.topics import explain
from eci_stream.kafka.transactions import Transactions
from eci_stream.stream.clock import now_ms
from eci_stream.stream.monitor import Monitor
from eci_stream.stream.recovery import Recovery
from eci_stream.stream.shard import Batch, Selection, Shard

log = logging.getLogger(__name__)

_POLL_SECONDS: Final = 0.5


class Pipeline:
    def __init__(
        self, recovery: Recovery, shards: MutableMapping[int, Shard], monitor: Monitor, rejoin: Callable[[], None]
    ) -> None:
        self.running = asyncio.Event()
        self.failure: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self._recovery = recovery
        self._fetcher = recovery.fetcher
        self._shards = shards
        self._monitor = monitor
        self._rejoin = rejoin
        self._transactions: dict[int, Transactions] = {}
        self._committing = asyncio.Lock()

    async def assign(self, numbers: set[int]) -> bool:
        """Take the partitions over and start. False if that failed."""
        self._monitor.wait_for("its state to be restored")
        for number in set(self._shards) - numbers:
            del self._shards[number]
        try:
            await self._recovery.check_partition_count()
            async with asyncio.TaskGroup() as group:
                takeovers = [group.create_task(self._take_over(number)) for number in sorted(numbers)]
            for takeover in takeovers:
                takeover.result()  # a task group says nothing of a task that was cancelled
        except (Exception, asyncio.CancelledError) as error:
            self.recover_from(error)
            return False
        log.info("Ready, with partitions %s", sorted(numbers))
        self._monitor.wait_for(None)
        self.running.set()
        return True

    async def _take_over(self, number: int) -> None:
        settings = self._recovery.settings
        transactions = self._transactions[number] = Transactions(settings, f"{settings.group}-{number}")
        self._shards[number] = await self._recovery.take_over(number, transactions, self._shards.pop(number, None))

    async def revoke(self) -> None:
        """Finish the batch in flight, and stop writing. The shards stay, in case their partitions come back."""
        self.running.clear()
        self._monitor.wait_for("its partitions")
        async with self._committing:
            closing, self._transactions = self._transactions, {}
            await asyncio.gather(*(transactions.close() for transactions in closing.values()))

    async def fetch(self) -> bool:
        """Fetch until there is work, or a poll has passed. Returns whether there is."""
        shards = list(self._shards.values())
        lanes = [lane for shard in shards for lane in shard.lanes]
        if not lanes:
            await asyncio.sleep(_POLL_SECONDS)
            self._monitor.heard_from_kafka()
            return False
        try:
            if all(lane.drained for lane in lanes):
                await self._fetcher.wait([lane.cursor for lane in lanes], _POLL_SECONDS)
            else:
                await self._fetcher.fetch([lane.cursor for lane in lanes if lane.before_fetch()])
            if not all(lane.drained for lane in lanes):
                # What this second fetch does not find was not produced before the events that are queued now.
                await self._fetcher.fetch([lane.cursor for lane in lanes if lane.before_fetch()])
        except (Exception, asyncio.CancelledError) as error:
            self.recover_from(error)
            return False
        if all(lane.cursor.answered for lane in lanes):
            self._monitor.heard_from_kafka()
        now = now_ms()
        return not all(lane.drained for lane in lanes) or any(shard.upkeep_is_due(now) for shard in shards)

    async def process(self) -> None:
        """One transaction for each partition that has work."""
        async with self._committing:
            if not self.running.is_set():
                return
            try:
                selections = {shard: shard.select() for shard in self._shards.values()}
            except Exception as error:
                self.recover_from(error)
                return
            astray = {name for selection in selections.values() for name in selection.homes}
            await asyncio.gather(*(self._process(shard, chosen, astray) for shard, chosen in selections.items()))

    async def _process(self, shard: Shard, selection: Selection, astray: set[str]) -> None:
        started, now = time.monotonic(), now_ms()
        batch: Batch | None = None
        try:
            if batch := shard.next_batch(selection, astray, now):
                ends = await self._transactions[shard.number].commit(batch.records, batch.offsets)
                shard.changelog_end = ends[shard.changelog]
        except (Exception, asyncio.CancelledError) as error:
            del self._shards[shard.number]  # its memory is ahead of what was committed
            self.recover_from(error)
        else:
            if batch:
                self._monitor.count(batch, time.monotonic() - started)

    def recover_from(self, error: BaseException) -> None:
        """Stop for good, or go back to the group.

        Fencing again without asking the group would let a worker that was paused take its old partitions from
        their new owner.
        """
        task = asyncio.current_task()
        if isinstance(error, asyncio.CancelledError) and task and task.cancelling():
            raise error  # any other cancellation leaked from a task of aiokafka's, and is a failed request
        self.running.clear()
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if (fatal := self._fatal(error)) is None:
            log.warning("Kafka failed a request (%s); rejoining the group to recover", type(error).__name__)
            self._monitor.wait_for("Kafka")
            asyncio.get_running_loop().call_later(1, self._rejoin)
        elif not self.failure.done():
            self.failure.set_result(fatal)

    def _fatal(self, error: BaseException) -> BaseException | None:
        if isinstance(error, OffsetGone):
            return EciError(
                f"{error}: retention deleted events before they were read, or the topic was recreated. "
                "Run `eci worker --resume-from offsets` once to go on from the nearest event that it does hold."
            )
        for cause in (error, error.__cause__):
            name = type(cause).__name__
            if isinstance(cause, errors.KafkaError) and ("Authoriz" in name or "Authentic" in name):
                return explain(cause, self._recovery.settings)
            if isinstance(cause, errors.MessageSizeTooLargeError | errors.InvalidTransactionTimeout):
                return EciError(f"Kafka refused the worker's transaction ({name}). See docs/operations.md.")
        # aiokafka asserts on the state of a transaction that failed in the background.
        passing = (errors.KafkaError, OSError, TimeoutError, asyncio.CancelledError)
        return None if isinstance(error, passing) or _raised_by_aiokafka(error) else error


def _raised_by_aiokafka(error: BaseException) -> bool:
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals.get("__name__", "").startswith("aiokafka.producer")
