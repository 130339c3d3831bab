"""The calibrators that share one calibration, kept as rows so that a batch is one compiled call."""

import mmap
from collections.abc import Iterable
from math import nan
from typing import Final

import numpy as np
import orjson
from numpy.typing import NDArray

from eci_stream.calibration.columns import NO_TICKET, STEP_SIZE
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.spec import Calibration, to_stored
from eci_stream.machine.marks import interpreted, native
from eci_stream.machine.records import Byte, Row, Shared, record
from eci_stream.machine.tables import Table, Text

_OWN_MAPPING_BYTES: Final = 256 << 10


def _zeros(rows: int, width: int) -> NDArray[np.float64]:
    """A large matrix gets a mapping of its own, whose pages cost nothing until used and go back when it is freed."""
    size = 8 * rows * width
    if size < _OWN_MAPPING_BYTES:
        return np.zeros((rows, width))
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY)).reshape(rows, width)


@record
class Rows(Shared):
    """A growing matrix whose rows are lent out and given back."""

    free: Table[int]
    used: int
    capacity: int

    def __init__(self, width: int) -> None:
        super().__init__()
        self.free, self.capacity = Table(int), 4
        self.matrix: NDArray[np.float64] = np.zeros((self.capacity, width))

    @native
    def take(self) -> int:
        """A row with any content."""
        if self.free.size:
            return self.free.pop()
        if self.used == self.capacity:
            self._grow()
        self.used += 1
        return self.used - 1

    def take_filled(self, content: NDArray[np.float64] | float) -> int:
        row = self.take()
        self.matrix[row] = content
        return row

    def give_back(self, rows: Iterable[int]) -> None:
        self.free.add_all(list(rows))

    @interpreted
    def _grow(self) -> None:
        self.capacity *= 2
        grown = _zeros(self.capacity, self.matrix.shape[1])
        grown[: self.used] = self.matrix
        self.matrix = grown


@record
class Step(Row):
    """The kernel's columns."""

    op: float
    state_row: float
    ticket_row: float
    time: float
    value: float
    lower: float
    upper: float
    issued_at: float
    previous_row: float


@record
class CalibratorPool(Shared):
    """The state of every calibrator with these settings, the tickets of their waiting forecasts, and queued steps.

    It also keeps the kernel's result for each forecast that it issued, until that is settled. A number there that is
    not finite is NaN, and so is the first until the pool has run.
    """

    number: int  # among its engine's pools
    tickets: Rows
    steps: Table[Step]
    results: Table[float]
    result_size: int
    free_results: Table[int]  # like `issuing`, where each starts
    issuing: Table[int]  # the result of each queued ISSUE step
    learns_every_issue: bool
    holds_labels: bool
    is_log: bool
    has_lead_horizons: bool
    method: Text  # as JSON
    levels: Table[float]
    quantiles: Table[float]

    def __init__(self, calibration: Calibration, number: int) -> None:
        super().__init__()
        self.calibration, self.number = calibration, number
        self.stored_calibration = orjson.dumps(to_stored(calibration)).decode()
        kernel = self.kernel = Kernel(calibration)
        self.correction_wait_ms = kernel.correction_wait_ms
        self.states, self.tickets = Rows(kernel.state_size), Rows(kernel.ticket_size)
        self.retired: list[int] = []  # state rows that queued steps may still write to
        self.steps, self.results, self.free_results, self.issuing = Table(Step), Table(float), Table(int), Table(int)
        self.result_size = kernel.result_size
        self.learns_every_issue, self.holds_labels = kernel.method.learns_every_issue, bool(kernel.correction_wait_ms)
        self.is_log, self.has_lead_horizons = calibration.log, calibration.lead_horizons
        self.method = Table(Byte, orjson.dumps(calibration.method))
        self.levels, self.quantiles = Table(float), Table(float)
        self.levels.add_all(calibration.levels)
        self.quantiles.add_all(calibration.quantiles)

    @native
    def queue(self, op: float, state_row: int, ticket_row: int, time: int, value: float) -> Step:
        step = self.steps.add()
        step.op, step.state_row, step.ticket_row, step.time, step.value = op, state_row, ticket_row, time, value
        step.lower, step.upper, step.issued_at, step.previous_row = nan, nan, nan, NO_TICKET
        return step

    @native
    def take_result(self) -> int:
        if self.free_results.size:
            start = self.free_results.pop()
        else:
            start = self.results.size
            self.results.extend(self.result_size)
        self.results[start] = nan
        return start

    def run(self) -> None:
        """Run the queued steps, and give each forecast its result."""
        if self.steps.size:
            steps = np.frombuffer(self.steps.content()).reshape(-1, STEP_SIZE)
            results = self.kernel.run(self.states.matrix, self.tickets.matrix, steps)
            results[np.isinf(results)] = nan
            self.results.array().reshape(-1, self.result_size)[self.issuing.array() // self.result_size] = results
            self.steps.clear()
            self.issuing.clear()
        if self.retired:
            self.states.give_back(self.retired)
            self.retired.clear()
