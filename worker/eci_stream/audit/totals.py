"""The roll-up under `eci.coverage`: one row of sums per track."""

from sqlalchemy import Connection, text

from eci_stream.audit.segments import PARENTS, Tables, read_floors

_COUNTS = {
    "n": "count(*) FILTER (WHERE counted)",
    "below": "count(*) FILTER (WHERE below AND calibrated)",
    "above": "count(*) FILTER (WHERE above AND calibrated)",
    "bounded": "count(*) FILTER (WHERE counted AND lower IS NOT NULL AND upper IS NOT NULL)",
    "scored": "count(*) FILTER (WHERE counted AND coalesce(lower, upper) IS NOT NULL)",
    "warming": "count(actual) FILTER (WHERE NOT calibrated)",
    "unlabelled": "count(*) FILTER (WHERE actual IS NULL)",
}
_SUMS = {
    "width_sum": "coalesce(sum(width) FILTER (WHERE counted), 0)",
    "winkler_sum": "coalesce(sum(winkler) FILTER (WHERE counted), 0)",
}
_ADDED = _COUNTS | _SUMS
_COLUMNS = _ADDED | {"first_time": "min(time)", "last_time": "max(time)"}
_SELECT = "SELECT track, " + ", ".join(f"{formula} AS {name}" for name, formula in _COLUMNS.items())
_INSERT = f"INSERT INTO eci_private.totals AS t (track, {', '.join(_COLUMNS)})"

# OFFSET 0 pins the plan to one index range per history.
_ADD = f"""
    WITH sums AS (
        {_SELECT}
        FROM unnest(CAST(:histories AS integer[]), CAST(:after AS bigint[])) AS new (history, after), LATERAL (
            SELECT o.*, j.* FROM ONLY {{table}} o JOIN eci_private.tracks USING (track),
                eci_private.judge(level, lower, upper, actual, calibrated) j
            WHERE history = new.history AND number > new.after OFFSET 0
        ) judged
        GROUP BY track
    ), lowered AS (
        INSERT INTO eci_private.floors SELECT CAST(:segment AS integer), :history, min(first_time) FROM sums
        WHERE CAST(:segment AS integer) IS NOT NULL HAVING count(*) > 0
        ON CONFLICT (segment, history) DO UPDATE SET time = excluded.time WHERE excluded.time < floors.time
    )
    {_INSERT} SELECT * FROM sums
    ON CONFLICT (track) DO UPDATE SET {", ".join(f"{name} = t.{name} + excluded.{name}" for name in _ADDED)},
        first_time = least(t.first_time, excluded.first_time), last_time = greatest(t.last_time, excluded.last_time)
"""
_SUM_RANGE = text(f"""
    SELECT CAST(array_agg(sums) AS text) FROM (
        {_SELECT} FROM eci_private.judged WHERE history = :history AND number > :after AND number <= :through
        GROUP BY track
    ) sums
""")
# Subtracting most of a float sum leaves its rounding error behind, so such a track is counted afresh.
_SUBTRACT = text(f"""
    UPDATE eci_private.totals t SET {", ".join(f"{name} = t.{name} - gone.{name}" for name in _ADDED)}
    FROM unnest(CAST(:sums AS eci_private.totals[])) gone WHERE t.track = gone.track
    RETURNING t.track, gone.first_time <= t.first_time AS was_first, gone.last_time >= t.last_time AS was_last,
        t.n + t.warming + t.unlabelled = 0 OR {" OR ".join(f"t.{name} < gone.{name}" for name in _SUMS)} AS doubtful
""")
_RECOUNT = text(f"""
    {_INSERT} {_SELECT} FROM eci_private.judged WHERE track = ANY(CAST(:tracks AS integer[])) GROUP BY track
""")
# Starting from the old date passes over the rows that expired before.
_REDATE_LAST = text("""
    UPDATE eci_private.totals t SET last_time = coalesce((
        SELECT time FROM eci_private.kept o WHERE o.track = t.track AND time <= t.last_time ORDER BY time DESC LIMIT 1
    ), last_time)
    WHERE track = ANY(CAST(:tracks AS integer[]))
""")
_REDATE_FIRST = """
    UPDATE eci_private.totals t SET first_time = coalesce(({search}), first_time)
    WHERE track = ANY(CAST(:tracks AS integer[]))
"""
_FIRST_IN_TABLE = """
    SELECT time FROM ONLY {table} o WHERE o.track = t.track AND time >= t.first_time
        AND NOT EXISTS (SELECT FROM eci_private.expired e WHERE e.history = o.history AND o.number <= e.through)
    ORDER BY time LIMIT 1
"""
_UNLESS_FOUND = """
    SELECT CASE WHEN found <= CAST(:{floor} AS timestamptz) THEN found ELSE least(found, ({search})) END
    FROM (SELECT ({so_far}) AS found OFFSET 0) so_far
"""
_DIFFERENCES = [f"t.{name} IS DISTINCT FROM c.{name}" for name in _COLUMNS if name not in _SUMS] + [
    f"abs(t.{name} - c.{name}) > greatest(c.{name}, 1e-200) * 1e-8" for name in _SUMS
]
_COMPARE = text(f"""
    SELECT series, horizon, level
    FROM eci_private.totals t
        FULL JOIN ({_SELECT} FROM eci_private.judged WHERE app = :app GROUP BY track) c USING (track)
        JOIN eci_private.tracks USING (track)
    WHERE app = :app AND ({" OR ".join(_DIFFERENCES)})
    ORDER BY series, horizon, level LIMIT 1
""")


