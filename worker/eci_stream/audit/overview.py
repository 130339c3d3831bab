"""Every track's light, kept up to date without reading every outcome each time."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from sqlalchemy import Connection, text

from eci_stream.audit import statistics
from eci_stream.audit.intervals import Track
from eci_stream.audit.lines import rank, severity
from eci_stream.audit.report import Assessment, assess
from eci_stream.audit.selection import Selection, count_revisions, require_views
from eci_stream.audit.statistics import Light
from eci_stream.scores import revision_matters

_ROWS_PER_CALL = 300_000
_ROWS_WORTH_A_TRACK = 200
_GROWTH = 0.02
_STALE_SECONDS = 300

_Row = dict[str, Any]


class Reading(NamedTuple):
    """What a track's outcomes showed when they were last read."""

    at: float
    n: int
    revisions: int
    """Of the whole series."""
    effective_n: float
    light: Light | None
    failing_lead: str | None
    revised_coverage: float | None


def overview(connection: Connection, app: str, remembered: dict[Track, Reading] | None = None) -> list[_Row]:
    """`eci.coverage` with the report's `light`, `failing_lead` and `revised_coverage`, the worst first.

    Only a track's outcomes show how its misses cluster, how each lead did and what corrections changed. Those of a
    track with too many misses are read at once. The others' are read a limited number at a time, so a caller asks again
    and again with the same `remembered`; until then a row is not `checked`, and has the light of its plain counts.
    """
    require_views(connection)
    result = connection.execute(text("SELECT * FROM eci.coverage WHERE app = :app"), {"app": app})
    columns = list(result.keys())
    rows = {(row.series, row.horizon, row.level): dict(zip(columns, row, strict=True)) for row in result.all()}
    for row in rows.values():
        row["light"] = statistics.basel_zone(row["n"], row["misses"], row["level"]) if row["n"] else None
    revisions = count_revisions(connection, app)
    known = {} if remembered is None else remembered
    for track in known.keys() - rows.keys():
        del known[track]
    for assessment in assess(connection, Selection(app), list(_series_to_read(rows, revisions, known)), revisions):
        line = assessment.line
        known[line.series, line.horizon, line.level] = _reading(assessment, revisions.get(line.series, 0))
    for track, row in rows.items():
        _add_reading(row, known.get(track))
    return [rows[track] for track in sorted(rows, key=lambda t: rank(rows[t]["light"], rows[t]["revised_coverage"], t))]


def _series_to_read(
    rows: Mapping[Track, _Row], revisions: Mapping[str, int], known: Mapping[Track, Reading]
) -> Iterator[str]:
    now = time.monotonic()
    sizes: Counter[str] = Counter()
    urgent: set[str] = set()
    waiting: dict[str, tuple[float, bool]] = {}
    for track, row in rows.items():
        series, reading = track[0], known.get(track)
        sizes[series] += row["n"] + row["warming"] + row["unlabelled"] + _ROWS_WORTH_A_TRACK
        if reading is None:
            has_grown = has_changed = row["n"] > 0
        else:
            change = max(abs(row["n"] - reading.n), abs(revisions.get(series, 0) - reading.revisions))
            has_grown, has_changed = change > _GROWTH * reading.n, change > 0 and now - reading.at > _STALE_SECONDS
        if has_grown and severity(row["light"]) > 0:
            urgent.add(series)
        elif has_grown or has_changed:
            waiting[series] = (reading.at if reading else -float("inf"), series not in revisions)
    yield from urgent
    room = _ROWS_PER_CALL
    for series in sorted(waiting.keys() - urgent, key=waiting.__getitem__):
        if room <= 0:
            return
        room -= sizes[series]
        yield series


def _reading(assessment: Assessment, revisions: int) -> Reading:
    line = assessment.line
    revised_coverage = line.revised_coverage if line.revised else None
    return Reading(
        time.monotonic(), line.n, revisions, line.effective_n or 0, line.light, line.failing_lead, revised_coverage
    )


def _add_reading(row: _Row, reading: Reading | None) -> None:
    row |= {"checked": bool(reading or not row["n"]), "failing_lead": None, "revised_coverage": row["coverage"]}
    if reading and reading.n and row["n"]:
        if reading.revised_coverage is not None:
            row |= {"light": reading.light, "revised_coverage": reading.revised_coverage}
        elif row["light"] != "green":
            size = reading.effective_n * (row["n"] / reading.n)
            row["light"] = statistics.traffic_light(row["n"], row["misses"], row["level"], size)
        if reading.failing_lead and severity(reading.light) >= severity(row["light"]):
            row |= {"light": reading.light, "failing_lead": reading.failing_lead}
    row["revision_matters"] = revision_matters(row["level"], row["coverage"], row["revised_coverage"])
