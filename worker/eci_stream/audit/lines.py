"""A line of the coverage report, and how its figures follow from the intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eci_stream import miss_statistics
from eci_stream.audit.intervals import ABOVE, BELOW, UNLABELLED, WARMING, Intervals, Track, judged, missed
from eci_stream.miss_statistics import LIGHTS, Light
from eci_stream.scores import mean_of, median_of


@dataclass(frozen=True)
class Line:
    """One series, horizon and level. The statistics are None if no calibrated interval has a label.

    The light and the `revised` fields go by each label's latest value, and the rest by its first.
    """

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
    revised: int = 0
    revised_n: int = 0
    revised_misses: int = 0
    revised_coverage: float | None = None
    failing_lead: str | None = None
    """The range of leads that the light comes from, if all leads together have a better one."""


def measure(track: Track, intervals: Intervals, parts: int = 1) -> Line:
    """`parts` is the number of ranges of leads that the track has, if these intervals are one of them."""
    warming, unlabelled = (int(np.count_nonzero(intervals["outcome"] == kind)) for kind in (WARMING, UNLABELLED))
    rows, level = judged(intervals), track[2]
    if not len(rows):
        return Line(*track, warming=warming, unlabelled=unlabelled)
    is_miss = missed(rows)
    n, misses = len(rows), int(np.count_nonzero(is_miss))
    overlap = max(
        miss_statistics.overlap(rows["issued_at"], rows["observed_at"]), miss_statistics.issues_per_time(rows["time"])
    )
    size = miss_statistics.effective_size(is_miss, overlap)
    coverage = (n - misses) / n
    low, high = miss_statistics.coverage_interval(coverage, size)
    kupiec, christoffersen = miss_statistics.kupiec(n, misses, level), miss_statistics.christoffersen(is_miss)
    return Line(
        *track,
        light=miss_statistics.traffic_light(n, misses, level, size, parts),
        n=n,
        misses=misses,
        coverage=coverage,
        coverage_low=low,
        coverage_high=high,
        misses_below=int(np.count_nonzero(rows["outcome"] == BELOW)),
        misses_above=int(np.count_nonzero(rows["outcome"] == ABOVE)),
        mean_width=mean_of(rows["width"]),
        median_width=median_of(rows["width"]),
        winkler=mean_of(rows["winkler"]),
        longest_miss_run=miss_statistics.longest_run(is_miss),
        kupiec_lr=kupiec,
        kupiec_p=miss_statistics.p_value(kupiec),
        christoffersen_lr=christoffersen,
        christoffersen_p=miss_statistics.p_value(christoffersen),
        conditional_coverage_p=miss_statistics.p_value(kupiec + christoffersen, degrees=2),
        overlap=overlap,
        effective_n=size,
        unbounded=int(np.isnan(rows["width"]).sum()),
        warming=warming,
        unlabelled=unlabelled,
        revised_n=n,
        revised_misses=misses,
        revised_coverage=coverage,
    )


def with_revisions(first: Line, latest: Line, revised: Intervals) -> Line:
    """`latest` is the measure of `revised`. Labels that all came too late earn no light."""
    rows = judged(revised)
    return replace(
        first,
        light=latest.light if first.n else None,
        revised=int(np.count_nonzero(rows["corrected"] | rows["late"])),
        revised_n=latest.n,
        revised_misses=latest.misses,
        revised_coverage=latest.coverage,
    )


def severity(light: Light | None) -> int:
    return LIGHTS.index(light) if light else -1


def rank(light: Light | None, coverage: float | None, track: Track) -> tuple[Any, ...]:
    """Sorts the worst first."""
    series, horizon, level = track
    misses_per_allowed = (1 - (coverage or 0)) / (1 - level) if light else 0
    return -severity(light), -misses_per_allowed, series, horizon or ""
