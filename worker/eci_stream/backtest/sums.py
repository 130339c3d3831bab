"""Sums of how the intervals and quantiles of a replay did.

Lines are named as in the audit's views. A `revised` figure goes by a label's final value, and the rest by its first.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Final, TypeAlias

import numpy as np

from eci_stream.backtest.driver import Replayed
from eci_stream.calibration.columns import BOUNDS, CALIBRATED
from eci_stream.calibration.leads import LEAD_EDGES_MS, LEAD_NAMES
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import Horizon
from eci_stream.files.columns import Floats
from eci_stream.files.keys import Coded, Integers, distinct_rows, groups_of, key_of, order_of, starts
from eci_stream.scores import judge, pinball_loss

Line: TypeAlias = dict[str, Any]
_Track: TypeAlias = tuple[str, Horizon, float]  # series, horizon, level

_SUMS = ("n", "misses", "unbounded", "total_width", "warming", "unlabelled", "revised", "revised_misses")
# The last digit of a mean loss depends on where its sum is cut.
_CHUNK: Final = 4096


class CoverageSums:
    """For each series, horizon, level and range of leads. As in the audit, `n` leaves out warming and unlabelled."""

    def __init__(self, replayed: Replayed, leads: Coded[str] | None = None) -> None:
        """`leads` names each forecast's, in place of the ranges."""
        leads = Coded(np.searchsorted(LEAD_EDGES_MS, replayed.leads()), LEAD_NAMES) if leads is None else leads
        self._lead_names = leads.values
        firsts, groups = _groups(replayed, leads.codes)
        self._cells: list[tuple[_Track, int]] = []  # a row of the sums for each
        offsets = []
        for track, calibration, lead in zip(*_describe(replayed, firsts), leads.codes[firsts].tolist(), strict=True):
            offsets.append(len(self._cells))
            self._cells += [((*track, level), lead) for level in calibration.levels]
        self._sums = np.zeros((len(self._cells), len(_SUMS)))
        first_cells = np.array(offsets, np.int64)
        for places, level, lower, upper in replayed.by_level(4 * _CHUNK):
            cells = first_cells[groups[places]] + np.arange(len(places)) - np.searchsorted(places, places)
            actual, final = replayed.actual[places], replayed.final_actual[places]
            missed, width, _ = judge(lower, upper, actual, level)
            unlabelled, unbounded = np.isnan(actual), np.isnan(width)
            calibrated = replayed.results[places, CALIBRATED] == 1
            counted, warming = ~unlabelled & calibrated, ~unlabelled & ~calibrated
            total_width = np.where(counted & ~unbounded, width, 0)
            revised = counted & (final != actual)
            missed_finally = judge(lower, upper, final, level).missed if revised.any() else missed
            terms = (counted, counted & missed, counted & unbounded, total_width, warming, unlabelled, revised)
            for sums, term in zip(self._sums.T, (*terms, counted & missed_finally), strict=True):
                if term.any():
                    np.add.at(sums, cells, term.astype(np.float64))

    def by_track(self) -> list[Line]:
        return [names | _figures(self._sums[list(rows.values())].sum(axis=0)) for names, rows in self._tracks()]

    def by_lead(self) -> list[Line]:
        return [
            names | {"lead": self._lead_names[lead]} | _figures(self._sums[rows[lead]])
            for names, rows in self._tracks()
            for lead in sorted(rows)
        ]

    def _tracks(self) -> Iterator[tuple[Line, dict[int, int]]]:
        tracks: dict[_Track, dict[int, int]] = defaultdict(dict)
        for row, (track, lead) in enumerate(self._cells):
            tracks[track][lead] = row
        for track in sorted(tracks, key=lambda track: (*track_order(*track[:2]), track[2])):
            yield dict(zip(("series", "horizon", "level"), track, strict=True)), tracks[track]


