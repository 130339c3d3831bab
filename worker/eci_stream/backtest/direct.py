"""The driver's shortcut for one series in time order: its steps go straight to the kernel, with no join.

It checks no value. The driver puts `extreme_rows` through the engine first, and takes the long way if one is refused.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eci_stream.backtest.inputs import NO_TIME, InputColumns, Times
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
from eci_stream.engine.times import LATEST

Rows = NDArray[np.intp]
# Steps are laid out a few at a time, so that they stay in the processor's cache.
_CHUNK = 4096


class Schedule(NamedTuple):
    """The order of one series' steps."""

    forecasts: Rows  # the rows that have a forecast
    learned: Rows  # which of those forecasts have a label to learn
    issued_before: Rows  # for each such label, how many forecasts come before it


def schedule_of(columns: InputColumns, calibration: Calibration) -> Schedule | None:
    """None if any join rule but the plain one might apply."""
    if not _is_one_ordered_series(columns):
        return None
    forecasts = np.flatnonzero(~np.isnan(columns.forecast))
    labelled = ~np.isnan(columns.actual)
    learned = np.flatnonzero((columns.actual > 0 if calibration.log else labelled)[forecasts])
    if columns.issued_at is None and columns.observed_at is None:
        return Schedule(forecasts, learned, learned + 1)
    issued_before = _issued_before(columns, forecasts, labelled, forecasts[learned])
    return None if issued_before is None else Schedule(forecasts, learned, issued_before)


def extreme_rows(columns: InputColumns) -> list[int]:
    """The rows with the least and the greatest of each number and time, and one with half a band, if any has.

    The engine's checks are all ranges, so if it accepts these rows of a scheduled series, it accepts every row.
    """
    forecasts, labels = (np.flatnonzero(~np.isnan(column)) for column in (columns.forecast, columns.actual))
    measures = [(forecasts, columns.forecast), (labels, columns.actual)]
    if ends := [end for end in (columns.forecast_lower, columns.forecast_upper) if end is not None]:
        given = [~np.isnan(end) for end in ends]
        measures += [(forecasts[has[forecasts]], end) for has, end in zip(given, ends, strict=True)]
        measures.append((forecasts[given[0][forecasts] != given[-1][forecasts]], columns.forecast))
    extremes: set[int] = set()
    for rows, column in measures:
        if len(rows):
            values = column[rows]
            # Times rise with the rows, so theirs are the first and the last.
            extremes.update(int(rows[at]) for at in (0, -1, int(values.argmin()), int(values.argmax())))
    return sorted(extremes)


def run(columns: InputColumns, calibration: Calibration, schedule: Schedule) -> Floats:
    """The kernel's result for each row."""
    results = _run(Kernel(calibration), columns, *schedule)
    if len(results) == len(columns.time):
        return results
    by_row = np.full((len(columns.time), results.shape[1]), np.nan)
    by_row[schedule.forecasts] = results
    return by_row


def _is_one_ordered_series(columns: InputColumns) -> bool:
    one = all(names is None or len(set(names)) == 1 for names in (columns.series, columns.horizon))
    return one and len(columns.time) > 0 and bool((columns.time[1:] > columns.time[:-1]).all())


def _never_fall(times: Times) -> bool:
    return not len(times) or bool(times[0] != NO_TIME and (times[1:] >= times[:-1]).all())


def _issued_before(
    columns: InputColumns, forecasts: Rows, labelled: NDArray[np.bool_], learned_rows: Rows
) -> Rows | None:
    """How many forecasts come before each learned label, or None if events overtake each other."""
    observed_at = columns.time if columns.observed_at is None else columns.observed_at
    observed_at = np.where(observed_at == NO_TIME, columns.time, observed_at)
    arrivals = observed_at[labelled]
    if not _never_fall(arrivals):
        return None
    # When the first label of each forecast's time, or of a later one, arrives.
    deadlines = np.append(arrivals, LATEST + 1)[(np.cumsum(labelled) - labelled)[forecasts]]
    # With no issued_at, a forecast comes just after the last label before its deadline.
    issued_at = deadlines - 1 if columns.issued_at is None else columns.issued_at[forecasts]
    if not (_never_fall(issued_at) and (issued_at < deadlines).all()):
        return None
    return np.searchsorted(issued_at, observed_at[learned_rows], side="left")


def _run(kernel: Kernel, columns: InputColumns, forecasts: Rows, learned: Rows, issued_before: Rows) -> Floats:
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
        time[learns] = columns.time[forecasts[labels]]
        value[learns] = columns.actual[forecasts[labels]]

        issues = np.flatnonzero(op != LEARN)
        steps[:, PREVIOUS_ROW] = NO_TICKET
        steps[:, ISSUED_AT][issues] = np.nan if columns.issued_at is None else columns.issued_at[rows]
        ticket[issues] = np.arange(start, start + len(rows)) % most_waiting
        time[issues] = columns.time[rows]
        value[issues] = columns.forecast[rows]
        for column, band in ((BAND_LOWER, columns.forecast_lower), (BAND_UPPER, columns.forecast_upper)):
            steps[:, column][issues] = np.nan if band is None else band[rows]
        results[start : start + len(rows)] = kernel.run(state, tickets, steps)
    return results
