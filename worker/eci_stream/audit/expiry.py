"""Gets rid of the outcomes and quantiles that retention removes.

Retention goes in small steps, and a segment is large. So the rows of a segment that will soon be all old are only
marked as expired, which takes them out of every view, and it is dropped after the last. Other rows are deleted.
"""

import time
from datetime import timedelta
from typing import Final

from psycopg.errors import LockNotAvailable
from sqlalchemy import Connection, Engine, text
from sqlalchemy.exc import DBAPIError

from eci_stream.audit.database import use_indexes
from eci_stream.audit.segments import IS_OWNED, IS_PUBLISHED, OUTCOMES_OF_SEGMENT, PARENTS, Tables, take_turn

# As shares of the retention: how soon a segment must be all old, and how long its expired rows may then stay.
_SOON: Final = 0.2
_GRACE: Final = 0.25
_ROWS_PER_STEP = 100_000
_TRIES_TO_LOCK = 40
_PAUSE_SECONDS: Final = 0.025
_DROPPING: Final = {"key": int.from_bytes(b"eci-drop")}

_STEP = "history = :history AND number > :after AND number <= :through"
_TO_BE_DROPPED = text(f"""
    SELECT segment FROM eci_private.segments
    WHERE app = :app AND closed_at < now() - :closed_for AND coalesce(due_at > now(), true)
        AND {IS_OWNED} AND NOT {IS_PUBLISHED}
    ORDER BY segment
""")
_SET_DUE = text("""
    UPDATE eci_private.segments SET due_at = now() + :grace
    WHERE segment = :segment AND coalesce(due_at > now() + :grace, true)
""")
_EXPIRE = text("""
    INSERT INTO eci_private.expired VALUES (:history, :through)
    ON CONFLICT (history) DO UPDATE SET through = greatest(expired.through, excluded.through)
""")
_CLOSED = text(f"""
    SELECT segment, spent FROM eci_private.segments WHERE app = :app AND closed_at IS NOT NULL AND {IS_OWNED}
    ORDER BY segment
""")
# Each history's last row, by one step down the index for each.
_HAS_KEPT_ROWS = """
    WITH RECURSIVE last AS (
        (SELECT history, number FROM {table} ORDER BY history DESC, number DESC LIMIT 1)
        UNION ALL
        SELECT next.* FROM last, LATERAL (
            SELECT history, number FROM {table} WHERE history < last.history ORDER BY history DESC, number DESC LIMIT 1
        ) next
    )
    SELECT EXISTS (SELECT FROM last LEFT JOIN eci_private.expired USING (history) WHERE (number <= through) IS NOT TRUE)
"""
_MARK_SPENT = text("UPDATE eci_private.segments SET spent = true WHERE segment = :segment")
# A drop takes rows even from a snapshot that is older than their expiry. Autovacuum, which has no user, reads none.
_MAY_BE_SEEN = text("""
    SELECT EXISTS (
        SELECT FROM pg_stat_activity a, eci_private.segments s
        WHERE segment = :segment AND datname = current_database() AND pid <> pg_backend_pid() AND usesysid IS NOT NULL
            AND age(a.backend_xmin) >= age(s.xmin)
    )
""")
_OVERDUE = text(f"""
    SELECT segment FROM eci_private.segments WHERE app = :app AND due_at < now() AND {OUTCOMES_OF_SEGMENT} IS NOT NULL
    ORDER BY segment
""")
_DELETE_EXPIRED = """
    DELETE FROM {table} WHERE ctid = ANY(ARRAY(
        SELECT found.ctid FROM eci_private.expired e, LATERAL (
            SELECT ctid FROM {table} WHERE history = e.history AND number <= e.through ORDER BY number LIMIT :most
        ) found LIMIT :most
    ))
"""


def give_way_to_drops(connection: Connection) -> None:
    """Call this before retention reads outcomes. The steps of several writers would never leave a segment unlocked."""
    connection.execute(text("SELECT pg_advisory_xact_lock_shared(:key)"), _DROPPING)


def expired_through(connection: Connection, history: int) -> int:
    query = text("SELECT through FROM eci_private.expired WHERE history = :history")
    return connection.scalar(query, {"history": history}) or 0


