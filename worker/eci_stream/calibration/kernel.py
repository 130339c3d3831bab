"""The one batch loop that the engine and the Python API drive, compiled once for each family of methods."""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from eci_stream.calibration import paper
from eci_stream.calibration.compiler import Floats, compile_and_cache, compiled
from eci_stream.calibration.paper import Tuning
from eci_stream.calibration.spec import Calibration

ISSUE, LEARN = 0.0, 1.0
# The columns of a step, and the leading columns of a result.
OP, STATE_ROW, TICKET_ROW, TIME, VALUE, BAND_LOWER, BAND_UPPER = range(7)
STEP_SIZE = 7
LABELS_SEEN, CALIBRATED, BOUNDS = range(3)

_SMALLEST, _LARGEST = 5e-324, 1e300
_FAMILIES = {
    "eci-auto": "auto",
    "eci": "paper.eci",
    "eci-cutoff": "paper.eci",
    "eci-integral": "paper.eci",
    "eci-printed": "paper.eci",
    "ogd": "paper.ogd",
    "sf-ogd": "paper.ogd",
    "decay-ogd": "paper.ogd",
    "aci": "paper.aci",
    "pid": "paper.pid",
    "spci": "paper.spci",
}


class Kernel:
    """Runs one calibration over many calibrators, each of which is a row of floats that starts as zeros.

    Issuing an interval fills a ticket, a row with all that is needed to learn its label later.
    """

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        family = _FAMILIES[calibration.method]
        levels = len(calibration.levels)
        tuning = paper.tuning_of(calibration)
        method = _import(family)
        state_size, ticket_size = method.sizes(levels) if family == "auto" else paper.sizes(method, levels, tuning)
        self.state_size: int = 1 + state_size  # The count of labels comes first.
        self.ticket_size: int = ticket_size
        self._loop = _loop_for(family)
        self._miss = _miss_rates(calibration)
        # Plain tuples, because numba is slow to recognise named ones.
        self._tuning = tuple(tuning)
        self._scale = (
            calibration.log,
            calibration.band,
            -math.inf if calibration.floor is None else calibration.floor,
            math.inf if calibration.cap is None else calibration.cap,
        )

    def run(self, states: Floats, tickets: Floats, steps: Floats) -> Floats:
        """Apply the steps in order, changing `states` and `tickets` in place.

        A step is (op, state row, ticket row, time in ms, forecast or actual, band lower, band upper). The result has
        a row for each ISSUE: (labels seen, calibrated, then the lower and upper bound of each level).
        """
        if (states.shape[1], tickets.shape[1], steps.shape[1]) != (self.state_size, self.ticket_size, STEP_SIZE):
            raise ValueError(f"Rows must have {self.state_size}, {self.ticket_size} and {STEP_SIZE} columns.")
        results = np.empty((len(steps), BOUNDS + self._miss.size))
        bounds = np.empty_like(self._miss)
        issued = self._loop(states, tickets, steps, self._miss, self._tuning, self._scale, bounds, results)
        return results[:issued]


def _import(family: str) -> Any:
    return importlib.import_module(f"eci_stream.calibration.{family}")


def _miss_rates(calibration: Calibration) -> Floats:
    """The target miss rate of each level's lower and upper side; 0 leaves a side unbounded."""
    shares = {"both": (0.5, 0.5), "lower": (1.0, 0.0), "upper": (0.0, 1.0)}[calibration.sides]
    return np.array([[(1 - level) * share for share in shares] for level in calibration.levels])


