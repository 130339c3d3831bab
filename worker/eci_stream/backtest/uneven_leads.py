"""Notices a level that holds over all leads together, but not at each."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import NormalDist
from typing import Final, NamedTuple

import numpy as np

from eci_stream.backtest.driver import Replayed
from eci_stream.backtest.sums import CoverageSums, Line
from eci_stream.calibration.columns import CALIBRATED
from eci_stream.calibration.leads import LEAD_EDGES_MS
from eci_stream.engine.events import Horizon
from eci_stream.errors import FeedWarning
from eci_stream.files.keys import Coded

_REASON: Final = "uneven_leads"
_FIX: Final = "Set lead_horizons = true, which calibrates each range of leads on its own."
_FIX_UNDER_A_HORIZON: Final = "Make the lead part of the horizon, or drop the horizon and set lead_horizons = true."
_FIX_FOR_STEPS: Final = "Make the lead part of the horizon: these are too short for lead_horizons to tell apart."
_MOST_STEPS: Final = 512

_Track = tuple[str | None, Horizon, float]  # the series is None for several together


class _Count(NamedTuple):
    n: int = 0
    misses: int = 0


def lead_warnings(replayed: Replayed, sums: CoverageSums | None = None) -> list[FeedWarning]:
    """One for each series with a failing range of leads, or else one for series that only show it together.

    A series that the replay has warned of is left out, since its cause is known, and so is a rolling one.
    `sums` are those of the replay.
    """
    leads = replayed.leads()
    scored = leads[replayed.results[:, CALIBRATED] == 1]
    if not len(scored) or (shortest := scored.min()) == (longest := scored.max()):
        return []
    known = {warning.series for warning in replayed.warnings} | {series for series, _ in replayed.rolling}
    if shortest > 0 and longest <= _MOST_STEPS:  # Times that count steps, whose leads all fall in one range.
        steps = Coded(leads.clip(0, longest), [str(step) for step in range(longest + 1)])
        return _warnings(CoverageSums(replayed, steps).by_lead(), known, _FIX_FOR_STEPS)
    if np.searchsorted(LEAD_EDGES_MS, shortest) == np.searchsorted(LEAD_EDGES_MS, longest):
        return []
    return _warnings((sums or CoverageSums(replayed)).by_lead(), known, None)


def _warnings(by_lead: Iterable[Line], known: set[str | None], fix: str | None) -> list[FeedWarning]:
    tracks: dict[_Track, dict[str, _Count]] = defaultdict(dict)
    for line in by_lead:
        if line["n"] and line["series"] not in known:
            count = _Count(line["n"], line["revised_misses"])
            tracks[line["series"], line["horizon"], line["level"]][line["lead"]] = count
    tracks = {track: leads for track, leads in tracks.items() if len(leads) > 1}
    pooled: dict[_Track, dict[str, _Count]] = defaultdict(lambda: defaultdict(_Count))
    for (_, horizon, level), leads in tracks.items():
        together = pooled[None, horizon, level]
        for lead, (n, misses) in leads.items():
            together[lead] = _Count(together[lead].n + n, together[lead].misses + misses)
    return _failures(tracks, fix) or _failures(pooled, fix)


def _failures(tracks: dict[_Track, dict[str, _Count]], fix: str | None) -> list[FeedWarning]:
    found: dict[str | None, FeedWarning] = {}
    parts = sum(map(len, tracks.values()))
    for (series, horizon, level), leads in tracks.items():
        overall = 1 - sum(count.misses for count in leads.values()) / sum(count.n for count in leads.values())
        # Where all leads miss too often, calibrating them apart would mend nothing.
        failing = [lead for lead, count in leads.items() if _fails(count, min(level, overall), parts)]
        if failing and series not in found:
            coverage, lead = min((1 - leads[lead].misses / leads[lead].n, lead) for lead in failing)
            under = "" if horizon is None else f" of horizon {horizon!r}"
            found[series] = FeedWarning(
                series,
                _REASON,
                f"The {level * 100:g}% intervals{under} cover {coverage:.1%} at leads of {lead}, and {overall:.1%} "
                f"over all leads. {fix or (_FIX if horizon is None else _FIX_UNDER_A_HORIZON)}",
            )
    return list(found.values())


def _fails(count: _Count, level: float, parts: int) -> bool:
    """Materially, as in the audit. Sums do not show that misses come in runs, so the evidence must be that of red."""
    n, misses = count
    # Red needs at least this many standard deviations, and scipy is slow to load.
    if misses - n * (1 - level) <= -NormalDist().inv_cdf(0.001 / parts) * (n * level * (1 - level)) ** 0.5:
        return False
    from eci_stream.miss_statistics import basel_zone, traffic_light

    return basel_zone(n, misses, level, parts) == "red" and traffic_light(n, misses, level, n, parts) != "green"