def remove_rows(connection: Connection, app: str, history: int, through: int, keep: timedelta) -> None:
    """Take a history's outcomes up to that number, and their quantiles, out of every view."""
    step = {"history": history, "after": expired_through(connection, history), "through": through}
    left: list[str] = []
    for segment in connection.scalars(_TO_BE_DROPPED, {"app": app, "closed_for": keep * (1 - _SOON)}).all():
        tables = Tables.of(segment)
        if connection.scalar(text(f"SELECT number FROM {tables.outcomes} WHERE {_STEP} ORDER BY number LIMIT 1"), step):
            connection.execute(_SET_DUE, {"segment": segment, "grace": keep * _GRACE})
            left += tables
    if left:
        connection.execute(_EXPIRE, step)
    for table in PARENTS:
        delete = f"DELETE FROM {table} WHERE {_STEP} AND tableoid <> ALL(CAST(CAST(:left AS regclass[]) AS oid[]))"
        connection.execute(text(delete), step | {"left": left})


def drop_spent(database: Engine, app: str) -> bool:
    """Go one step towards dropping a segment that holds only expired rows. True if there may be more."""
    with database.begin() as connection:
        closed = connection.execute(_CLOSED, {"app": app}).all()
    return any(_drop(database, app, each.segment) for each in closed if each.spent) or any(
        _mark_if_spent(database, app, each.segment) for each in closed if not each.spent
    )


def _mark_if_spent(database: Engine, app: str, segment: int) -> bool:
    with database.begin() as connection:
        if not _claim(connection, app, segment) or _has_kept_rows(connection, segment):
            return False
        connection.execute(_MARK_SPENT, {"segment": segment})
        return True


def _drop(database: Engine, app: str, segment: int) -> bool:
    which, tables = {"segment": segment}, ", ".join(Tables.of(segment))
    with database.begin() as connection:
        if not _claim(connection, app, segment) or connection.scalar(_MAY_BE_SEEN, which):
            return False
        connection.execute(text("SET LOCAL lock_timeout = '30s'"))
        if not (_locks(connection, f"SELECT pg_advisory_xact_lock({_DROPPING['key']})") and _seize(connection, tables)):
            return False
        if _has_kept_rows(connection, segment):  # from a batch that began before the segment was closed
            connection.execute(text("UPDATE eci_private.segments SET spent = false WHERE segment = :segment"), which)
            return False
        connection.execute(text(f"DROP TABLE {tables}"))
        for table in ("segments", "floors"):
            connection.execute(text(f"DELETE FROM eci_private.{table} WHERE segment = :segment"), which)
        return True


def _claim(connection: Connection, app: str, segment: int) -> bool:
    """False if another writer is at work, or has dropped it."""
    exists = text("SELECT true FROM eci_private.segments WHERE segment = :segment")
    return take_turn(connection, app) and bool(connection.scalar(exists, {"segment": segment}))


def _seize(connection: Connection, tables: str) -> bool:
    """It never queues for the lock, because every later query would queue behind it."""
    for _ in range(_TRIES_TO_LOCK):
        if _locks(connection, f"LOCK {tables} NOWAIT"):
            return True
        time.sleep(_PAUSE_SECONDS)
    return False


def _locks(connection: Connection, statement: str) -> bool:
    try:
        with connection.begin_nested():
            connection.execute(text(statement))
    except DBAPIError as error:
        if not isinstance(error.orig, LockNotAvailable):
            raise
        return False
    return True


def _has_kept_rows(connection: Connection, segment: int) -> bool:
    use_indexes(connection)
    return any(connection.scalar(text(_HAS_KEPT_ROWS.format(table=table))) for table in Tables.of(segment))


def delete_overdue(database: Engine, app: str) -> bool:
    """Delete some expired rows of a segment that could not be dropped in time. True if there may be more."""
    with database.begin() as connection:
        overdue = connection.scalars(_OVERDUE, {"app": app}).all() if take_turn(connection, app) else []
        use_indexes(connection)
        return any(
            connection.execute(text(_DELETE_EXPIRED.format(table=table)), {"most": _ROWS_PER_STEP}).rowcount
            for segment in overdue
            for table in Tables.of(segment)
        )
