"""A track over a period: the audit's statistics, then its coverage and width over time, by lead and by hour."""

from collections import deque
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

from sqlalchemy import Connection, Row

from eci_stream import miss_statistics
from eci_stream.audit.findings import find
from eci_stream.audit.lines import Line
from eci_stream.audit.report import Assessment, Part, assess
from eci_stream.audit.selection import Selection, count_revisions
from eci_stream.instants import datetime_of
from eci_stream.scores import revision_matters
from eci_stream.web.tracks import BUCKET, JUDGED, OUTCOMES, TrackPeriod, bucket_size, millis, over_outcomes

_MOST_BUCKETS = 400
_MISSES_PER_WINDOW = 20

# The transaction's time zone decides the hour and the day.
_HOURS = f"""
    SELECT CAST(date_part('hour', time) AS integer) AS hour, count(*) AS n, count(missed) AS misses,
        count(DISTINCT CAST(time AS date)) AS days, {millis("min(time)")} AS first, {millis("max(time)")} AS last
    FROM {OUTCOMES} AND {JUDGED} GROUP BY 1 ORDER BY 1
"""
_BUCKETS = f"""
    SELECT {millis("max(time)")} AS time, count(*) AS n, count(missed) AS misses,
        sum(size) AS total, count(size) AS sized, min(size) AS narrowest, max(size) AS widest
    FROM (
        SELECT time, missed,
            CASE WHEN :one_sided THEN coalesce(upper - forecast, forecast - lower) ELSE width END AS size
        FROM {OUTCOMES} AND {JUDGED}
    ) judged GROUP BY {BUCKET} ORDER BY 1
"""


def read_summary(connection: Connection, track: TrackPeriod) -> dict[str, Any]:
    since, until = datetime_of(track.since), datetime_of(track.until)
    selection = Selection(
        track.app, horizon=track.horizon, level=track.level, since=since, until=until + timedelta.resolution
    )
    revised = count_revisions(connection, track.app, track.series)
    report = list(assess(connection, selection, [track.series], revised, every_lead=True))
    empty = Line(track.series, track.horizon or None, track.level)
    assessment = report[0] if report else Assessment(empty, empty)
    first, line = assessment.line, assessment.latest if assessment.line.n else assessment.line
    figures = {
        "line": first,
        "latest": line,
        "revision_matters": revision_matters(track.level, first.coverage, line.coverage),
        "findings": [finding.message for finding in find(report)],
        "rolling": assessment.rolling,
        "leads": [_describe_lead(name, part) for name, part in assessment.leads.items()],
    }
    if not line.effective_n:
        return figures | {"hours": [], "trend": [], "window": None, "one_sided": False}
    query = over_outcomes(connection, bool(revised))
    hours = connection.execute(query(_HOURS), vars(track)).all()
    span = max(hour.last for hour in hours) - min(hour.first for hour in hours)
    one_sided = line.mean_width is None and line.winkler is not None
    parameters = {**vars(track), "step": bucket_size(span, _MOST_BUCKETS), "one_sided": one_sided}
    buckets = connection.execute(query(_BUCKETS), parameters).all()
    # Where misses cluster, one interval is only this much of an independent one.
    weight = line.effective_n / line.n
    window = rolling_window(line.n, track.level)
    return figures | {
        "hours": [_judge_hour(hour, track.level, weight) for hour in hours],
        "trend": list(_roll(buckets, window, weight)),
        "window": window,
        "one_sided": one_sided,
    }


def rolling_window(n: int, level: float) -> int:
    """A round number of intervals: enough to expect some misses, yet a small part of the period."""
    wanted = max(min(round(_MISSES_PER_WINDOW / (1 - level)), n // 4), n // 25, 1)
    power: int = 10 ** (len(str(wanted)) - 1)
    return max(digit * power for digit in (1, 2, 5) if digit * power <= wanted)


def _describe_lead(name: str, part: Part) -> dict[str, Any]:
    line = part.latest
    return {
        "lead": name,
        "light": part.line.light,
        "warming": line.warming,
        "width": line.mean_width,
        **(_coverage(line.n, line.misses, line.effective_n) if line.effective_n else {}),
    }


def _judge_hour(hour: Row[Any], level: float, weight: float) -> dict[str, Any]:
    size = max(hour.n * weight, hour.days)  # One hour's intervals on different days lie far apart.
    return {
        "hour": hour.hour,
        "light": miss_statistics.traffic_light(hour.n, hour.misses, level, size),
        **_coverage(hour.n, hour.misses, size),
    }


def _roll(buckets: Sequence[Row[Any]], window: int, weight: float) -> Iterator[dict[str, Any]]:
    """Coverage over the fewest whole buckets that hold `window` intervals, and each bucket's own widths."""
    recent: deque[Row[Any]] = deque()
    n = misses = 0
    for bucket in buckets:
        recent.append(bucket)
        n, misses = n + bucket.n, misses + bucket.misses
        while n - recent[0].n >= window:
            oldest = recent.popleft()
            n, misses = n - oldest.n, misses - oldest.misses
        yield {
            "time": bucket.time,
            "width": bucket.total / bucket.sized if bucket.sized else None,
            "unbounded": bucket.n - bucket.sized,
            "narrowest": bucket.narrowest,
            "widest": bucket.widest,
            **(_coverage(n, misses, max(n * weight, 1)) if n >= window else {}),
        }


def _coverage(n: int, misses: int, size: float) -> dict[str, Any]:
    coverage = (n - misses) / n
    low, high = miss_statistics.coverage_interval(coverage, size)
    return {"n": n, "misses": misses, "coverage": coverage, "low": low, "high": high}
