"""Finding the series that an operator means, and sending repairs for them."""

import getpass
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any
from uuid import uuid4

from aiokafka import TopicPartition

from eci_stream.engine.repairs import Note, repair_event
from eci_stream.errors import EciError
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.transactions import Transactions
from eci_stream.stream.app_topics import AppTopics
from eci_stream.stream.batch import Writes
from eci_stream.stream.orders import encode_order
from eci_stream.stream.saved_series import read_partition, require_upgraded_worker


@dataclass(frozen=True)
class Pattern:
    """A series' name or a glob. A name that exists is never read as a glob, so `load[kW]` cannot mean `loadk`."""

    text: str
    exact: bool = False

    @property
    def is_glob(self) -> bool:
        return not self.exact and any(character in self.text for character in "*?[")

    def may_mean(self, name: str) -> bool:
        return name == self.text or (self.is_glob and fnmatchcase(name, self.text))

    def choose(self, names: Collection[str]) -> list[str]:
        return [self.text] if self.text in names else sorted(filter(self.may_mean, names))


async def find_series(topics: AppTopics, pattern: Pattern, *, to_repair: bool) -> dict[str, dict[str, Any]]:
    """The summary of each series that the pattern may mean."""
    found: dict[str, dict[str, Any]] = {}
    for number in range(topics.partitions) if pattern.is_glob else [home_partition(pattern.text, topics.partitions)]:
        saved = await read_partition(topics, number, pattern.may_mean)
        if to_repair:
            require_upgraded_worker(saved.progress)
        found |= saved.summaries
    return found


async def await_rerouting(topics: AppTopics, name: str, seconds: float) -> None:
    """An order waits only for its own partition's input, so what the others hold of the series must get there first."""
    if topics.is_gathered:
        return  # it then waits for all of the input
    inputs = (topics.settings.topics.labels, topics.settings.topics.forecasts)
    ends = {(topic, number): end for topic in inputs for number, end in enumerate(topics.ends(topic))}
    if await topics.wait_for_workers(ends, seconds):
        raise EciError(
            f"Nothing was changed. The events of series {name!r} come on several partitions, and some that were sent "
            "before now may be unread, so they would be applied after this. Let the workers catch up, or raise --wait."
        )


async def send_repairs(
    topics: AppTopics, kinds: Sequence[int], names: Sequence[str], now: int
) -> dict[TopicPartition, int]:
    """All of them or none. Returns where they end in each partition of the rerouted topic."""
    settings, note = topics.settings, Note(_user())
    homes = {name: home_partition(name, topics.partitions) for name in names}
    # An id of its own, so that commands which run at once do not fence each other.
    transactions = Transactions(settings, f"{settings.group}-repair-{uuid4().hex}", topics.fetcher.answers)
    try:
        await transactions.fence()
        routes, writes = topics.routes(), Writes(0, now)
        for kind in kinds:
            for name, home in homes.items():
                number, fence = routes[home]
                order = encode_order(repair_event(kind, name, now, note), fence)
                writes.outbox(settings.topics.rerouted, number).add(name.encode(), order)
        return await transactions.commit(writes.records, {})
    finally:
        await transactions.close()


def _user() -> str:
    try:
        return "".join(filter(str.isprintable, getpass.getuser()))[:256] or "unknown"
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"
