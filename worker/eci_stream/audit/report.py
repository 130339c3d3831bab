"""The coverage report. It reads only the public views, so the read-only role can run it."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from eci_stream import miss_statistics
from eci_stream.audit.intervals import Intervals, Track, judged, missed, read_intervals
from eci_stream.audit.lines import Line, measure, rank, severity, with_revisions
from eci_stream.audit.selection import Selection, count_revisions, select_series
from eci_stream.calibration.leads import LEAD_EDGES_MS, LEAD_NAMES

_LEAD_EDGES_US = np.array(LEAD_EDGES_MS) * 1000
_HOUR_US = 3_600_000_000
_ROLLING_ISSUES_PER_TIME = 1.1

Observer = Callable[[Track, Intervals], None]
"""Is shown each track's intervals, by their labels' latest values."""


@dataclass(frozen=True)
class Part:
    """Some intervals' line, and all the same figures by the labels' latest values."""

    line: Line
    latest: Line


@dataclass(frozen=True)
class Delayed:
    """Intervals whose label came late or was corrected, and the longest that took."""

    count: int = 0
    hours: float = 0.0


@dataclass(frozen=True)
class Assessment(Part):
    """All that the report finds on one series, horizon and level."""

    leads: dict[str, Part] = field(default_factory=dict)
    """By range, the shortest first. Unless asked for, they are left out where they can have nothing to show."""
    rolling: bool = False
    """Times have several forecasts, at different leads."""
    corrections: Delayed = Delayed()
    late_labels: Delayed = Delayed()


def build_report(
    connection: Connection,
    selection: Selection,
    progress_bar: Callable[[int], AbstractContextManager[Callable[[int], None]]] = lambda total: nullcontext(_ignore),
    *,
    every_lead: bool = False,
    observe: Observer | None = None,
) -> list[Assessment]:
    """The worst first. Memory holds one series, horizon and level at a time. `progress_bar` counts series."""
    names = select_series(connection, selection)
    revised = count_revisions(connection, selection.app, names[0] if len(names) == 1 else None)
    report, seen = [], set()
    with progress_bar(len(names)) as progress:
        for assessment in assess(connection, selection, names, revised, every_lead=every_lead, observe=observe):
            report.append(assessment)
            seen.add(assessment.line.series)
            progress(len(seen))
    return sorted(report, key=lambda each: _rank(each.line))


def assess(
    connection: Connection,
    selection: Selection,
    names: Sequence[str],
    revised: Container[str],
    *,
    every_lead: bool = False,
    observe: Observer | None = None,
) -> Iterator[Assessment]:
    """Only the series in `revised` are read a second time, by their latest values."""
    for track, first in read_intervals(connection, selection, names):
        series, horizon, level = track
        latest = None
        if series in revised:
            alone = replace(selection, horizon=horizon or "", level=level)
            latest = dict(read_intervals(connection, alone, [series], revised=True))[track]
        if observe:
            observe(track, first if latest is None else latest)
        yield assess_track(track, first, latest, every_lead)


def assess_track(
    track: Track, first: Intervals, revised: Intervals | None = None, every_lead: bool = False
) -> Assessment:
    whole = _measure(track, first, revised)
    latest = first if revised is None else revised
    ranges = lead_ranges(first)  # of the revised intervals too, which are in the same order of time and issue
    present = np.flatnonzero(np.bincount(ranges)).tolist()
    times = np.count_nonzero(np.diff(first["time"])) + 1
    rolling = len(present) > 1 and bool(len(first) >= _ROLLING_ISSUES_PER_TIME * times)
    line, leads = whole.line, {}
    if every_lead or rolling or _a_range_may_fail(latest, track[2]):
        parts = len(np.unique(lead_ranges(judged(latest))))
        for place in present:
            inside = ranges == place
            leads[LEAD_NAMES[place]] = _measure(
                track, first[inside], None if revised is None else revised[inside], parts
            )
        worst = min(leads, key=lambda name: _rank(leads[name].line))
        if severity(leads[worst].line.light) > severity(line.light):
            line = replace(line, light=leads[worst].line.light, failing_lead=worst)
    if revised is None:
        return Assessment(line, whole.latest, leads, rolling)
    corrected, late = revised[revised["corrected"]], revised[revised["late"]]
    corrections = _delayed(corrected["revised_at"] - corrected["observed_at"])
    return Assessment(line, whole.latest, leads, rolling, corrections, _delayed(late["revised_at"] - late["time"]))


def _measure(track: Track, first: Intervals, revised: Intervals | None, parts: int = 1) -> Part:
    line = measure(track, first, parts)
    if revised is None:
        return Part(line, line)
    latest = measure(track, revised, parts)
    return Part(with_revisions(line, latest, revised), latest)


def lead_ranges(rows: Intervals) -> NDArray[np.intp]:
    ranges: NDArray[np.intp] = np.searchsorted(_LEAD_EDGES_US, rows["time"] - rows["issued_at"])
    return ranges


def _a_range_may_fail(intervals: Intervals, level: float) -> bool:
    """By the plain counts, which are never kinder than the light."""
    rows = judged(intervals)
    ranges = lead_ranges(rows)
    counts = [(n, int(k)) for n, k in zip(np.bincount(ranges), np.bincount(ranges, missed(rows)), strict=True) if n]
    parts = len(counts)
    return parts > 1 and any(miss_statistics.traffic_light(n, k, level, n, parts) != "green" for n, k in counts)


def _delayed(delays: NDArray[np.int64]) -> Delayed:
    return Delayed(len(delays), float(delays.max(initial=0)) / _HOUR_US)


def _rank(line: Line) -> tuple[Any, ...]:
    return rank(line.light, line.revised_coverage, (line.series, line.horizon, line.level))


def _ignore(done: int) -> None:
    pass
