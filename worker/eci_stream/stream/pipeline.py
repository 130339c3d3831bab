"""The agent's way to and from Kafka: fetching its input, committing its writes, and recovering when either fails."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Final

from aiokafka import TopicPartition

from eci_stream.kafka.failures import Remedy, explain, name_of, remedy_for, root_of
from eci_stream.kafka.lineage import LogChanged
from eci_stream.kafka.transactions import RequestAdrift
from eci_stream.stream.batch import Writes
from eci_stream.stream.batch_limit import BatchLimit
from eci_stream.stream.clock import now_ms
from eci_stream.stream.gathering import READER
from eci_stream.stream.inputs import PartitionInput
from eci_stream.stream.monitor import Monitor
from eci_stream.stream.partition import PartitionState
from eci_stream.stream.progress import SOURCES
from eci_stream.stream.recovery import BARRIER_KEY
from eci_stream.stream.resuming import refusal_of
from eci_stream.stream.table import ChangelogStore

log = logging.getLogger(__name__)

_POLL_SECONDS: Final = 0.5
_SCHEMA_SECONDS: Final = 0.1
_IDLE_SECONDS: Final = 15  # a partition with no commit for this long tries one, to learn whether it could
_OFFER_SECONDS: Final = 5  # input that has not reached the agent by then was dropped on the way


class Pipeline:
    """The input that is on its way to the agent, and the commits in flight. A fetch waits for both.

    Events leave their queues only inside the agent, so input that Faust drops is simply offered again.
    """

    def __init__(self, store: ChangelogStore, monitor: Monitor, rejoin: Callable[[], None], batch_events: int) -> None:
        self.store = store
        self.failure: BaseException | None = None  # why the worker must stop
        self._monitor = monitor
        self._rejoin = rejoin
        self._limit = BatchLimit(batch_events)
        monitor.batch_limit = batch_events
        self._running = asyncio.Event()
        self._offered: list[PartitionInput] | None = None
        self._agent_idle = asyncio.Event()
        self._agent_idle.set()
        self._commits: set[asyncio.Task[None]] = set()
        self._failed: set[int] = set()  # the partitions whose last commit failed
        self._tried_at: dict[int, float] = {}  # when each partition last committed

    async def start(self) -> bool:
        """Have the store restore its partitions, and start. False if that failed."""
        self._monitor.wait_for("its state to be restored")
        try:
            await self.store.restore()
        except (Exception, asyncio.CancelledError) as error:
            self.recover_from(error)
            return False
        log.info("Ready, with partitions %s", sorted(self.store.assigned))
        self._failed &= self.store.assigned
        self._tried_at = dict.fromkeys(self.store.assigned, time.monotonic())
        self._monitor.obstacle = self._obstacle()
        self._monitor.wait_for(None)
        self._running.set()
        return True

    async def stop(self) -> None:
        """Finish the commits in flight, and stop writing."""
        self._running.clear()
        self._withdraw_offer()
        self._monitor.wait_for("its partitions")
        await self._finish_commits()
        await self.store.stop_writing()

    async def fetch(self) -> bool:
        """Wait for the agent, then fetch until there is work, or a poll has passed. Returns whether there is."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_OFFER_SECONDS):
                await self._agent_idle.wait()
        self._withdraw_offer()
        await self._finish_commits()
        if self._running.is_set():
            await self.commit(self._trial_writes())
        await self._running.wait()
        if self.store.split_search.is_due:
            await self._gather_if_series_are_split()
            return False

        fetcher, states = self.store.recovery.fetcher, list(self.store.partitions.values())
        for state in states:
            state.input.limit_batches(self._limit.events)
        queues = [queue for state in states for queue in state.input.queues]
        if not queues:
            await asyncio.sleep(_POLL_SECONDS)
            self._monitor.heard_from_kafka()
            return False
        if any(queue.pending for queue in queues):
            await asyncio.sleep(_SCHEMA_SECONDS)
        try:
            if all(queue.drained for queue in queues):
                await fetcher.wait([queue.cursor for queue in queues], _POLL_SECONDS)
            else:
                await fetcher.fetch([queue.cursor for queue in queues if queue.before_fetch()])
            if not all(queue.drained for queue in queues):
                # What this second fetch does not find was not produced before the events that are queued now.
                await fetcher.fetch([queue.cursor for queue in queues if queue.before_fetch()])
                await fetcher.recount(self.store.recovery.inputs, always=self.store.reader is not None)
            if self._running.is_set() and self._follow_partition_counts(states):
                return False
        except (Exception, asyncio.CancelledError) as error:
            self.recover_from(error)
            return False
        if all(queue.cursor.answered for queue in queues):
            self._monitor.heard_from_kafka()
        now = now_ms()
        has_work = not all(queue.drained for queue in queues) or any(state.upkeep_is_due(now) for state in states)
        if not has_work:
            self._failed.clear()
        self._monitor.obstacle = self._obstacle()
        return has_work and self._running.is_set()

    def _follow_partition_counts(self, states: list[PartitionState]) -> bool:
        """Whether there are new input partitions, which must be fetched before anything more is processed."""
        recovery = self.store.recovery
        if recovery.counts_differ() and not all(state.input.is_gathered for state in states):
            self._go_back_to_gather()
            return True
        if any(state.input.is_gathered and state.number != READER for state in states):
            recovery.reader_watch.refresh()
        if (reader := self.store.reader) is None:
            return False
        added = reader.input.add_sources(recovery.all_sources())
        if added:
            reader.input.note_compacted(recovery.compacted)
            log.info("Reading the new partitions %s from their start", ", ".join(f"{t}-{n}" for t, n in added))
        return bool(added)

    async def _gather_if_series_are_split(self) -> None:
        """The other workers learn of it from a note on the group's offsets."""
        recovery = self.store.recovery
        try:
            why = await self.store.split_search.run(recovery.settings, recovery.fetcher, recovery.committed)
            state = next(iter(self.store.partitions.values()), None)
            if why is None or state is None or state.input.is_gathered or not self._running.is_set():
                return
            log.warning("%s", why)
            writes = Writes(state.number, now_ms())
            state.add_progress(writes, asks_to_gather=True)
            await self.commit([writes])
            if self._running.is_set():
                await recovery.await_note_to_gather()
                self._go_back_to_gather()
        except (Exception, asyncio.CancelledError) as error:
            self.recover_from(error)

    def _go_back_to_gather(self) -> None:
        self._running.clear()
        self._monitor.wait_for("its partitions")
        self._rejoin()

    def _trial_writes(self) -> list[Writes]:
        due, trials = time.monotonic() - _IDLE_SECONDS, []
        for number, state in self.store.partitions.items():
            if self._tried_at[number] < due:
                trials.append(Writes(number, now_ms()))
                trials[-1].outbox(*state.changelog).add(BARRIER_KEY, b"1")
        return trials

    def _obstacle(self) -> str | None:
        recovery = self.store.recovery
        topics = recovery.settings.topics
        written = (topics.changelog, topics.journal, topics.intervals, topics.outcomes, topics.rejected, topics.health)
        partitions = (TopicPartition(topic, number) for topic in written for number in self.store.partitions)
        if why := recovery.fetcher.why_unwritable(partitions):
            return f"Kafka, where {why}"
        for queue in (queue for state in self.store.partitions.values() for queue in state.input.queues):
            if queue.pending and queue.pending.trouble:
                return str(queue.pending)
        return f"a commit of partition {min(self._failed)}, whose last one failed" if self._failed else None

    def offer(self) -> list[PartitionInput]:
        """What was fetched, for Faust to carry to the agent. The next fetch or rebalance withdraws it."""
        self._agent_idle.clear()
        self._offered = [state.input for state in self.store.partitions.values()]
        return self._offered

    @contextmanager
    def accept(self, offered: list[PartitionInput]) -> Iterator[list[PartitionInput]]:
        """The agent's turn. It gets the input, or none if the offer was withdrawn meanwhile.

        An error ends here, because Faust would restart the agent on state that is ahead of Kafka.
        """
        inputs = offered if offered is self._offered else []
        try:
            yield inputs
        except Exception as error:
            self.store.discard(one.number for one in inputs)
            self.recover_from(error)
        finally:
            if offered is self._offered:
                self._withdraw_offer()

    async def commit(self, writes: list[Writes]) -> None:
        """One transaction for each partition, all at once. Cancelling the caller does not cut them short."""
        if writes:
            task = asyncio.create_task(self._commit_all(writes))
            self._commits.add(task)
            task.add_done_callback(self._commits.discard)
        await self._finish_commits()

    async def _commit_all(self, writes: list[Writes]) -> None:
        monitor, started, throttled = self._monitor, time.monotonic(), self._monitor.answers.throttled_seconds
        monitor.is_committing = True
        await asyncio.gather(*map(self._commit, writes))
        monitor.is_committing = False
        if any(one.offsets for one in writes):  # a trial says nothing about the size of batches
            self._limit.adapt(
                max(sum(one.counts.taken) for one in writes),
                time.monotonic() - started,
                failed=any(one.partition in self._failed for one in writes),
                throttled=monitor.answers.throttled_seconds > throttled,
            )
        monitor.batch_limit = self._limit.events

    async def _commit(self, writes: Writes) -> None:
        try:
            await self.store.commit(writes)
            now = self._tried_at[writes.partition] = time.monotonic()
            if writes.offsets:
                self._monitor.count(writes.counts, now - writes.started)
            self._failed.discard(writes.partition)
            if self.store.needs_fencing(writes.partition):
                self.recover_from(RequestAdrift())
        except (Exception, asyncio.CancelledError) as error:
            self._failed.add(writes.partition)
            self.recover_from(error)

    async def _finish_commits(self) -> None:
        if self._commits:
            await asyncio.wait(self._commits)

    def _withdraw_offer(self) -> None:
        self._offered = None
        self._agent_idle.set()

    def recover_from(self, error: BaseException) -> None:
        """Stop for good, or go back to the group.

        Fencing again without asking the group would let a worker that was paused take its old partitions from
        their new owner.
        """
        task = asyncio.current_task()
        if isinstance(error, asyncio.CancelledError) and task and task.cancelling():
            raise error  # any other cancellation leaked from a task of aiokafka's, and is a failed request
        self._running.clear()
        self._withdraw_offer()
        if (fatal := self._fatal(error)) is None:
            said = self._monitor.answers.latest_trouble() or ""
            log.warning("Kafka failed a request (%s); rejoining the group to recover. %s", name_of(error), said)
            self._monitor.wait_for(f"Kafka, after {name_of(error)}")
            asyncio.get_running_loop().call_later(1, self._rejoin)
        elif self.failure is None:
            self.failure = fatal

    def _fatal(self, error: BaseException) -> BaseException | None:
        """An error that could be retried has by now outlasted its deadline, and so it too leads back to the group."""
        settings, error = self.store.recovery.settings, root_of(error)
        if isinstance(error, LogChanged):
            # For any other topic, the next restore finds out what is left of the state.
            inputs = [getattr(settings.topics, source) for source in SOURCES]
            return refusal_of(error) if error.partition.topic in inputs else None
        remedy = remedy_for(error)
        if remedy is Remedy.REFUSE:
            return explain(error, settings, "the worker's transaction")
        return None if remedy else error
