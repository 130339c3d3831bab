"""A track's intervals and actuals over a window: one by one, or in buckets if there are too many to draw."""

from typing import Any

from sqlalchemy import Connection, text

from eci_stream.web.tracks import BUCKET, JUDGED, OUTCOMES, TrackPeriod, bucket_size, millis

MOST_EXACT = 1500
_MOST_BUCKETS = 600

# Of several forecasts for one time, the chart draws the last.
_DRAWN = f"{OUTCOMES} AND NOT superseded"
_EXTENT = f"SELECT count(*), {millis('min(time)')}, {millis('max(time)')}"
_WHOLE_EXTENT = text(f"{_EXTENT} FROM {_DRAWN}")
_LATEST_EXTENT = text(f"{_EXTENT} FROM (SELECT time FROM {_DRAWN} ORDER BY time DESC LIMIT :latest) latest")
_POINTS = text(f"""
    SELECT {millis("min(time)")} AS time,
        CASE WHEN NOT bool_or(lower IS NULL AND status = 'calibrated') THEN min(lower) END AS lower,
        CASE WHEN NOT bool_or(upper IS NULL AND status = 'calibrated') THEN max(upper) END AS upper,
        sum(forecast) AS forecast, count(*) AS forecasts, sum(actual) AS actual, count(actual) AS actuals,
        min(actual) AS lowest, max(actual) AS highest,
        min(actual) FILTER (WHERE {JUDGED} AND missed = 'below') AS below,
        max(actual) FILTER (WHERE {JUDGED} AND missed = 'above') AS above,
        count(*) FILTER (WHERE {JUDGED}) AS n, count(missed) FILTER (WHERE {JUDGED}) AS misses,
        bool_and(status = 'warming') AS warming
    FROM {_DRAWN} GROUP BY {BUCKET} ORDER BY 1
""")


def read_band(connection: Connection, track: TrackPeriod, latest: int) -> dict[str, Any]:
    """The track's whole window, or its `latest` intervals if that is not 0."""
    window = {**vars(track), "latest": latest}
    count, first, last = connection.execute(_LATEST_EXTENT if latest else _WHOLE_EXTENT, window).one()
    if not count:
        return {"step": None, "points": []}
    step = bucket_size(last - first, _MOST_BUCKETS) if count > MOST_EXACT else None
    rows = connection.execute(_POINTS, {**window, "since": first, "until": last, "step": step or 1})
    points = [row._asdict() for row in rows]
    for point in points:  # Divided here, because Postgres raises an error on underflow.
        point["forecast"] /= point.pop("forecasts")
        if actuals := point.pop("actuals"):
            point["actual"] /= actuals
    return {"step": step, "points": points}
