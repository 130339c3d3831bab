"""The calibrators that share one calibration, kept as rows so that a batch is one compiled call."""

import mmap
from struct import Struct
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from eci_stream.calibration.columns import STEP_SIZE
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.spec import Calibration

_OWN_MAPPING_BYTES: Final = 256 << 10
pack_step: Final = Struct(f"{STEP_SIZE}d").pack


def _zeros(rows: int, width: int) -> NDArray[np.float64]:
    """A large matrix gets a mapping of its own, whose pages cost nothing until used and go back when it is freed."""
    size = 8 * rows * width
    if size < _OWN_MAPPING_BYTES:
        return np.zeros((rows, width))
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY)).reshape(rows, width)


class Rows:
    """A growing matrix whose rows are lent out and given back."""

    def __init__(self, width: int) -> None:
        self.matrix: NDArray[np.float64] = np.zeros((4, width))
        self.free: list[int] = []
        self._used = 0

    def take(self) -> int:
        """A row with any content."""
        if self.free:
            return self.free.pop()
        if self._used == len(self.matrix):
            grown = _zeros(2 * self._used, self.matrix.shape[1])
            grown[: self._used] = self.matrix
            self.matrix = grown
        self._used += 1
        return self._used - 1

    def take_filled(self, content: NDArray[np.float64] | float) -> int:
        row = self.take()
        self.matrix[row] = content
        return row


class CalibratorPool:
    """The state of every calibrator with these settings, the tickets of their waiting forecasts, and queued steps."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.kernel = Kernel(calibration)
        self.learns_every_issue = self.kernel.method.learns_every_issue
        self.correction_wait_ms = self.kernel.correction_wait_ms
        self.states = Rows(self.kernel.state_size)
        self.tickets = Rows(self.kernel.ticket_size)
        self.steps: list[bytes] = []
        self.issuing: list[Any] = []  # the forecast behind each queued ISSUE step
        self.retired: list[int] = []  # state rows that queued steps may still write to

    def run(self) -> None:
        """Run the queued steps, and give each forecast its result."""
        if self.steps:
            steps = np.frombuffer(bytearray().join(self.steps)).reshape(-1, STEP_SIZE)
            results = self.kernel.run(self.states.matrix, self.tickets.matrix, steps)
            finite = np.isfinite(results)
            rows = results.tolist() if finite.all() else np.where(finite, results, np.array(None)).tolist()
            for forecast, row in zip(self.issuing, rows, strict=True):
                forecast.result = row
            self.steps.clear()
            self.issuing.clear()
        self.states.free += self.retired
        self.retired.clear()