def add_new_rows(connection: Connection, segment: int | None, after: dict[int, int]) -> None:
    """Add each history's outcomes that come after the given number. They are all in that segment."""
    values = {"histories": list(after), "after": list(after.values()), "segment": segment, "history": min(after)}
    connection.execute(text(_ADD.format(table=Tables.of(segment).outcomes)), values)


def sum_rows(connection: Connection, history: int, after: int, through: int) -> str | None:
    """The sums of a range of a history's outcomes, as Postgres writes them. Only `subtract` reads them."""
    sums: str | None = connection.scalar(_SUM_RANGE, {"history": history, "after": after, "through": through})
    return sums


def subtract(connection: Connection, app: str, sums: str | None) -> None:
    """Take rows out of the roll-up, once they are removed."""
    changed = connection.execute(_SUBTRACT, {"sums": sums}).all()
    recount(connection, [row.track for row in changed if row.doubtful])
    sound = [row for row in changed if not row.doubtful]
    _redate_first(connection, app, [row.track for row in sound if row.was_first])
    connection.execute(_REDATE_LAST, {"tracks": [row.track for row in sound if row.was_last]})


def _redate_first(connection: Connection, app: str, tracks: list[int]) -> None:
    """Nearly every step does this for every track, so it reads only the segments that could hold an earlier time."""
    search, floors = _FIRST_IN_TABLE.format(table=PARENTS.outcomes), {}
    for segment, floor in read_floors(connection, app).items():
        floors[name := f"floor_{segment}"] = floor
        in_segment = _FIRST_IN_TABLE.format(table=Tables.of(segment).outcomes)
        search = _UNLESS_FOUND.format(floor=name, search=in_segment, so_far=search)
    connection.execute(text(_REDATE_FIRST.format(search=search)), {"tracks": tracks, **floors})


def recount(connection: Connection, tracks: list[int]) -> None:
    """Sum these tracks afresh. One that has no rows left loses its sums."""
    values = {"tracks": tracks}
    connection.execute(text("DELETE FROM eci_private.totals WHERE track = ANY(CAST(:tracks AS integer[]))"), values)
    connection.execute(_RECOUNT, values)


def first_wrong(connection: Connection, app: str) -> tuple[str, str | None, float] | None:
    """The series, horizon and level of a roll-up that does not match its rows."""
    row = connection.execute(_COMPARE, {"app": app}).first()
    return None if row is None else (row.series, row.horizon, row.level)
