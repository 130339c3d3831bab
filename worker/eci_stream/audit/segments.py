"""Splits an app's outcomes and quantiles into segments, by order of arrival, so that retention can drop them whole.

A segment is a pair of tables that inherit from `outcomes` and `quantiles`. Until an app has one, its rows go into those
two themselves, as do the rows of any writer that cannot use segments.
"""

from datetime import timedelta
from typing import Final, NamedTuple

from sqlalchemy import Connection, Engine, text

from eci_stream.audit.database import driver, release_locks_if_frozen

_SMALLEST_BYTES = 256 * 2**20
_PER_RETENTION: Final = 8
_MANY = 24  # retention must be stuck


class Tables(NamedTuple):
    outcomes: str
    quantiles: str

    @classmethod
    def of(cls, segment: int | None) -> "Tables":
        suffix = "" if segment is None else f"_{segment:d}"
        return cls(*(f"eci_private.{name}{suffix}" for name in cls._fields))


PARENTS: Final = Tables.of(None)
OUTCOMES_OF_SEGMENT: Final = "to_regclass('eci_private.outcomes_' || segment)"
_QUANTILES_OF_SEGMENT: Final = "to_regclass('eci_private.quantiles_' || segment)"
IS_OWNED: Final = f"(SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = {OUTCOMES_OF_SEGMENT})"
# Logical replication carries neither CREATE nor DROP. A subscriber would stop at a new table, and keep a dropped one.
IS_PUBLISHED: Final = """EXISTS (
    SELECT FROM pg_publication_tables WHERE schemaname = 'eci_private' AND tablename ~ '^(outcomes|quantiles)'
)"""

_WRITABLE = text(f"""
    SELECT segment FROM eci_private.segments WHERE app = :app AND closed_at IS NULL
        AND has_table_privilege({OUTCOMES_OF_SEGMENT}, 'INSERT')
        AND has_table_privilege({OUTCOMES_OF_SEGMENT}, 'SELECT')
        AND has_table_privilege({_QUANTILES_OF_SEGMENT}, 'INSERT')
""")
_MAY_OPEN = text(f"""
    SELECT pg_has_role(relowner, 'USAGE') AND has_schema_privilege(relowner, relnamespace, 'CREATE')
        AND NOT {IS_PUBLISHED}
    FROM pg_class WHERE oid = '{PARENTS.outcomes}'::regclass
""")
_SIZES = text(f"""
    SELECT bytes, age FROM (
        SELECT 0 AS segment, NULL::interval AS age,
            pg_total_relation_size('{PARENTS.outcomes}') + pg_total_relation_size('{PARENTS.quantiles}') AS bytes
        UNION ALL
        SELECT segment, now() - opened_at,
            pg_total_relation_size({OUTCOMES_OF_SEGMENT}) + pg_total_relation_size({_QUANTILES_OF_SEGMENT})
        FROM eci_private.segments WHERE app = :app
    ) sizes WHERE bytes IS NOT NULL ORDER BY segment
""")
_FLOORS = text(f"""
    SELECT segment, CAST(min(time) AS text) AS floor FROM eci_private.segments JOIN eci_private.floors USING (segment)
    WHERE app = :app AND {OUTCOMES_OF_SEGMENT} IS NOT NULL GROUP BY segment ORDER BY segment
""")
_CLOSE = text("UPDATE eci_private.segments SET closed_at = now() WHERE app = :app AND closed_at IS NULL")
_OPEN = text("INSERT INTO eci_private.segments (app) VALUES (:app) RETURNING segment")
_SAME_RIGHTS = text("""
    SELECT format('ALTER TABLE %s OWNER TO %s', CAST(:child AS text), relowner::regrole)
    FROM pg_class WHERE oid = CAST(:parent AS regclass)
    UNION ALL
    SELECT format(
        'GRANT %s ON %s TO %s', privilege_type, CAST(:child AS text),
        coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC')
    )
    FROM pg_class, aclexplode(relacl) WHERE oid = CAST(:parent AS regclass)
""")


def segment_to_write(connection: Connection, app: str) -> int | None:
    """It may be closed before the rows are in. That is harmless: none is dropped for its dates alone."""
    segment: int | None = connection.scalar(_WRITABLE, {"app": app})
    return segment


def read_floors(connection: Connection, app: str) -> dict[int, str]:
    """Each segment that has had rows, oldest first, and a time that none of them is before."""
    return {row.segment: row.floor for row in connection.execute(_FLOORS, {"app": app})}


def take_turn(connection: Connection, app: str) -> bool:
    """Whether this transaction is the one that looks after the app's segments now."""
    release_locks_if_frozen(connection)
    return bool(connection.scalar(text("SELECT pg_try_advisory_xact_lock(hashtext(:app), -1)"), {"app": app}))


def open_when_due(database: Engine, app: str, keep: timedelta | None) -> bool:
    """Start the app's next segment if the last is full. True if it did."""
    with database.begin() as connection:
        if not (take_turn(connection, app) and _is_full(connection, app, keep) and connection.scalar(_MAY_OPEN)):
            return False
        open_segment(connection, app)
        return True


def _is_full(connection: Connection, app: str, keep: timedelta | None) -> bool:
    """A query looks into every segment, so there are few: one for each doubling, or each part of the retention."""
    *earlier, last = connection.execute(_SIZES, {"app": app}).all()
    has_doubled = last.bytes >= sum(each.bytes for each in earlier)
    is_old = keep is not None and 0 < len(earlier) < _MANY and last.age >= keep / _PER_RETENTION
    return bool(last.bytes >= _SMALLEST_BYTES and (has_doubled or is_old))


def open_segment(connection: Connection, app: str) -> None:
    """Its lock on the parents conflicts with no reader or writer. An autovacuum gives way to it after a second."""
    connection.execute(text("SET LOCAL lock_timeout = '5s'"))
    connection.execute(_CLOSE, {"app": app})
    tables = Tables.of(connection.execute(_OPEN, {"app": app}).scalar_one())
    for child, parent in zip(tables, PARENTS, strict=True):
        connection.execute(text(f"CREATE TABLE {child} (LIKE {parent} INCLUDING ALL) INHERITS ({parent})"))
        for statement in connection.scalars(_SAME_RIGHTS, {"child": child, "parent": parent}).all():
            driver(connection).execute(statement)
    connection.execute(text(f"ALTER TABLE {tables.outcomes} REPLICA IDENTITY FULL"))  # it may be published later
