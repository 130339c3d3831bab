"""What one partition's worker has waiting, and where in the output topics to go on from that.

The intervals topic cannot tell: it may have dropped an interval that still waits, and holds days of ones that do not.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Final, NamedTuple

from aiokafka import TopicPartition
from sqlalchemy import Connection, text

from eci_stream.audit.records import UNREADABLE
from eci_stream.audit.tasks import in_thread
from eci_stream.audit.waiting import Issue, parse_issue
from eci_stream.engine.checkpoint import Checkpoint, refuse_if_moving
from eci_stream.engine.core import Engine
from eci_stream.engine.policy import Policy
from eci_stream.kafka.compacted import keep_latest
from eci_stream.kafka.fetch import Cursor, Fetcher
from eci_stream.kafka.records import Record
from eci_stream.settings import Settings

_POLL_SECONDS: Final = 0.02
_DROP_OUTDATED: Final = text("""
    WITH outdated AS (
        UPDATE eci_private.tallies SET changelog_id = NULL
        WHERE app = :app AND changelog_id IS DISTINCT FROM :changelog_id RETURNING tally, partition
    ), unlevelled AS (
        UPDATE eci_private.positions SET level_at = NULL
        WHERE app = :app AND stream = 'intervals' AND partition IN (SELECT partition FROM outdated)
    )
    DELETE FROM eci_private.waiting WHERE tally = ANY(ARRAY(SELECT tally FROM outdated))
""")


class Seed(NamedTuple):
    issues: list[Issue]
    intervals_from: int
    outcomes_from: int


async def read_seed(
    settings: Settings, fetcher: Fetcher, partition: int, end_of: Callable[[TopicPartition], Awaitable[int]]
) -> Seed:
    """`end_of` gives the end of all that is written, committed or not.

    The worker may be running, and a transaction ends on one topic after another, so the order matters. Outcomes before
    their start are of intervals before theirs, and all of those have reached the state before it is read.
    """
    topics = settings.topics
    intervals, changelog = TopicPartition(topics.intervals, partition), TopicPartition(topics.changelog, partition)
    _, outcomes_from = await fetcher.extent(TopicPartition(topics.outcomes, partition))
    intervals_from = await end_of(intervals)
    while (await fetcher.extent(intervals))[1] < intervals_from:
        await asyncio.sleep(_POLL_SECONDS)

    log: dict[bytes, bytes] = {}
    first, _ = await fetcher.extent(changelog)
    await _read(fetcher, Cursor(changelog, first), await end_of(changelog), partial(keep_latest, log))
    refuse_if_moving(log)
    overlap: set[str] = set()  # in the state, and also still to be read
    await _read(fetcher, Cursor(intervals, intervals_from), await end_of(intervals), partial(_note_ids, overlap))
    issues = await in_thread(partial(_waiting_in, log))
    return Seed([issue for issue in issues if issue.id not in overlap], intervals_from, outcomes_from)


def drop_outdated(connection: Connection, app: str, changelog_id: str) -> None:
    """The rows of all partitions that are still to be seeded again. A series that has moved must not be there twice."""
    connection.execute(_DROP_OUTDATED, {"app": app, "changelog_id": changelog_id})


async def _read(fetcher: Fetcher, cursor: Cursor, end: int, take: Callable[[list[Record]], None]) -> None:
    """At least up to `end`, and to the end of a transaction."""
    while not (cursor.at_end and cursor.offset >= end):
        if cursor.at_end:
            await asyncio.sleep(_POLL_SECONDS)
        await fetcher.fetch([cursor])
        take(cursor.records)
        cursor.records.clear()


def _note_ids(ids: set[str], records: Iterable[Record]) -> None:
    for record in records:
        with suppress(*UNREADABLE):
            ids.add(parse_issue(record.value or b"").id)


def _waiting_in(log: dict[bytes, bytes]) -> list[Issue]:
    engine = Engine(Policy())
    if b"checkpoint" in log:
        for _ in Checkpoint(engine).restore(log):
            pass
    return list(map(parse_issue, engine.waiting_intervals().interval_records.split()[1::2]))