@functools.cache
def _loop_for(family: str) -> Callable[..., int]:
    # numba treats both as constants, and compiles only the branches they select.
    method = _import(family)
    is_auto = family == "auto"

    def loop(
        states: Floats,
        tickets: Floats,
        steps: Floats,
        miss: Floats,
        options: Any,
        scale: tuple[bool, bool, float, float],
        bounds: Floats,
        results: Floats,
    ) -> int:
        for i in range(len(steps)):
            if not (0 <= steps[i, STATE_ROW] < len(states) and 0 <= steps[i, TICKET_ROW] < len(tickets)):
                raise IndexError("A step names a state or ticket row that does not exist.")
        tuning = Tuning(*options)
        log, use_band, floor, cap = scale
        issued = 0
        for i in range(len(steps)):
            row = int(steps[i, STATE_ROW])
            labels, state, ticket = states[row, 0], states[row, 1:], tickets[int(steps[i, TICKET_ROW])]
            time, value = steps[i, TIME], steps[i, VALUE]
            if log:
                value = math.log(value if value > 0 else _SMALLEST)
            if steps[i, OP] == LEARN:
                if is_auto:
                    method.learn(state, ticket, miss, time, value)
                else:
                    method.update(state, ticket[paper.SNAPSHOT :], miss, tuning, labels, paper.scores(ticket, value))
                states[row, 0] = labels + 1
                continue
            lower, upper = math.nan, math.nan
            if use_band:
                lower, upper = _band(value, steps[i, BAND_LOWER], steps[i, BAND_UPPER], log)
            for column in range(len(ticket)):
                ticket[column] = 0.0
            if is_auto:
                calibrated = method.issue(state, ticket, miss, time, value, lower, upper, bounds)
            else:
                paper.issue(state, ticket, miss, labels == 0 and tuning.starts_unbounded, value, lower, upper, bounds)
                calibrated = labels >= tuning.window
            results[issued, LABELS_SEEN] = labels
            results[issued, CALIBRATED] = calibrated
            _publish(bounds, miss, log, floor, cap, results[issued])
            issued += 1
        return issued

    matrix = numba.float64[:, ::1]
    steps = numba.types.Array(numba.float64, 2, "A", readonly=True)  # type: ignore[no-untyped-call]
    options = numba.typeof(tuple(paper.tuning_of(Calibration())))  # type: ignore[no-untyped-call]
    scale = numba.typeof((False, False, 0.0, 0.0))  # type: ignore[no-untyped-call]
    signature = numba.int64(matrix, matrix, steps, matrix, options, scale, matrix, matrix)
    return compile_and_cache(loop, family.replace(".", "_"), signature)


@compiled
def _band(forecast: float, lower: float, upper: float, log: bool) -> tuple[float, float]:
    """The producer's band on the working scale: ordered and whole, or all NaN. The forecast fills a missing end."""
    if lower > upper:
        lower, upper = upper, lower
    if log:
        lower = math.log(lower) if lower > 0 else math.nan
        upper = math.log(upper) if upper > 0 else math.nan
    if math.isnan(lower) and not math.isnan(upper):
        lower = forecast if forecast < upper else upper
    elif math.isnan(upper) and not math.isnan(lower):
        upper = forecast if forecast > lower else lower
    return lower, upper


@compiled
def _publish(bounds: Floats, miss: Floats, log: bool, floor: float, cap: float, result: Floats) -> None:
    """Write a method's bounds as users get them: ordered, nested, in their own units and within their limits."""
    lowest, highest = _LARGEST, -_LARGEST
    for level in range(len(miss)):
        lower, upper = bounds[level, 0], bounds[level, 1]
        if miss[level, 0] == 0 or math.isnan(lower):
            lower = -math.inf
        if miss[level, 1] == 0 or math.isnan(upper):
            upper = math.inf
        if lower > upper:
            lower, upper = upper, lower
        if log:
            lower = math.exp(lower) if lower > -math.inf else lower
            upper = math.exp(upper)
        lowest = lower if lower < lowest else lowest
        highest = upper if upper > highest else highest
        result[BOUNDS + 2 * level] = floor if lowest < floor else cap if lowest > cap else lowest
        result[BOUNDS + 2 * level + 1] = floor if highest < floor else cap if highest > cap else highest
