"""Tracks, each one series at one horizon and level, and what the queries on them share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, TextClause, text

from eci_stream.audit.latest import has_present, read_health
from eci_stream.audit.selection import count_revisions, revised_outcomes
from eci_stream.web.errors import ApiError
from eci_stream.web.health import why_stale, with_light

EARLIEST, LATEST = -62_135_596_800_000, 253_402_300_799_999  # the years 1 to 9999, in epoch milliseconds

SERIES_PERIOD = """
    app = :app AND series = :series AND coalesce(horizon, '') = :horizon
    AND time >= timestamptz 'epoch' + CAST(:since AS bigint) * interval '1 millisecond'
    AND time <= timestamptz 'epoch' + CAST(:until AS bigint) * interval '1 millisecond'
"""
OUTCOMES = f"{{outcomes}} WHERE {SERIES_PERIOD} AND level = :level"
"""The rows of a `TrackPeriod`, once `over_outcomes` has named the view."""
JUDGED = "status = 'calibrated' AND actual IS NOT NULL"
BUCKET = "date_bin(CAST(:step AS bigint) * interval '1 millisecond', time, 'epoch')"

_SECOND, _MINUTE, _HOUR, _DAY = 1000, 60_000, 3_600_000, 86_400_000
_STEPS = (
    *(1, 10, 100),
    *(unit * count for unit in (_SECOND, _MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(_HOUR * count for count in (1, 2)),  # Longer parts of a day would turn its cycle into a zigzag.
    *(_DAY * count for count in (1, 2, 4, 7, 14, 28)),
)


def millis(expression: str) -> str:
    return f"CAST(extract(epoch FROM {expression}) * 1000 AS bigint)"


# Periods count back from the last time, so one mistyped year must not become it.
_LAST_TIME = """coalesce(
    CASE WHEN last_time > now() + interval '10 years' THEN (
        SELECT max(time) FROM eci.outcomes o
        WHERE (o.app, o.series, o.level) = (c.app, c.series, c.level) AND o.horizon IS NOT DISTINCT FROM c.horizon
            AND time <= now() + interval '10 years'
    ) END, last_time
)"""
_TRACKS = text(f"""
    SELECT coalesce(horizon, '') AS horizon, level, n + warming + unlabelled AS outcomes,
        {millis("first_time")} AS first, {millis(_LAST_TIME)} AS last
    FROM eci.coverage c WHERE app = :app AND series = :series ORDER BY horizon NULLS FIRST, level
""")
_LAST_WAITING = "coalesce(max(time) FILTER (WHERE time <= now() + interval '10 years'), max(time))"
_WAITING = text(f"""
    SELECT coalesce(horizon, '') AS horizon, level, {millis("min(time)")} AS first, {millis(_LAST_WAITING)} AS last
    FROM eci.latest WHERE app = :app AND series = :series GROUP BY 1, 2
""")


@dataclass(frozen=True)
class TrackPeriod:
    """A track and a period of it: the parameters of OUTCOMES."""

    app: str
    series: str
    horizon: str
    """Empty for forecasts that have none."""
    level: float
    since: int
    until: int
    """Inclusive."""


def list_tracks(connection: Connection, app: str, series: str) -> dict[str, Any]:
    """`first` and `last` are a track's outcomes' times, and `upcoming` is the last time that waits for its label."""
    values, present = {"app": app, "series": series}, has_present(connection)
    tracks = {(row.horizon, row.level): row._asdict() for row in connection.execute(_TRACKS, values)}
    for horizon, level, first, last in connection.execute(_WAITING, values) if present else ():
        unsettled = {"horizon": horizon, "level": level, "outcomes": 0, "first": first, "last": first}
        tracks.setdefault((horizon, level), unsettled)["upcoming"] = last
    health = read_health(connection, app, series) if present else None
    if not (tracks or health):
        raise ApiError("unknown_series", "A series appears here once the worker has seen it.")
    return {
        "tracks": [tracks[key] for key in sorted(tracks)],
        "revisions": count_revisions(connection, app, series).get(series, 0),
        "health": with_light(dict(health)) if health else None,
        "stale": why_stale(connection, app, "latest", "health"),
    }


def over_outcomes(connection: Connection, revised: bool) -> Callable[[str], TextClause]:
    """Makes queries on OUTCOMES go by the labels' latest values, which costs nothing in a series with no revisions."""
    outcomes = revised_outcomes(connection) if revised else "eci.outcomes"
    return lambda query: text(query.format(outcomes=outcomes))


def bucket_size(span: int, most: int) -> int:
    """A round step that cuts `span` into about `most` buckets or fewer, and stays the same as data arrives."""
    longest = _STEPS[-1]
    return next((step for step in _STEPS if step * most >= span), -(-span // (most * longest)) * longest)
