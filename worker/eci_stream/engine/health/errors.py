"""Telling a gross failure from bad luck, for one series and horizon.

A calibrator soon widens its intervals around a failure. So a label is also held against the errors from before it, and
against the interval that the first bad label missed.
"""

from math import log
from typing import Final

import msgspec

from eci_stream.engine.times import DAY_MS, format_time
from eci_stream.machine.marks import native
from eci_stream.machine.records import Row, record

_SUSPECT: Final = 6.0  # typical errors. No smaller error is gross, unless the label is zero
_NEARLY_ZERO: Final = 0.01  # of what was expected
_HALF_WIDTHS: Final = 3.0  # of an interval at level 0.9
_LABELS_TO_RAISE: Final = 5
_LABELS_TO_CLEAR: Final = 4
_FEWEST_ERRORS: Final = 20
_MEMORY: Final = 200
_WEIGHT: Final = 1 / _MEMORY
_NEW_NORMAL_MS: Final = 7 * DAY_MS
_NEW_NORMAL_LABELS: Final = 24


class Band(msgspec.Struct, gc=False):
    """A calibrated interval. None is unbounded."""

    lower: float | None
    upper: float | None
    miss_rate: float  # of each side


@record
class ErrorWatch(Row):
    """The usual errors, and the run of gross ones if there is one. Snapshots hold the fields in this order."""

    labels: int
    bias: float
    typical: float  # the mean distance of an error from the bias
    is_calm: bool  # it knows the usual errors, and no run has begun
    errors: int  # how many it has learned from, up to _FEWEST_ERRORS
    exact: int  # labels that equalled their forecast, before that
    has_read: bool  # a label has not been zero
    run: int
    run_start: int
    has_missed: bool  # zeros count even inside their intervals, but one must have been outside
    reach: float  # the smallest error that is gross in this run
    ratio: float  # of the last gross label to its forecast
    sound: int  # labels since then that look right
    covered: int  # labels in a row inside their intervals
    has_failed: bool

    @native
    def is_ordinary(self, actual: float, forecast: float) -> bool:
        """Learns from a label that needs no closer look."""
        self.labels += 1
        surprise = actual - forecast - self.bias
        size, typical = abs(surprise), self.typical
        if self.is_calm:
            if actual == forecast:  # a night or a set point says nothing of the errors
                return True
            if size < typical or (size < _SUSPECT * typical and abs(actual) > _NEARLY_ZERO * size):
                self.bias += surprise * _WEIGHT
                self.typical = typical + (size - typical) * _WEIGHT
                return True
        elif self.errors < _FEWEST_ERRORS and not self.run:
            if actual == forecast:
                self.exact += actual != 0
                return True
            if self.exact < _FEWEST_ERRORS or size < _SUSPECT * typical:
                self._learn(actual, surprise)
                return True
        return False

    def examine(self, time: int, actual: float, forecast: float, band: Band | None) -> None:
        """For a label that is not ordinary."""
        surprise = actual - forecast - self.bias
        size = abs(surprise)
        reach = self._reach(actual, forecast, band)
        self.covered = self.covered + 1 if band is not None and _covers(band, actual) else 0
        if self.run and (reach is None or reach > self.reach):
            reach = self.reach
        is_zero = self.has_read and abs(actual) <= _NEARLY_ZERO * size and size > max(self.typical, abs(forecast) / 2)
        if is_zero or (reach is not None and size > reach):
            self.has_missed = self.has_missed or (
                band is not None and (not self.covered or None in (band.lower, band.upper))
            )
            self._extend_run(time, actual, forecast, _SUSPECT * self.typical if reach is None else reach)
        elif not self.has_failed:
            self._end_run()
            if actual != forecast:
                self._learn(actual, surprise)
        elif size > self.reach / 2:
            self.sound = 0
        elif size < abs(actual - self.ratio * forecast) or (actual and not forecast):
            # At dawn a dead meter is nearly right, and so is one in the wrong unit.
            self.sound += 1
            if self.sound >= _LABELS_TO_CLEAR:
                self._end_run()
        if self.has_failed and actual and self._is_new_normal(time):
            self._end_run()
            self.errors, self.exact, self.is_calm = 0, 0, False

    def start_from(self, band: Band) -> None:
        """For a series that was calibrated before its errors were watched."""
        if band.lower is not None and band.upper is not None and band.upper > band.lower:
            self.typical = (band.upper - band.lower) / 4 * _to_usual_level(band)
            self.errors, self.is_calm, self.has_read = _FEWEST_ERRORS, True, True

    def _reach(self, actual: float, forecast: float, band: Band | None) -> float | None:
        """None if the label's interval does not count it far out."""
        if band is None or (_covers(band, actual) and band.lower is not None and band.upper is not None):
            return None
        centre = forecast + self.bias
        bound = band.lower if actual < centre else band.upper
        if bound is None:
            return 2 * _SUSPECT * self.typical
        if _covers(band, actual):
            return None
        return max(_SUSPECT * self.typical, _HALF_WIDTHS * abs(bound - centre) * _to_usual_level(band))

    def _extend_run(self, time: int, actual: float, forecast: float, reach: float) -> None:
        if not self.run:
            self.run_start, self.reach, self.is_calm = time, reach, False
        self.run += 1
        self.sound, self.ratio = 0, actual / forecast if abs(forecast) > abs(actual) * 1e-30 else 0.0
        if self.run >= _LABELS_TO_RAISE and self.has_missed:
            self.has_failed = True

    def _end_run(self) -> None:
        self.run, self.sound, self.has_missed, self.has_failed = 0, 0, False, False
        self.is_calm = self.errors >= _FEWEST_ERRORS

    def _is_new_normal(self, time: int) -> bool:
        has_lasted = time - self.run_start > _NEW_NORMAL_MS or self.errors < _FEWEST_ERRORS
        return has_lasted and self.covered >= _NEW_NORMAL_LABELS

    @native
    def _learn(self, actual: float, surprise: float) -> None:
        weight = _WEIGHT
        if self.errors < _FEWEST_ERRORS:
            self.errors += 1
            self.is_calm, weight = self.errors == _FEWEST_ERRORS, 1 / self.errors
        if self.errors > _LABELS_TO_RAISE and self.typical:
            surprise = min(max(surprise, -_SUSPECT * self.typical), _SUSPECT * self.typical)
        self.has_read = self.has_read or actual != 0
        self.bias += surprise * weight
        self.typical += (abs(surprise) - self.typical) * weight


def _covers(band: Band, actual: float) -> bool:
    return (band.lower is None or actual >= band.lower) and (band.upper is None or actual <= band.upper)


def _to_usual_level(band: Band) -> float:
    """What turns a half width into that of level 0.9, if errors are logistic."""
    miss_rate = min(band.miss_rate, 0.3)
    return log(19) / log((1 - miss_rate) / miss_rate)


def describe_failure(watch: ErrorWatch, time: int, actual: float, forecast: float) -> str:
    """For the label that has shown it."""
    run, typical = watch.run, watch.typical
    what = "are zero, far from their forecasts" if actual == 0 else "fell far outside their intervals"
    return (
        f"The last {run} labels {what}: that of {format_time(time)} is {actual:,.6g} against a forecast "
        f"of {forecast:,.6g}, where the usual error is {typical:,.3g}. Check the meter, the unit and the forecaster; "
        "once it is mended, `eci series reset` forgets what was learned meanwhile."
    )
