"""Carries out the journal's orders to erase: a series' rows go, up to that place in the journal and no further."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Final, NamedTuple, NoReturn

from aiokafka import TopicPartition
from sqlalchemy import Connection, Engine, text

from eci_stream.audit import totals
from eci_stream.audit.database import DatabaseError, describe_failure, release_locks_if_frozen
from eci_stream.audit.positions import Source
from eci_stream.audit.records import UNREADABLE, parse_outcome
from eci_stream.audit.replaying import JournalReplay, UnknownStart, read_histories
from eci_stream.audit.tasks import in_thread
from eci_stream.audit.tracks import series_key
from eci_stream.errors import EciError
from eci_stream.kafka.fetch import Fetcher
from eci_stream.kafka.scan import scan
from eci_stream.settings import Settings

log = logging.getLogger(__name__)

_POLL_SECONDS: Final = 1.0
_IDLE_SECONDS: Final = 10.0
_PAUSE_AFTER_FAILURE_SECONDS: Final = 15.0
_SERIES_PER_STEP: Final = 200

_NEXT = text("""
    SELECT r.partition, history, entry, outcomes_end, coalesce(h.outcomes, 0),
        CASE WHEN opened_at IS NOT NULL AND closed_at IS NULL THEN next_offset END
    FROM eci_private.repairs r JOIN eci_private.positions USING (app, partition)
        LEFT JOIN eci_private.histories h USING (history)
    WHERE action = 'erase' AND erased_at IS NULL AND r.app = :app AND r.partition = ANY(:partitions)
        AND stream = 'outcomes' AND (next_offset >= outcomes_end OR closed_at IS NOT NULL OR opened_at IS NULL)
    ORDER BY history, entry LIMIT 1
""")
_CLAIM = text("""
    SELECT place, series FROM eci_private.repairs
    WHERE (history, entry) = (:history, :entry) AND action = 'erase' AND erased_at IS NULL
    ORDER BY place LIMIT :most FOR UPDATE
""")
_TRACKS = text("SELECT track FROM eci_private.tracks WHERE (series_key, app, series) = (:key, :app, :series)")
_BEFORE = "(history, number) <= (:history, :through)"
_OF_TRACKS = f"track = ANY(CAST(:tracks AS integer[])) AND {_BEFORE}"
_OF_SERIES = "(series_key, app, series) = (:key, :app, :series)"
_DELETE_COUNTED = (
    text(f"""
        WITH erased AS (DELETE FROM eci_private.outcomes WHERE {_OF_TRACKS} RETURNING history, number)
        SELECT FROM erased LEFT JOIN eci_private.expired USING (history) WHERE (number <= through) IS NOT TRUE
    """),  # expired rows go too, but retention has accounted for them
    text(f"DELETE FROM eci_private.revisions WHERE {_OF_SERIES} AND {_BEFORE}"),
)
_DELETE_THE_REST = (
    text(f"DELETE FROM eci_private.quantiles WHERE {_OF_TRACKS}"),
    text("DELETE FROM eci_private.base_seals WHERE series_key = :key"),
)
# A later label may have repeated only a row that is now gone.
_UNMARK_DUPLICATES = text(f"""
    UPDATE eci_private.revisions SET duplicate = false WHERE (history, number) IN (
        SELECT history, number FROM eci_private.compared_revisions WHERE {_OF_SERIES} AND duplicate AND NOT repeats
    )
""")
_RECORD = text("""
    UPDATE eci_private.repairs SET erased_at = now(), erased_rows = :rows
    WHERE (history, entry, place) = (:history, :entry, :place)
