"""The roll-up under `eci.coverage`: one row of sums per track."""

from sqlalchemy import Connection, text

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
_INSERT = f"INSERT INTO eci_private.totals AS t (track, {', '.join(_COLUMNS)}) {_SELECT}"

# OFFSET 0 pins the plan to one index range per history.
_ADD = f"""
    {_INSERT}
    FROM unnest(CAST(:histories AS integer[]), CAST(:after AS bigint[])) AS new (history, after), LATERAL (
        SELECT o.*, j.* FROM ONLY {{table}} o JOIN eci_private.tracks USING (track),
            eci_private.judge(level, lower, upper, actual, calibrated) j
        WHERE history = new.history AND number > new.after OFFSET 0
    ) judged
    GROUP BY track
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
_RECOUNT = text(f"{_INSERT} FROM eci_private.judged WHERE track = ANY(CAST(:tracks AS integer[])) GROUP BY track")
# Starting from the old date passes over the rows that expired before.
_REDATE = """
    UPDATE eci_private.totals t SET {end} = coalesce((
        SELECT time FROM eci_private.kept o WHERE o.track = t.track AND time {inwards} t.{end}
        ORDER BY time {order} LIMIT 1
    ), {end})
    WHERE track = ANY(CAST(:tracks AS integer[]))
"""
_REDATE_FIRST = text(_REDATE.format(end="first_time", inwards=">=", order="ASC"))
_REDATE_LAST = text(_REDATE.format(end="last_time", inwards="<=", order="DESC"))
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


def add_new_rows(connection: Connection, table: str, after: dict[int, int]) -> None:
    """Add each history's outcomes that come after the given number. They are all in that table."""
    connection.execute(text(_ADD.format(table=table)), {"histories": list(after), "after": list(after.values())})


def sum_rows(connection: Connection, history: int, after: int, through: int) -> str | None:
    """The sums of a range of a history's outcomes, as Postgres writes them. Only `subtract` reads them."""
    sums: str | None = connection.scalar(_SUM_RANGE, {"history": history, "after": after, "through": through})
    return sums


def subtract(connection: Connection, sums: str | None) -> None:
    """Take rows out of the roll-up, once they are removed."""
    changed = connection.execute(_SUBTRACT, {"sums": sums}).all()
    recount(connection, [row.track for row in changed if row.doubtful])
    sound = [row for row in changed if not row.doubtful]
    connection.execute(_REDATE_FIRST, {"tracks": [row.track for row in sound if row.was_first]})
    connection.execute(_REDATE_LAST, {"tracks": [row.track for row in sound if row.was_last]})


def recount(connection: Connection, tracks: list[int]) -> None:
    """Sum these tracks afresh. One that has no rows left loses its sums."""
    values = {"tracks": tracks}
    connection.execute(text("DELETE FROM eci_private.totals WHERE track = ANY(CAST(:tracks AS integer[]))"), values)
    connection.execute(_RECOUNT, values)


def first_wrong(connection: Connection, app: str) -> tuple[str, str | None, float] | None:
    """The series, horizon and level of a roll-up that does not match its rows."""
    row = connection.execute(_COMPARE, {"app": app}).first()
    return None if row is None else (row.series, row.horizon, row.level)
