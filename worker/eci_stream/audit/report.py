"""The coverage report. It reads only the public views, so the read-only role can run it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, text

from eci_stream.audit import statistics
from eci_stream.audit.statistics import LIGHTS, Light
from eci_stream.errors import EciError
from eci_stream.scores import mean_of, median_of

# Rows cross the wire packed, in Postgres's own byte order, a month of one series at a time.
_PACKED = np.dtype(
    [(name, ">i8") for name in ("time", "issued_at", "observed_at")]
    + [(name, ">f8") for name in ("width", "winkler")]
    + [(name, "?") for name in ("below", "above")]
)
_ROWS = text("""
    SELECT name, months.* FROM unnest(CAST(:names AS text[])) AS name, LATERAL (
        SELECT horizon, level,
            count(actual) FILTER (WHERE status = 'warming') AS warming,
            count(*) FILTER (WHERE actual IS NULL) AS unlabelled,
            string_agg(
                timestamptz_send(time) || timestamptz_send(issued_at) || timestamptz_send(observed_at)
                || float8send(coalesce(width, 'NaN')) || float8send(coalesce(winkler, 'NaN'))
                || boolsend((missed = 'below') IS TRUE) || boolsend((missed = 'above') IS TRUE), ''
            ) FILTER (WHERE status = 'calibrated' AND actual IS NOT NULL) AS packed
        FROM eci.outcomes
        WHERE series = name AND app = :app
            AND (CAST(:horizon AS text) IS NULL OR coalesce(horizon, '') = :horizon)
            AND (CAST(:level AS float8) IS NULL OR level = :level)
            AND time >= coalesce(CAST(:since AS timestamptz), '-infinity')
            AND time < coalesce(CAST(:until AS timestamptz), 'infinity')
        GROUP BY horizon, level, date_bin('30 days', time, 'epoch')
        ORDER BY horizon, level
    ) months
""").execution_options(yield_per=100)


@dataclass(frozen=True)
class Selection:
    """Which of an app's outcomes a report is about."""

    app: str
    series: Sequence[str] = ()
    """Names or globs. Empty means every series."""
    horizon: str | None = None
    """The empty string selects the forecasts that have no horizon."""
    level: float | None = None
    since: datetime | None = None
    until: datetime | None = None
    """Exclusive."""


@dataclass(frozen=True)
class Line:
    """One series, horizon and level. The statistics are None if no calibrated interval has a label."""

    series: str
    horizon: str | None
    level: float
    light: Light | None = None
    n: int = 0
    misses: int = 0
    coverage: float | None = None
    coverage_low: float | None = None
    coverage_high: float | None = None
    misses_below: int = 0
    misses_above: int = 0
    mean_width: float | None = None
    median_width: float | None = None
    winkler: float | None = None
    longest_miss_run: int = 0
    kupiec_lr: float | None = None
    kupiec_p: float | None = None
    christoffersen_lr: float | None = None
    christoffersen_p: float | None = None
    conditional_coverage_p: float | None = None
    overlap: int | None = None
    effective_n: float | None = None
    unbounded: int = 0
    warming: int = 0
    unlabelled: int = 0


def build_report(
    connection: Connection,
    selection: Selection,
    progress_bar: Callable[[int], AbstractContextManager[Callable[[int], None]]] = lambda total: nullcontext(_ignore),
) -> list[Line]:
    """The worst first. Memory holds one series, horizon and level at a time. `progress_bar` counts series."""
    names = _select_series(connection, selection)
    lines, seen = [], set()
    with progress_bar(len(names)) as progress:
        for line in report_lines(connection, selection, names):
            lines.append(line)
            seen.add(line.series)
            progress(len(seen))
    return sorted(lines, key=lambda line: _rank(line.light, line.coverage, line.level, line.series, line.horizon))


def _ignore(done: int) -> None:
    pass


def _select_series(connection: Connection, selection: Selection) -> list[str]:
    _require_views(connection)
    names = connection.scalars(
        text("SELECT DISTINCT series FROM eci.coverage WHERE app = :app"), {"app": selection.app}
    )
    globs = selection.series
    return [name for name in names if not globs or name in globs or any(fnmatchcase(name, glob) for glob in globs)]


