"""What `eci replay` gives: the rows of OUT.csv, and the coverage of each track."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from eci_stream.backtest.driver import Driver
from eci_stream.engine.events import Event, Horizon
from eci_stream.engine.policy import Policy
from eci_stream.scores import judge

COLUMNS = (
    "series", "time", "horizon", "issued_at", "forecast", "level", "lower", "upper", "status", "actual", "covered"
)  # fmt: skip
_SUMS = ("n", "misses", "unbounded", "total_width", "warming", "unlabelled")
_CHUNK = 4096


class ReplayReport:
    """Sums for each series, horizon and level. Iterate over `rows` once, and the rest is complete."""

    def __init__(self, policy: Policy) -> None:
        self._driver = Driver(policy)
        self._tracks: dict[tuple[str, Horizon, float], int] = {}  # to its row of the sums
        self._sums = np.zeros((0, len(_SUMS)))
        self.intervals = 0

    @property
    def refusals(self) -> list[tuple[Event, str, str]]:
        return self._driver.refusals

    def rows(self, events: Sequence[Event], progress: Callable[[int], None]) -> Iterator[tuple[object, ...]]:
        """One row per interval and level, in the order published."""
        tracks = self._tracks
        unsummed: list[float | None] = []
        for interval, outcome, _ in self._driver.run(events, progress):
            self.intervals += 1
            series, horizon, status = interval.series, interval.horizon, interval.status
            head = (series, interval.time, horizon, interval.issued_at, interval.forecast)
            actual = outcome.actual if outcome else None
            for position, bounds in enumerate(interval.intervals):
                level, lower, upper = bounds.level, bounds.lower, bounds.upper
                track = tracks.setdefault((series, horizon, level), len(tracks))
                unsummed += (track, status == "calibrated", lower, upper, actual, level)
                covered = outcome.intervals[position].covered if outcome else None
                yield (*head, level, lower, upper, status, actual, covered)
            if self.intervals % _CHUNK == 0:
                self._add(unsummed)
                unsummed.clear()
        self._add(unsummed)

    def _add(self, numbers: list[float | None]) -> None:
        """As in the audit, `n` leaves out warming and unlabelled intervals."""
        track, calibrated, lower, upper, actual, level = np.array(numbers, dtype=np.float64).reshape(-1, 6).T
        missed, width, _ = judge(lower, upper, actual, level)
        unlabelled, unbounded = np.isnan(actual), np.isnan(width)
        counted, warming = ~unlabelled & (calibrated == 1), ~unlabelled & (calibrated == 0)
        total_width = np.where(counted & ~unbounded, width, 0)
        if new := len(self._tracks) - len(self._sums):
            self._sums = np.pad(self._sums, ((0, new), (0, 0)))
        terms = (counted, counted & missed, counted & unbounded, total_width, warming, unlabelled)
        for sums, term in zip(self._sums.T, terms, strict=True):
            np.add.at(sums, track.astype(np.intp), term.astype(np.float64))

    def coverage(self) -> list[dict[str, Any]]:
        """A line per track, named as in the view `eci.coverage`."""
        lines = []
        for track in sorted(self._tracks, key=lambda track: (track[0], len(str(track[1])), str(track[1]), track[2])):
            n, misses, unbounded, total_width, warming, unlabelled = self._sums[self._tracks[track]].tolist()
            lines.append(
                {
                    **dict(zip(("series", "horizon", "level"), track, strict=True)),
                    "n": int(n),
                    "misses": int(misses),
                    "coverage": 1 - misses / n if n else None,
                    "mean_width": total_width / (n - unbounded) if n > unbounded else None,
                    "unbounded": int(unbounded),
                    "warming": int(warming),
                    "unlabelled": int(unlabelled),
                }
            )
        return lines
