"""The fast route for one series in time order: its steps go straight to the kernel, with no join."""

import numpy as np
from numpy.typing import NDArray

from eci_stream.backtest.table import NO_TIME, Table, Times
from eci_stream.calibration.columns import (
    BAND_LOWER,
    BAND_UPPER,
    ISSUED_AT,
    LEARN,
    NO_TICKET,
    OP,
    PREVIOUS_ROW,
    STEP_SIZE,
    TICKET_ROW,
    TIME,
    VALUE,
)
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.policy import Limits
from eci_stream.engine.times import EARLIEST, LATEST

Rows = NDArray[np.intp]
# Steps are laid out a few at a time, so that they stay in the processor's cache.
_CHUNK = 4096


def run_directly(table: Table, calibration: Calibration) -> Floats | None:
    """The kernel's result for each row, or None if any join rule but the plain one might apply."""
    if not (_is_one_ordered_series(table) and _has_plain_values(table, calibration)):
        return None
    forecasts = np.flatnonzero(~np.isnan(table.forecast))
    labelled = ~np.isnan(table.actual)
    learned = np.flatnonzero((table.actual > 0 if calibration.log else labelled)[forecasts])
    if table.issued_at is None and table.observed_at is None:
        issued_before: Rows | None = learned + 1
    else:
        issued_before = _issued_before(table, forecasts, labelled, forecasts[learned])
    if issued_before is None:
        return None
    results = _run(Kernel(calibration), table, forecasts, learned, issued_before)
    if len(forecasts) == len(table.time):
        return results
    by_row = np.full((len(table.time), results.shape[1]), np.nan)
    by_row[forecasts] = results
    return by_row


def _is_one_ordered_series(table: Table) -> bool:
    return (
        len(table.time) > 0
        and all(names is None or (len(set(names)) == 1 and names[0] != "") for names in (table.series, table.horizon))
        and _rise_within_range(table.time)
        and bool((table.time[1:] != table.time[:-1]).all())
    )


def _rise_within_range(times: Times) -> bool:
    return not len(times) or bool(times[0] > EARLIEST and times[-1] <= LATEST and (times[1:] >= times[:-1]).all())


def _has_plain_values(table: Table, calibration: Calibration) -> bool:
    """Whether the engine would accept every number. If not, it is left to say why."""
    lower, upper = table.forecast_lower, table.forecast_upper
    issued = [table.forecast]
    if lower is not None or upper is not None:
        if lower is None or upper is None or (np.isnan(lower) != np.isnan(upper)).any():
            return False
        issued += [lower, upper]
    if calibration.log and any((values <= 0).any() for values in issued):
        return False
    return not any((np.abs(values) > Limits.magnitude).any() for values in (*issued, table.actual))


def _issued_before(table: Table, forecasts: Rows, labelled: NDArray[np.bool_], learned_rows: Rows) -> Rows | None:
    """How many forecasts come before each learned label, or None if events overtake each other."""
    observed_at = table.time if table.observed_at is None else table.observed_at
    observed_at = np.where(observed_at == NO_TIME, table.time, observed_at)
    arrivals = observed_at[labelled]
    if not _rise_within_range(arrivals):
        return None
    # When the first label of each forecast's time, or of a later one, arrives.
    deadlines = np.append(arrivals, LATEST + 1)[(np.cumsum(labelled) - labelled)[forecasts]]
    # With no issued_at, a forecast comes just after the last label before its deadline.
    issued_at = deadlines - 1 if table.issued_at is None else table.issued_at[forecasts]
    if not (_rise_within_range(issued_at) and (issued_at < deadlines).all()):
        return None
    return np.searchsorted(issued_at, observed_at[learned_rows], side="left")


def _run(kernel: Kernel, table: Table, forecasts: Rows, learned: Rows, issued_before: Rows) -> Floats:
    """`learned` numbers the forecasts whose labels are learned, and `issued_before` says when."""
    most_waiting = int((issued_before - learned).max(initial=1))
    state, tickets = np.zeros((1, kernel.state_size)), np.zeros((most_waiting, kernel.ticket_size))
    results = np.empty((len(forecasts), kernel.result_size))
    for start in range(0, len(forecasts), _CHUNK):
        rows = forecasts[start : start + _CHUNK]
        first, last = np.searchsorted(issued_before, (start, start + len(rows)))
        labels = learned[first:last]
        steps = np.zeros((len(rows) + len(labels), STEP_SIZE))
        op, ticket, time, value = (steps[:, column] for column in (OP, TICKET_ROW, TIME, VALUE))

        learns = issued_before[first:last] - start + np.arange(len(labels))
        op[learns] = LEARN
        ticket[learns] = labels % most_waiting
        time[learns] = table.time[forecasts[labels]]
        value[learns] = table.actual[forecasts[labels]]

        issues = np.flatnonzero(op != LEARN)
        steps[:, PREVIOUS_ROW] = NO_TICKET
        steps[:, ISSUED_AT][issues] = np.nan if table.issued_at is None else table.issued_at[rows]
        ticket[issues] = np.arange(start, start + len(rows)) % most_waiting
        time[issues] = table.time[rows]
        value[issues] = table.forecast[rows]
        for column, band in ((BAND_LOWER, table.forecast_lower), (BAND_UPPER, table.forecast_upper)):
            steps[:, column][issues] = np.nan if band is None else band[rows]
        results[start : start + len(rows)] = kernel.run(state, tickets, steps)
    return results