class QuantileSums:
    """For each series, horizon and quantile, over calibrated intervals that met their label."""

    def __init__(self, replayed: Replayed) -> None:
        self._tracks: dict[tuple[str, Horizon], list[tuple[float, list[float]]]] = {}  # each p, with its sums
        if not any(one.quantiles for one in replayed.calibrations.values):
            return
        firsts, tracks = _groups(replayed)
        published, names = replayed.published(), _describe(replayed, firsts)[0]
        is_counted = ((replayed.results[:, CALIBRATED] == 1) & ~np.isnan(replayed.actual))[published]
        for code, calibration in enumerate(replayed.calibrations.values):
            ps, start = np.array(calibration.quantiles), BOUNDS + 2 * len(calibration.levels)
            is_own = is_counted & (replayed.calibrations.codes[published] == code) & (len(ps) > 0)
            sums = np.zeros((5, len(firsts), len(ps)))
            for at in range(0, len(published), _CHUNK):
                for places in _in_equal_runs(published[at : at + _CHUNK][is_own[at : at + _CHUNK]], tracks):
                    values = replayed.results[places, start : start + len(ps)]
                    values[np.isinf(values)] = np.nan
                    terms = [~np.isnan(values)]
                    for actual in (replayed.actual[places, None], replayed.final_actual[places, None]):
                        terms += (actual <= values, pinball_loss(values, actual, ps))
                    sums[:, tracks[places[:, 0]]] += np.nansum(terms, axis=2)
            for track in np.unique(tracks[published[is_own]]).tolist():
                self._tracks[names[track]] = list(zip(ps.tolist(), sums[:, track].T.tolist(), strict=True))

    def lines(self) -> list[Line]:
        names = ("at_or_below", "pinball", "revised_at_or_below", "revised_pinball")
        return [
            {"series": track[0], "horizon": track[1], "p": p, "n": int(n)}
            | {name: total / n if n else None for name, total in zip(names, totals, strict=True)}
            for track in sorted(self._tracks, key=lambda track: track_order(*track))
            for p, (n, *totals) in self._tracks[track]
        ]


def _groups(replayed: Replayed, *more: Integers) -> tuple[Integers, Integers]:
    """Of the published intervals by series, horizon and any more: each group's first place, and each place's group."""
    published, schedule = replayed.published(), replayed.schedule
    keys = key_of(schedule.columns.series.codes[schedule.forecasts], replayed.horizons.codes, *more)
    groups = np.zeros(len(keys), np.int64)
    firsts, groups[published] = distinct_rows(keys[published])
    return published[firsts], groups


def _describe(replayed: Replayed, places: Integers) -> tuple[list[tuple[str, Horizon]], list[Calibration]]:
    series = replayed.schedule.columns.series[replayed.schedule.forecasts[places]]
    tracks = list(zip(series.tolist(), replayed.horizons[places].tolist(), strict=True))
    return tracks, replayed.calibrations[places].tolist()


def _in_equal_runs(places: Integers, tracks: Integers) -> Iterator[Integers]:
    """The places as matrices with a row for each track, so that many tracks are summed at once."""
    places = places[order_of(tracks[places])]
    firsts = np.flatnonzero(starts(tracks[places]))
    for length, runs in groups_of(np.diff(firsts, append=len(places))):
        yield places[firsts[runs, None] + np.arange(length)]


def track_order(series: str, horizon: Horizon) -> tuple[str, int, int, str]:
    """Numbers and ranges of leads ascend."""
    return series, LEAD_NAMES.index(horizon) if horizon in LEAD_NAMES else -1, len(str(horizon)), str(horizon)


def _figures(sums: Floats) -> Line:
    n, misses, unbounded, total_width, warming, unlabelled, revised, revised_misses = sums.tolist()
    return {
        "n": int(n),
        "misses": int(misses),
        "coverage": 1 - misses / n if n else None,
        "mean_width": total_width / (n - unbounded) if n > unbounded else None,
        "unbounded": int(unbounded),
        "warming": int(warming),
        "unlabelled": int(unlabelled),
        "revised": int(revised),
        "revised_misses": int(revised_misses),
        "revised_coverage": 1 - revised_misses / n if n else None,
    }
