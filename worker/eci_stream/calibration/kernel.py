"""The one batch loop that the engine and the Python API drive, compiled once for each family of methods."""

import ctypes
import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from eci_stream.calibration import machine_code, paper
from eci_stream.calibration.columns import BOUNDS, ISSUE, LEARN, STEP_SIZE
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.spec import Calibration

__all__ = ["ISSUE", "LEARN", "Kernel"]

_LOOP_TYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5, *[ctypes.c_int64] * 6)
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
        self.result_size = BOUNDS + 2 * levels
        self._loop = _loop_for(family)
        self._levels = levels
        floor = -math.inf if calibration.floor is None else calibration.floor
        cap = math.inf if calibration.cap is None else calibration.cap
        settings = (*_miss_rates(calibration), calibration.log, calibration.band, floor, cap, *tuning)
        self._settings = (ctypes.c_double * len(settings))(*settings)

    def run(self, states: Floats, tickets: Floats, steps: Floats) -> Floats:
        """Apply the steps in order, changing `states` and `tickets` in place.

        A step is (op, state row, ticket row, time in ms, forecast or actual, band lower, band upper). The result has
        a row for each ISSUE: (labels seen, calibrated, then the lower and upper bound of each level).
        """
        steps = np.ascontiguousarray(steps, dtype=np.float64)
        if steps.shape[1:] != (STEP_SIZE,):
            raise ValueError(f"Steps need {STEP_SIZE} columns, but their shape is {steps.shape}.")
        results = np.empty((len(steps), self.result_size))
        issued = self._loop(
            _address(states, self.state_size),
            _address(tickets, self.ticket_size),
            steps.ctypes.data,
            results.ctypes.data,
            self._settings,
            *states.shape,
            *tickets.shape,
            len(steps),
            self._levels,
        )
        if issued < 0:
            raise IndexError("A step names a state or ticket row that does not exist.")
        return results[:issued]


def _address(rows: Floats, size: int) -> int:
    if rows.shape[1:] != (size,) or rows.dtype != np.float64 or not rows.flags.carray:
        raise ValueError(f"Rows must be {size} float64 values each, contiguous and writable.")
    return rows.ctypes.data


def _import(family: str) -> Any:
    return importlib.import_module(f"eci_stream.calibration.{family}")


def _miss_rates(calibration: Calibration) -> list[float]:
    """The target miss rate of each level's lower and upper side; 0 leaves a side unbounded."""
    shares = {"both": (0.5, 0.5), "lower": (1.0, 0.0), "upper": (0.0, 1.0)}[calibration.sides]
    return [(1 - level) * share for level in calibration.levels for share in shares]


@functools.cache
def _loop_for(family: str) -> Callable[..., int]:
    def build() -> tuple[str, str]:
        from eci_stream.calibration import loop

        return loop.build(_import(family), is_auto=family == "auto")

    return _LOOP_TYPE(machine_code.address_of(family, build))
