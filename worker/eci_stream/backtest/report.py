"""What `eci replay` gives: the rows of OUT.csv, and how each track did."""

from collections.abc import Callable
from typing import Final, TextIO

import numpy as np

from eci_stream.backtest.driver import Replayed
from eci_stream.backtest.sums import CoverageSums, QuantileSums
from eci_stream.backtest.uneven_leads import lead_warnings
from eci_stream.calibration.columns import BOUNDS, CALIBRATED
from eci_stream.engine.policy import Policy
from eci_stream.files.csv_columns import ColumnWriter
from eci_stream.files.csv_out import write_csv

_COLUMNS: Final = (
    "series", "time", "horizon", "issued_at", "forecast", "level", "lower", "upper", "status", "actual", "covered"
)  # fmt: skip
_ROWS_AT_ONCE: Final = 4096


class ReplayReport:
    def __init__(self, replayed: Replayed, policy: Policy) -> None:
        self._replayed, schedule = replayed, replayed.schedule
        self.series = schedule.series()
        self._probabilities = sorted({p for name in self.series for p in policy.calibration_for(name).quantiles})
        self._columns = (*_COLUMNS, *(f"quantile_{p}" for p in self._probabilities))
        self.intervals = len(replayed.published())
        self.coverage, self.quantiles = CoverageSums(replayed), QuantileSums(replayed)
        self.warnings = replayed.warnings + lead_warnings(replayed, self.coverage)

    def write(self, stream: TextIO, progress: Callable[[int], None]) -> None:
        """One row per interval and level, in the order published."""
        write_csv(stream, self._columns, ())
        replayed, schedule = self._replayed, self._replayed.schedule
        columns, calibrations = schedule.columns, replayed.calibrations.values
        # For each calibration and quantile, the column of the results. Any will do where it has none.
        sources = np.zeros((len(calibrations), len(self._probabilities)), np.int64)
        for own, one in zip(sources, calibrations, strict=True):
            for place, p in enumerate(one.quantiles):
                if p in self._probabilities:
                    own[self._probabilities.index(p)] = BOUNDS + 2 * len(one.levels) + place
        levels = max((len(one.levels) for one in calibrations), default=1)
        writer = ColumnWriter(stream)
        series, horizons = writer.learn(columns.series.values), writer.learn(replayed.horizons.values)
        statuses, verdicts = writer.learn(["warming", "calibrated"]), writer.learn([False, True, None])
        for places, level, lower, upper in replayed.by_level(_ROWS_AT_ONCE // levels):
            rows, actual = schedule.forecasts[places], replayed.actual[places]
            covered = ~(((actual < lower) & np.isfinite(lower)) | ((actual > upper) & np.isfinite(upper)))
            cells = [
                series[columns.series.codes[rows]],
                columns.time[rows].view("datetime64[ms]"),
                horizons[replayed.horizons.codes[places]],
                schedule.issued_at[places].view("datetime64[ms]"),
                *(columns.forecast[rows], level, lower, upper),
                statuses[replayed.results[places, CALIBRATED].astype(np.int64)],
                actual,
                verdicts[np.where(np.isnan(actual), 2, covered)],
            ]
            if self._probabilities:
                source = sources[replayed.calibrations.codes[places]]
                cells.extend(np.where(source > 0, replayed.results[places[:, None], source], np.nan).T)
            writer.write(cells)
            progress(int(places[-1]))
