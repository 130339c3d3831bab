"""The one batch loop that the engine and the Python API drive, compiled once for each family of methods."""

import ctypes
import functools
import math
from collections.abc import Callable

import numpy as np

from eci_stream.calibration.builds import loop_build
from eci_stream.calibration.columns import BOUNDS, ISSUE, ISSUED_AT, LEARN, NO_TICKET, STEP_SIZE
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.registry import method_named
from eci_stream.calibration.spec import Calibration, arithmetic_of, can_carry_over
from eci_stream.machine.object_files import address_of

__all__ = ["ISSUE", "LEARN", "Kernel"]

_LOOP_TYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5, *[ctypes.c_int64] * 8)


class Kernel:
    """Runs one calibration over many calibrators, each of which is a row of floats that starts as zeros.

    Issuing an interval fills a ticket, a row with all that is needed to learn its label later.
    """

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        method = self.method = method_named(arithmetic_of(calibration))
        levels = len(calibration.levels)
        options = method.encode_options(calibration)
        state_size, ticket_size = method.sizes(calibration)
        self.state_size: int = 1 + state_size  # The count of labels comes first.
        self.ticket_size: int = ticket_size
        self.correction_wait_ms = round(calibration.correction_wait_hours * 3_600_000)
        self.result_size = BOUNDS + 2 * levels + len(calibration.quantiles)
        self._loop = _loop_for(arithmetic_of(calibration))
        self._counts = (levels, len(options), len(calibration.quantiles))
        floor = -math.inf if calibration.floor is None else calibration.floor
        cap = math.inf if calibration.cap is None else calibration.cap
        scale = (calibration.log, calibration.band, floor, cap)
        settings = (*_miss_rates(calibration), *scale, *options, *calibration.quantiles)
        self._settings = (ctypes.c_double * len(settings))(*settings)

    def run(self, states: Floats, tickets: Floats, steps: Floats) -> Floats:
        """Apply the steps in order, changing `states` and `tickets` in place.

        A step is (op, state row, ticket row, time in ms, forecast or actual, band lower, band upper, issued_at,
        the ticket row of the previous issue). The last two columns may be left out. The result has a row for each
        ISSUE: (labels seen, calibrated, the lower and upper bound of each level, then the quantiles).
        """
        steps = np.ascontiguousarray(steps, dtype=np.float64)
        if steps.shape[1:] == (ISSUED_AT,):
            steps = np.hstack([steps, np.tile([math.nan, NO_TICKET], (len(steps), 1))])
        if steps.shape[1:] != (STEP_SIZE,):
            raise ValueError(f"Steps need {STEP_SIZE} columns, but their shape is {steps.shape}.")
        results = np.empty((len(steps), self.result_size + self.result_size % 2))  # the loop counts in pairs
        issued = self._loop(
            _address(states, self.state_size),
            _address(tickets, self.ticket_size),
            steps.ctypes.data,
            results.ctypes.data,
            self._settings,
            *states.shape,
            *tickets.shape,
            len(steps),
            *self._counts,
        )
        if issued < 0:
            raise IndexError("A step names a state or ticket row that does not exist.")
        return results[:issued, : self.result_size]

    def carry_over(self, old: Calibration, state: Floats, tickets: Floats) -> tuple[Floats, Floats] | None:
        """One calibrator's row and waiting tickets under these settings, or None if it has to start afresh."""
        if self.calibration.keeps_state_of(old):
            return state, tickets
        if self.method.carry_over is None or not can_carry_over(old, self.calibration):
            return None
        learned, tickets = self.method.carry_over(old, self.calibration, state[1:], tickets)
        return np.concatenate([state[:1], learned]), tickets


def _address(rows: Floats, size: int) -> int:
    if rows.shape[1:] != (size,) or rows.dtype != np.float64 or not rows.flags.carray:
        raise ValueError(f"Rows must be {size} float64 values each, contiguous and writable.")
    return rows.ctypes.data


def _miss_rates(calibration: Calibration) -> list[float]:
    """The target miss rate of each level's lower and upper side; 0 leaves a side unbounded."""
    shares = {"both": (0.5, 0.5), "lower": (1.0, 0.0), "upper": (0.0, 1.0)}[calibration.sides]
    return [(1 - level) * share for level in calibration.levels for share in shares]


@functools.cache
def _loop_for(name: str) -> Callable[..., int]:
    return _LOOP_TYPE(address_of(loop_build(name)))
