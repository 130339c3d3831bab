"""The Faust table of series, and the store behind it."""

import asyncio
import logging
from collections import ChainMap
from collections.abc import Callable, Iterable, MutableMapping
from typing import Any, Final, NoReturn

import faust
from aiokafka import TopicPartition
from faust.stores import STORES
from faust.stores.base import Store
from faust.types import TP, EventT

from eci_stream.engine.series import Series
from eci_stream.kafka.transactions import Transactions
from eci_stream.stream.batch import Batch, Writes
from eci_stream.stream.clock import now_ms
from eci_stream.stream.gathering import READER
from eci_stream.stream.partition import PartitionState
from eci_stream.stream.recovery import Recovery
from eci_stream.stream.split_series import SplitSearch

STORE_URL: Final = "eci://changelog"  # Faust takes a URL that is only a scheme for none
STORES.aliases["eci"] = f"{__name__}:ChangelogStore"


class ChangelogStore(Store[str, Series]):
    """The state of each partition that this worker owns, and the transactional producer that writes its changelog.

    It restores a partition itself, and writes the changelog in the transaction that holds a batch's outputs.
    """

    logger = logging.getLogger("faust.stores")
    recovery: Recovery  # set once Kafka answers

    def __post_init__(self) -> None:
        self.partitions: dict[int, PartitionState] = {}
        self.assigned: set[int] = set()
        self.split_search = SplitSearch()
        self._transactions: dict[int, Transactions] = {}

    @property
    def data(self) -> MutableMapping[str, Series]:  # type: ignore[override]
        return ChainMap(*(state.engine.series for state in self.partitions.values()))

    @property
    def reader(self) -> PartitionState | None:
        """The partition that reads gathered inputs, if they are and this worker has it."""
        state = self.partitions.get(READER)
        return state if state and state.input.is_gathered else None

    async def on_rebalance(
        self, assigned: set[TP], revoked: set[TP], newly_assigned: set[TP], generation_id: int = 0
    ) -> None:
        self.assigned = {tp.partition for tp in assigned if tp.topic == self.recovery.settings.topics.rerouted}
        self.discard(self.partitions.keys() - self.assigned)

    async def restore(self) -> None:
        """Take the assigned partitions over from their last owners."""
        await self.recovery.check_topics()
        async with asyncio.TaskGroup() as group:
            takeovers = [group.create_task(self._take_over(number)) for number in sorted(self.assigned)]
        for takeover in takeovers:
            takeover.result()  # a task group says nothing of a task that was cancelled
        self.split_search.apart_from = self.recovery.apart_from
        if self.recovery.apart_from and not all(one.input.is_gathered for one in self.partitions.values()):
            self.split_search.check_placement()
        # In a history that is there at the first start, the misplaced events may all be on other workers' partitions.
        if len(self.assigned) < self.recovery.partitions:
            states = self.partitions.values()
            self.split_search.is_due |= any(not (one.engine.series or one.input.is_gathered) for one in states)

    async def _take_over(self, number: int) -> None:
        settings = self.recovery.settings
        transactions = Transactions(settings, f"{settings.group}-{number}", self.recovery.fetcher.answers)
        self._transactions[number] = transactions
        state = await self.recovery.take_over(number, transactions, self.partitions.pop(number, None))
        state.health.neighbours = lambda: [one.health for one in self.partitions.values()]
        state.reader_is_current = self.recovery.reader_watch.is_current
        state.input.note_compacted(self.recovery.compacted)
        self.partitions[number] = state

    async def commit(self, writes: Writes) -> None:
        """Commit all, or raise and forget the partition, whose memory is then ahead of Kafka."""
        state = self.partitions[writes.partition]
        try:
            ends = await self._transactions[state.number].commit(writes.records, writes.offsets)
            state.changelog_end = ends[state.changelog]
            outcomes = TopicPartition(self.recovery.settings.topics.outcomes, state.number)
            state.input.outcomes_end = ends.get(outcomes, state.input.outcomes_end)
        except BaseException:
            self.discard([state.number])
            raise

    def needs_fencing(self, number: int) -> bool:
        return self._transactions[number].has_request_adrift

    def discard(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            self.partitions.pop(number, None)

    async def stop_writing(self) -> None:
        """The state stays, in case its partitions come back."""
        closing, self._transactions = self._transactions, {}
        await asyncio.gather(*(transactions.close() for transactions in closing.values()))

    def persisted_offset(self, tp: TP) -> None:
        """Nothing is kept on disk."""

    def reset_state(self) -> None:
        """For `faust reset`, which deletes local files. There are none."""

    def apply_changelog_batch(
        self, batch: Iterable[EventT[Any]], to_key: Callable[[Any], str], to_value: Callable[[Any], Series]
    ) -> NoReturn:
        raise NotImplementedError("The changelog holds a journal and snapshots, which only `restore` can read.")

    async def backup_partition(self, tp: TP | int, flush: bool = True, purge: bool = False, keep: int = 1) -> NoReturn:
        raise NotImplementedError("The changelog is the only copy of this table; back that topic up.")

    def restore_backup(self, tp: TP | int, latest: bool = True, backup_id: int = 0) -> NoReturn:
        raise NotImplementedError("The changelog is the only copy of this table; restore that topic.")


class SeriesTable(faust.Table[str, Series]):
    """`table[name]` is that series: its calibrators, and its events that wait for their other half.

    Only events change it, because the changelog records the events and not each new value.
    """

    logger = logging.getLogger("faust.tables")
    data: ChangelogStore

    def join_and_calibrate(self, batches: list[Batch]) -> list[Writes]:
        """Apply each batch to its partition's series. Returns what must now be committed."""
        states = [self.data.partitions[batch.partition] for batch in batches]
        homes = [state.homes_elsewhere(batch) for state, batch in zip(states, batches, strict=True)]
        apart = [(b, names) for s, b, names in zip(states, batches, homes, strict=True) if not s.input.is_gathered]
        misplaced = {name for _, names in apart for name in names}
        if misplaced and self.data.split_search.comes_first(apart):
            return []
        return [
            writes
            for state, batch, elsewhere in zip(states, batches, homes, strict=True)
            if (writes := state.process(batch, elsewhere, misplaced, now_ms()))
        ]

    def on_key_set(self, key: str, value: Series) -> NoReturn:
        raise TypeError(f"Series {key!r} cannot be set: only forecasts and labels change this table.")

    def on_key_del(self, key: str) -> NoReturn:
        raise TypeError(f"Series {key!r} cannot be deleted: set idle_expiry_days to drop idle series.")
