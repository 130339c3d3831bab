"""What `eci replay` gives: the rows of OUT.csv, and how each track did."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime

from eci_stream.backtest.driver import Driver
from eci_stream.backtest.rolling import rolling_tracks
from eci_stream.backtest.sums import CoverageSums, Line, QuantileSums
from eci_stream.backtest.uneven_leads import lead_warnings
from eci_stream.calibration.leads import LEAD_EDGES_MS
from eci_stream.engine.events import Event, series_of
from eci_stream.engine.policy import Policy
from eci_stream.errors import FeedWarning
from eci_stream.instants import MILLISECOND

_COLUMNS = (
    "series", "time", "horizon", "issued_at", "forecast", "level", "lower", "upper", "status", "actual", "covered"
)  # fmt: skip
_LEAD_EDGES = [edge * MILLISECOND for edge in LEAD_EDGES_MS]
_CHUNK = 4096


class ReplayReport:
    """Iterate over `rows` once, and the rest is complete."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._driver = Driver(policy)
        self._coverage, self._quantiles = CoverageSums(), QuantileSums()
        self.intervals = 0
        self.rolling: set[tuple[str, str | None]] = set()  # series and horizons

    @property
    def refusals(self) -> list[tuple[Event, str, str]]:
        return self._driver.refusals

    @property
    def warnings(self) -> list[FeedWarning]:
        return self._driver.warnings + lead_warnings(self.coverage_by_lead(), self._driver.warnings, self.rolling)

    def columns(self, events: Sequence[Event]) -> tuple[str, ...]:
        return (*_COLUMNS, *(f"quantile_{p}" for p in self._probabilities(events)))

    def rows(self, events: Sequence[Event], progress: Callable[[int], None]) -> Iterator[tuple[object, ...]]:
        """One row per interval and level, in the order published."""
        cells, unsummed, instant = self._coverage.cells, self._coverage.unsummed, datetime.fromisoformat
        blank: dict[float, float | None] = dict.fromkeys(self._probabilities(events))
        reissued = set()
        for interval, outcome, final in self._driver.run(events, progress):
            self.intervals += 1
            series, horizon, status = interval.series, interval.horizon, interval.status
            head = (series, interval.time, horizon, interval.issued_at, interval.forecast)
            lead = bisect_left(_LEAD_EDGES, instant(interval.time) - instant(interval.issued_at))
            actual = outcome.actual if outcome else None
            if outcome and outcome.superseded:
                reissued.add(series)
            quantiles = blank
            if interval.quantiles:
                quantiles = blank | {one.p: one.value for one in interval.quantiles}
                if status == "calibrated" and actual is not None and final is not None:
                    self._quantiles.add((series, horizon), interval.quantiles, actual, final)
            for position, bounds in enumerate(interval.intervals):
                level, lower, upper = bounds.level, bounds.lower, bounds.upper
                cell = cells.setdefault((series, horizon, level, lead), len(cells))
                unsummed += (cell, status == "calibrated", lower, upper, actual, final, level)
                covered = outcome.intervals[position].covered if outcome else None
                yield (*head, level, lower, upper, status, actual, covered, *quantiles.values())
            if self.intervals % _CHUNK == 0:
                self._flush()
        self._flush()
        if reissued:
            self.rolling = rolling_tracks(event for event in events if event.series in reissued)

    def coverage(self) -> list[Line]:
        return self._coverage.by_track()

    def coverage_by_lead(self) -> list[Line]:
        return self._coverage.by_lead()

    def quantiles(self) -> list[Line]:
        return self._quantiles.lines()

    def _flush(self) -> None:
        self._coverage.flush()
        self._quantiles.flush()

    def _probabilities(self, events: Sequence[Event]) -> list[float]:
        """Those of any of the events' series."""
        return sorted({p for name in set(map(series_of, events)) for p in self._policy.calibration_for(name).quantiles})
