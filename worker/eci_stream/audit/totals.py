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
_ADD = text(f"""
    {_INSERT}
    FROM unnest(CAST(:histories AS integer[]), CAST(:after AS bigint[])) AS new (history, after),
        LATERAL (SELECT * FROM eci_private.judged WHERE history = new.history AND number > new.after OFFSET 0) j
    GROUP BY track
    ON CONFLICT (track) DO UPDATE SET {", ".join(f"{name} = t.{name} + excluded.{name}" for name in _ADDED)},
        first_time = least(t.first_time, excluded.first_time), last_time = greatest(t.last_time, excluded.last_time)
""")
# Subtracting most of a float sum leaves its rounding error behind, so such a track is counted afresh.
_SUBTRACT = text(f"""
    UPDATE eci_private.totals t SET {", ".join(f"{name} = t.{name} - old.{name}" for name in _ADDED)}
    FROM ({_SELECT} FROM eci_private.judged WHERE history = :history AND number <= :through GROUP BY track) old
    WHERE t.track = old.track
    RETURNING t.track,
        t.n + t.warming + t.unlabelled = 0 OR {" OR ".join(f"t.{name} < old.{name}" for name in _SUMS)} AS doubtful
""")
_RECOUNT = text(f"{_INSERT} FROM eci_private.judged WHERE track = ANY(CAST(:tracks AS integer[])) GROUP BY track")
_REDATE = text("""
    UPDATE eci_private.totals t
    SET (first_time, last_time) = (SELECT min(time), max(time) FROM eci_private.outcomes o WHERE o.track = t.track)
    WHERE track = ANY(CAST(:tracks AS integer[]))
""")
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


def add_new_rows(connection: Connection, after: dict[int, int]) -> None:
    """Add each history's outcomes that come after the given number."""
    connection.execute(_ADD, {"histories": list(after), "after": list(after.values())})


def remove_rows(connection: Connection, history: int, through: int) -> None:
    """Delete a history's outcomes up to a number, and take them out of the sums."""
    rows = {"history": history, "through": through}
    changed = connection.execute(_SUBTRACT, rows).all()
    connection.execute(text("DELETE FROM eci_private.outcomes WHERE history = :history AND number <= :through"), rows)
    recount(connection, [row.track for row in changed if row.doubtful])
    connection.execute(_REDATE, {"tracks": [row.track for row in changed if not row.doubtful]})


def recount(connection: Connection, tracks: list[int]) -> None:
    """Sum these tracks afresh. One that has no rows left loses its sums."""
    values = {"tracks": tracks}
    connection.execute(text("DELETE FROM eci_private.totals WHERE track = ANY(CAST(:tracks AS integer[]))"), values)
    connection.execute(_RECOUNT, values)


def first_wrong(connection: Connection, app: str) -> tuple[str, str | None, float] | None:
    """The series, horizon and level of a roll-up that does not match its rows."""
    row = connection.execute(_COMPARE, {"app": app}).first()
    return None if row is None else (row.series, row.horizon, row.level)
