"""Removes what was stored long ago, from the front of each history, so that the rest can still be verified."""

from datetime import timedelta

from sqlalchemy import Connection, Engine, text

from eci_stream.audit import expiry, totals
from eci_stream.audit.database import release_locks_if_frozen, use_indexes
from eci_stream.audit.digests import keep_digests
from eci_stream.audit.replaying import History, JournalReplay, UnknownStart, move_base, read_histories

_EVENTS_PER_STEP = 200_000
_ENTRIES_PER_STEP = 5_000
_REJECTIONS_PER_STEP = 50_000

_LAST_OLD_ENTRY = text("""
    SELECT number, outcomes_stored FROM (
        SELECT * FROM eci_private.journal WHERE history = :history ORDER BY number LIMIT :most
    ) front WHERE stored_at < now() - :keep ORDER BY number DESC LIMIT 1
""")
_EXPIRED = text("SELECT closed_at < now() - :keep FROM eci_private.histories WHERE history = :history")
_DELETE_REJECTED = text("""
    DELETE FROM eci_private.rejected WHERE ctid = ANY(ARRAY(
        SELECT ctid FROM eci_private.rejected WHERE app = :app AND stored_at < now() - :keep
        LIMIT :most FOR UPDATE SKIP LOCKED
    ))
""")
_NOTE_RETENTION = text("""
    INSERT INTO eci_private.retention VALUES (:app, :days, now())
    ON CONFLICT (app) DO UPDATE SET days = excluded.days, applied_at = excluded.applied_at
""")


def prune_step(database: Engine, app: str, partition: int, keep: timedelta, ago: timedelta = timedelta(0)) -> bool:
    """Remove some of what was older than `keep` that long `ago`, in one transaction. True if there may be more."""
    with database.begin() as connection:
        release_locks_if_frozen(connection)
        connection.execute(_NOTE_RETENTION, {"app": app, "days": keep / timedelta(days=1)})
    with database.begin() as connection:
        lock = text("SELECT pg_try_advisory_xact_lock(hashtext(:app), :partition)")
        if not connection.scalar(lock, {"app": app, "partition": partition}):
            return False
        old = {"app": app, "keep": keep + ago, "most": _REJECTIONS_PER_STEP}
        return bool(connection.execute(_DELETE_REJECTED, old).rowcount) or any(
            _prune(connection, history, keep, ago)
            for history in read_histories(connection, app)
            if history.partition == partition
        )


def _prune(connection: Connection, history: History, keep: timedelta, ago: timedelta) -> bool:
    values = {"history": history.id, "keep": keep + ago, "most": _ENTRIES_PER_STEP}
    if connection.scalar(_EXPIRED, values):
        _delete(connection, history, history.entries, history.outcomes, keep)
        for table in ("chain", "base_seals", "base_series", "bases", "histories"):
            connection.execute(text(f"DELETE FROM eci_private.{table} WHERE history = :history"), values)
        return True
    last = connection.execute(_LAST_OLD_ENTRY, values).first()
    if last is None:
        return False
    try:
        replay = _fold(connection, history, last.number)
    except UnknownStart:
        move_base(connection, history.id, last.number, last.outcomes_stored)
        _delete(connection, history, last.number, last.outcomes_stored, keep)
        return True
    if replay.entries == history.removed_entries:
        return False
    replay.save_as_base()
    _delete(connection, history, replay.entries, replay.outcomes, keep)
    return True


def _fold(connection: Connection, history: History, through: int) -> JournalReplay:
    replay, events = JournalReplay(connection, history), 0
    for entry, _ in replay.run(through):
        if replay.outcomes > history.outcomes:  # they have not all been stored yet
            return _fold(connection, history, replay.entries - 1)
        events += len(entry.events)
        if events >= _EVENTS_PER_STEP:
            break
    return replay


def _delete(connection: Connection, history: History, entries: int, outcomes: int, keep: timedelta) -> None:
    release_locks_if_frozen(connection)
    expiry.give_way_to_drops(connection)
    keep_digests(connection, history, outcomes)
    use_indexes(connection)
    sums = totals.sum_rows(connection, history.id, expiry.expired_through(connection, history.id), outcomes)
    expiry.remove_rows(connection, history.app, history.id, outcomes, keep)
    values = {"app": history.app, "partition": history.partition, "history": history.id}
    values |= {"entries": entries, "outcomes": outcomes}
    for statement in (
        "DELETE FROM eci_private.journal WHERE history = :history AND number <= :entries",
        "DELETE FROM eci_private.chain WHERE history = :history AND number < :entries",
        "DELETE FROM eci_private.revisions WHERE history = :history AND number <= :outcomes",
        # The writer adds to the same sums under this lock.
        "SELECT FROM eci_private.histories WHERE (app, partition) = (:app, :partition) FOR NO KEY UPDATE",
    ):
        connection.execute(text(statement), values)
    totals.subtract(connection, history.app, sums)