def report_lines(connection: Connection, selection: Selection, names: Sequence[str]) -> Iterator[Line]:
    with connection.execute(_ROWS, {**vars(selection), "names": list(names)}) as result:
        for (series, horizon, level), group in groupby(result, lambda row: row[:3]):
            months = list(group)
            rows = np.frombuffer(b"".join(month.packed or b"" for month in months), _PACKED)
            yield Line(
                series,
                horizon,
                level,
                warming=sum(month.warming for month in months),
                unlabelled=sum(month.unlabelled for month in months),
                **(_measure(rows, level) if len(rows) else {}),
            )


def overview(connection: Connection, app: str, remembered: dict[Any, Line] | None = None) -> list[dict[str, Any]]:
    """`eci.coverage` with the report's `light` added, the worst first.

    A series that is green on its plain counts is green, so only the others' outcomes are read, to see how their misses
    cluster. A caller that asks again and again keeps that in `remembered`, which holds until a series has grown by 2%.
    """
    _require_views(connection)
    result = connection.execute(text("SELECT * FROM eci.coverage WHERE app = :app"), {"app": app})
    columns = list(result.keys())
    rows = [dict(zip(columns, row, strict=True)) for row in result.all()]
    for row in rows:
        row["light"] = statistics.basel_zone(row["n"], row["misses"], row["level"]) if row["n"] else None
    doubtful = {(row["series"], row["horizon"], row["level"]): row for row in rows if row["light"] in LIGHTS[1:]}
    known = {} if remembered is None else remembered
    for key in list(known):
        if key not in doubtful or abs(doubtful[key]["n"] - known[key].n) > 0.02 * known[key].n:
            del known[key]
    for line in report_lines(connection, Selection(app), list({key[0] for key in doubtful if key not in known})):
        known[line.series, line.horizon, line.level] = line
    for key, row in doubtful.items():
        if key in known and (size := known[key].effective_n):
            row["light"] = statistics.traffic_light(
                row["n"], row["misses"], row["level"], size * (row["n"] / known[key].n)
            )
    return sorted(rows, key=lambda r: _rank(r["light"], r["coverage"], r["level"], r["series"], r["horizon"]))


def _rank(
    light: Light | None, coverage: float | None, level: float, series: str, horizon: str | None
) -> tuple[Any, ...]:
    misses_per_allowed = (1 - (coverage or 0)) / (1 - level)
    return (
        (-LIGHTS.index(light), -misses_per_allowed, series, horizon or "") if light else (1, 0, series, horizon or "")
    )


def _measure(rows: NDArray[Any], level: float) -> dict[str, Any]:
    rows = rows[np.lexsort((rows["above"], rows["below"], rows["issued_at"], rows["time"]))]
    missed = rows["below"] | rows["above"]
    n, misses = len(rows), int(np.count_nonzero(missed))
    overlap = statistics.overlap(rows["issued_at"], rows["observed_at"])
    size = statistics.effective_size(missed, overlap)
    coverage = (n - misses) / n
    low, high = statistics.coverage_interval(coverage, size)
    kupiec, christoffersen = statistics.kupiec(n, misses, level), statistics.christoffersen(missed)
    return {
        "light": statistics.traffic_light(n, misses, level, size),
        "n": n,
        "misses": misses,
        "coverage": coverage,
        "coverage_low": low,
        "coverage_high": high,
        "misses_below": int(np.count_nonzero(rows["below"])),
        "misses_above": int(np.count_nonzero(rows["above"])),
        "mean_width": mean_of(rows["width"]),
        "median_width": median_of(rows["width"]),
        "winkler": mean_of(rows["winkler"]),
        "longest_miss_run": statistics.longest_run(missed),
        "kupiec_lr": kupiec,
        "kupiec_p": statistics.p_value(kupiec),
        "christoffersen_lr": christoffersen,
        "christoffersen_p": statistics.p_value(christoffersen),
        "conditional_coverage_p": statistics.p_value(kupiec + christoffersen, degrees=2),
        "overlap": overlap,
        "effective_n": size,
        "unbounded": int(np.isnan(rows["width"]).sum()),
    }


def _require_views(connection: Connection) -> None:
    if not connection.scalar(text("SELECT 1 FROM pg_views WHERE (schemaname, viewname) = ('eci', 'coverage')")):
        raise EciError("This database holds no audit yet. Run `eci worker` on it, or check ECI_DATABASE_URL.")
