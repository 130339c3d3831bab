"""Running sums of how intervals and quantiles did, so that a long file is scored without being kept.

Lines are named as in the audit's views. A `revised` figure goes by a label's final value, and the rest by its first.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.leads import LEAD_NAMES
from eci_stream.engine.events import Horizon
from eci_stream.engine.published import Quantile
from eci_stream.scores import judge, pinball_loss

Line: TypeAlias = dict[str, Any]
_Track: TypeAlias = tuple[str, Horizon, float]  # series, horizon, level

_SUMS = ("n", "misses", "unbounded", "total_width", "warming", "unlabelled", "revised", "revised_misses")


class CoverageSums:
    """For each series, horizon, level and range of leads. Call `flush` now and then, and before reading."""

    def __init__(self) -> None:
        self.cells: dict[tuple[str, Horizon, float, int], int] = {}  # to its row of the sums
        self.unsummed: list[float | None] = []  # (cell, calibrated, lower, upper, actual, final, level), end to end
        self._sums = np.zeros((0, len(_SUMS)))

    def flush(self) -> None:
        """As in the audit, `n` leaves out warming and unlabelled intervals."""
        cell, calibrated, lower, upper, actual, final, level = np.array(self.unsummed, np.float64).reshape(-1, 7).T
        self.unsummed.clear()
        missed, width, _ = judge(lower, upper, actual, level)
        unlabelled, unbounded = np.isnan(actual), np.isnan(width)
        counted, warming = ~unlabelled & (calibrated == 1), ~unlabelled & (calibrated == 0)
        total_width = np.where(counted & ~unbounded, width, 0)
        if new := len(self.cells) - len(self._sums):
            self._sums = np.pad(self._sums, ((0, new), (0, 0)))
        revised = (counted & (final != actual), counted & judge(lower, upper, final, level).missed)
        terms = (counted, counted & missed, counted & unbounded, total_width, warming, unlabelled, *revised)
        for sums, term in zip(self._sums.T, terms, strict=True):
            np.add.at(sums, cell.astype(np.intp), term.astype(np.float64))

    def by_track(self) -> list[Line]:
        return [names | _figures(self._sums[list(rows.values())].sum(axis=0)) for names, rows in self._tracks()]

    def by_lead(self) -> list[Line]:
        return [
            names | {"lead": LEAD_NAMES[lead]} | _figures(self._sums[rows[lead]])
            for names, rows in self._tracks()
            for lead in sorted(rows)
        ]

    def _tracks(self) -> Iterator[tuple[Line, dict[int, int]]]:
        tracks: dict[_Track, dict[int, int]] = defaultdict(dict)
        for (series, horizon, level, lead), row in self.cells.items():
            tracks[series, horizon, level][lead] = row
        for track in sorted(tracks, key=lambda track: (*track_order(*track[:2]), track[2])):
            yield dict(zip(("series", "horizon", "level"), track, strict=True)), tracks[track]


class QuantileSums:
    """For each series, horizon and quantile, over calibrated intervals that met their label."""

    def __init__(self) -> None:
        self._ps: dict[tuple[str, Horizon], Floats] = {}
        self._sums: dict[tuple[str, Horizon], Floats] = {}
        self._unsummed: dict[tuple[str, Horizon], list[float | None]] = defaultdict(list)

    def add(self, track: tuple[str, Horizon], quantiles: Sequence[Quantile], actual: float, final: float) -> None:
        if track not in self._ps:
            self._ps[track] = np.array([one.p for one in quantiles])
            self._sums[track] = np.zeros((5, len(quantiles)))
        self._unsummed[track] += (actual, final, *[one.value for one in quantiles])

    def flush(self) -> None:
        for track, numbers in self._unsummed.items():
            ps = self._ps[track]
            rows = np.array(numbers, np.float64).reshape(-1, 2 + len(ps))
            values = rows[:, 2:]
            terms = [~np.isnan(values)]
            for actual in (rows[:, :1], rows[:, 1:2]):
                terms += (actual <= values, pinball_loss(values, actual, ps))
            self._sums[track] += np.nansum(terms, axis=1)
        self._unsummed.clear()

    def lines(self) -> list[Line]:
        names = ("at_or_below", "pinball", "revised_at_or_below", "revised_pinball")
        return [
            {"series": track[0], "horizon": track[1], "p": p, "n": int(n)}
            | {name: total / n if n else None for name, total in zip(names, totals, strict=True)}
            for track in sorted(self._ps, key=lambda track: track_order(*track))
            for p, (n, *totals) in zip(self._ps[track].tolist(), self._sums[track].T.tolist(), strict=True)
        ]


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