""")


class Due(NamedTuple):
    """A journal entry with orders to erase, all of whose earlier outcomes are stored."""

    partition: int
    history: int
    entry: int
    outcomes_end: int
    outcomes_stored: int
    next_offset: int | None  # of the outcomes; None if a gap has closed the history


async def erase_when_due(
    settings: Settings,
    database: Engine,
    fetcher: Fetcher,
    partitions: Callable[[], Collection[int]],
    offsets: Callable[[], Mapping[Source, int]],
) -> NoReturn:
    """`offsets` gives how far this writer has stored. No failure here stops the storing."""
    seen, seen_at = None, 0.0
    while True:
        # An order falls due when records are stored, and it is rare that another writer stores them.
        if seen == (now := (partitions(), offsets())) and time.monotonic() < seen_at + _IDLE_SECONDS:
            await asyncio.sleep(_POLL_SECONDS)
            continue
        seen, seen_at = now, time.monotonic()
        try:
            while (mine := partitions()) and (due := await in_thread(partial(next_due, database, settings.app, mine))):
                through = await _count_by_topic(due, fetcher, settings.topics.outcomes)
                if through is None:
                    through = await in_thread(partial(count_by_journal, database, settings.app, due))
                await in_thread(partial(erase, database, settings.app, due, through))
        except Exception as error:
            url = settings.require_database_url()
            why = describe_failure(url, error) if isinstance(error, DatabaseError) else str(error)
            trace = None if isinstance(error, (EciError, *DatabaseError)) else error
            log.warning("No deleted series' history can be erased for now. %s", why, exc_info=trace)
            await asyncio.sleep(_PAUSE_AFTER_FAILURE_SECONDS)
        await asyncio.sleep(_POLL_SECONDS)


def next_due(database: Engine, app: str, partitions: Collection[int]) -> Due | None:
    with database.connect() as connection:
        row = connection.execute(_NEXT, {"app": app, "partitions": list(partitions)}).first()
    return Due(*row) if row else None


async def _count_by_topic(due: Due, fetcher: Fetcher, topic: str) -> int | None:
    """How many of the history's outcomes came before the order. None if the topic can no longer tell.

    Rows are numbered and hold no offset, so this counts the records that were stored after the order's offset.
    """
    if due.next_offset is None:
        return None
    partition, later = TopicPartition(topic, due.partition), 0
    async for record in scan(fetcher, partition, due.outcomes_end, due.next_offset):
        with suppress(*UNREADABLE):
            parse_outcome(record.value or b"")
            later += 1
    first, _ = await fetcher.extent(partition)
    return due.outcomes_stored - later if first <= due.outcomes_end else None


def count_by_journal(database: Engine, app: str, due: Due) -> int:
    """The same count, far more slowly. A history that began after a gap cannot be replayed, and counts as a whole."""
    with database.connect().execution_options(isolation_level="REPEATABLE READ") as connection:
        history = next((history for history in read_histories(connection, app) if history.id == due.history), None)
        if history is None:
            return 0
        replay = JournalReplay(connection, history)
        try:
            for _ in replay.run(due.entry - 1):
                pass
        except UnknownStart:
            return due.outcomes_stored
        return replay.outcomes


def erase(database: Engine, app: str, due: Due, through: int) -> None:
    """Erase the entry's series up to that outcome, some in each transaction."""
    while True:
        with database.begin() as connection:
            if not _erase_some(connection, due._asdict() | {"app": app, "through": through}, app):
                return


def _erase_some(connection: Connection, where: dict[str, object], app: str) -> bool:
    release_locks_if_frozen(connection)
    connection.execute(text("SELECT pg_advisory_xact_lock(hashtext(:app), :partition)"), where)  # retention's
    claimed = connection.execute(_CLAIM, where | {"most": _SERIES_PER_STEP}).all()
    if not claimed:
        return False
    each = [where | {"place": place, "series": series, "key": series_key(app, series)} for place, series in claimed]
    emptied: list[int] = []
    for values in each:
        tracks = values["tracks"] = list(connection.scalars(_TRACKS, values))
        emptied += tracks
        rows = sum(connection.execute(statement, values).rowcount for statement in _DELETE_COUNTED)
        for statement in (*_DELETE_THE_REST, _RECORD):
            connection.execute(statement, values | {"rows": rows})
    # Last, because it holds up the writer, which adds to the same sums and marks duplicates under this lock.
    connection.execute(
        text("SELECT FROM eci_private.histories WHERE (app, partition) = (:app, :partition) FOR NO KEY UPDATE"), where
    )
    connection.execute(_UNMARK_DUPLICATES, each)
    totals.recount(connection, emptied)
    return True
