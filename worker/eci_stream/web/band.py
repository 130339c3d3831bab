"""A track's intervals and actuals over a window: one by one, or in buckets if there are too many to draw."""

from functools import cache
from typing import Any

from sqlalchemy import Connection, text

from eci_stream.audit.quantile_scores import has_quantiles
from eci_stream.audit.selection import count_revisions
from eci_stream.calibration.leads import LEAD_EDGES_MS, LEAD_NAMES
from eci_stream.scores import landmarks
from eci_stream.web.tracks import (
    BUCKET,
    JUDGED,
    OUTCOMES,
    SERIES_PERIOD,
    TrackPeriod,
    bucket_size,
    millis,
    over_outcomes,
)

MOST_EXACT = 1500
_MOST_BUCKETS = 600

_ISSUES = f"""{OUTCOMES} AND CASE
    WHEN CAST(:ahead AS bigint) IS NULL THEN NOT superseded
    ELSE time - issued_at > CAST(:ahead AS bigint) * interval '1 millisecond' END
"""
_TIMES = f"SELECT DISTINCT time FROM {_ISSUES.format(outcomes='eci.outcomes')}"
_EXTENT = f"SELECT count(*), {millis('min(time)')}, {millis('max(time)')}"
_WHOLE_EXTENT = text(f"{_EXTENT} FROM ({_TIMES}) times")
_LATEST_EXTENT = text(f"{_EXTENT} FROM ({_TIMES} ORDER BY time DESC LIMIT :latest) times")
_POINTS = f"""
    SELECT {millis("min(time)")} AS time,
        CASE WHEN NOT bool_or(lower IS NULL AND status = 'calibrated') THEN min(lower) END AS lower,
        CASE WHEN NOT bool_or(upper IS NULL AND status = 'calibrated') THEN max(upper) END AS upper,
        sum(forecast) AS forecast, count(*) AS forecasts, sum(actual) AS actual, count(actual) AS actuals,
        min(actual) AS lowest, max(actual) AS highest,
        min(actual) FILTER (WHERE {JUDGED} AND missed = 'below') AS below,
        max(actual) FILTER (WHERE {JUDGED} AND missed = 'above') AS above,
        count(*) FILTER (WHERE {JUDGED}) AS n, count(missed) FILTER (WHERE {JUDGED}) AS misses,
        bool_and(status = 'warming') AS warming, {millis("min(issued_at)")} AS issued_at, min(id) AS id
    FROM (
        SELECT DISTINCT ON (time) time, lower, upper, status, forecast, actual, missed, issued_at, id
        FROM {_ISSUES} ORDER BY time, issued_at DESC, superseded
    ) drawn GROUP BY {BUCKET} ORDER BY 1
"""
_FANS = text(f"""
    SELECT {millis("time")} AS time, id, array_agg(p ORDER BY p) AS ps, array_agg(value ORDER BY p) AS fan
    FROM eci.quantiles WHERE {SERIES_PERIOD} AND id = ANY(CAST(:ids AS text[])) AND value IS NOT NULL GROUP BY 1, 2
""")
_UPCOMING = text(f"""
    SELECT {millis("time")} AS time, lower, upper, forecast, status = 'warming' AS warming,
        {millis("issued_at")} AS issued_at, quantiles
    FROM eci.latest WHERE {SERIES_PERIOD} AND level = :level ORDER BY time DESC LIMIT {MOST_EXACT}
""")


def read_band(connection: Connection, track: TrackPeriod, latest: int, lead: str) -> dict[str, Any]:
    """The track's whole window, or its `latest` intervals if that is not 0.

    Of several forecasts for one time it has the last whose lead is in the range `lead` or a longer one.
    """
    place = LEAD_NAMES.index(lead)
    window = {**vars(track), "latest": latest, "ahead": LEAD_EDGES_MS[place - 1] if place else None}
    count, first, last = connection.execute(_LATEST_EXTENT if latest else _WHOLE_EXTENT, window).one()
    if not count:
        return {"step": None, "points": []}
    step = bucket_size(last - first, _MOST_BUCKETS) if count > MOST_EXACT else None
    window |= {"since": first, "until": last, "step": step or 1}
    query = over_outcomes(connection, bool(count_revisions(connection, track.app, track.series)))
    points = [row._asdict() for row in connection.execute(query(_POINTS), window)]
    ids = [point.pop("id") for point in points]
    fans = {} if step else _read_fans(connection, window, ids)
    for point, id_ in zip(points, ids, strict=True):
        point["quantiles"] = fans.get((point["time"], id_), [])
        point["forecast"] /= point.pop("forecasts")  # Divided here, because Postgres raises an error on underflow.
        if actuals := point.pop("actuals"):
            point["actual"] /= actuals
    return {"step": step, "points": points}


def read_upcoming(connection: Connection, track: TrackPeriod) -> dict[str, Any]:
    """The window's last intervals that wait for their labels."""
    points = [row._asdict() for row in connection.execute(_UPCOMING, vars(track))][::-1]
    shown = cache(landmarks)
    for point in points:
        known = [quantile for quantile in point["quantiles"] or () if quantile["value"] is not None]
        ps = shown(tuple(quantile["p"] for quantile in known))
        point["quantiles"] = [quantile for quantile in known if quantile["p"] in ps]
    return {"points": points}


def _read_fans(connection: Connection, window: dict[str, Any], ids: list[str]) -> dict[tuple[int, str], list[Any]]:
    """By time and id, as many quantiles as a chart can tell apart."""
    if not has_quantiles(connection):
        return {}
    rows = connection.execute(_FANS, window | {"ids": ids}).all()
    shown = {ps: landmarks(ps) for ps in {tuple(row.ps) for row in rows}}
    return {
        (row.time, row.id): [
            {"p": p, "value": value} for p, value in zip(row.ps, row.fan, strict=True) if p in shown[tuple(row.ps)]
        ]
        for row in rows
    }
