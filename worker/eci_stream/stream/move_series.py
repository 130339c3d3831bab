"""Moves the series between the changelog's partitions, with one partition's state in memory.

Each earlier partition copies the series that leave it to their new homes. Only once all have does each drop what is no
longer its own. Until then a partition is restored from those of its keys whose series lived there before.
"""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import TypeAlias

from eci_stream.audit.moves import announcement, snapshot_entries
from eci_stream.engine.checkpoint import Write, series_in, snapshots_in, writes_to_begin_with
from eci_stream.engine.health.board import series_with_standing
from eci_stream.engine.policy import Policy
from eci_stream.kafka.partitioning import home_partition
from eci_stream.stream.app_topics import AppTopics
from eci_stream.stream.move_lots import Lots
from eci_stream.stream.move_record import Plan
from eci_stream.stream.move_survey import restored

_Log: TypeAlias = dict[bytes, bytes]


async def copy_leavers(topics: AppTopics, lots: Lots, plan: Plan) -> None:
    """Those of the next partition."""
    number, changelog = plan.copied, topics.settings.topics.changelog
    log = await topics.changelog(number, _lives_in(number, plan.move.before))
    log = {key: value for key, value in log.items() if value}
    if checkpoint := restored(log, number, changelog):
        for writes in checkpoint.snapshot_the_rest():
            await lots.add(changelog, number, writes)
            _apply(log, writes)
    del checkpoint
    for key, value in log.items():
        if (name := _series_of(key)) is not None and (home := home_partition(name, plan.move.after)) != number:
            await lots.add(changelog, home, [(key, value)])
    plan.copied += 1
    await lots.commit()


async def announce(topics: AppTopics, lots: Lots, plan: Plan) -> None:
    """In all partitions at once."""
    entry = announcement(plan.move, plan.sequence, Policy.from_dict(plan.policy))
    for number in range(plan.move.after):
        lots.writes.outbox(topics.settings.topics.journal, number).add(b"%d" % plan.sequence, entry)
    plan.is_announced = True
    await lots.commit()


async def settle(topics: AppTopics, lots: Lots, plan: Plan) -> None:
    """Leave the next partition with just its own series, and give the audit their snapshots."""
    number, names = len(plan.sequences), topics.settings.topics
    log = await topics.changelog(number, _lives_in(number, plan.move.after))
    left = [key for key, value in log.items() if not value]
    for key in left:
        del log[key]
    for entry in islice(snapshot_entries(plan.move, plan.sequence + 1, snapshots_in(log)), plan.entries, None):
        plan.entries += 1
        await lots.add(names.journal, number, [(b"%d" % (plan.sequence + plan.entries), entry)])
    for key in left:
        await lots.add(names.changelog, number, [(key, None)])
    sequence, plan.entries = plan.sequence + plan.entries, 0
    plan.sequences.append(sequence)
    await lots.add(names.changelog, number, writes_to_begin_with(log, sequence, Policy.from_dict(plan.policy)))
    await lots.commit()


def _series_of(key: bytes) -> str | None:
    name = series_in(key)
    return series_with_standing(key) if name is None else name


def _lives_in(number: int, partitions: int) -> Callable[[bytes], bool]:
    return lambda key: (name := _series_of(key)) is None or home_partition(name, partitions) == number


def _apply(log: _Log, writes: Iterable[Write]) -> None:
    for key, value in writes:
        if value is None:
            log.pop(key, None)
        else:
            log[key] = value
