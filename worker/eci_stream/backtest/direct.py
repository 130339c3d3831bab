"""The driver's shortcut for one series in time order: its steps go straight to the kernel, with no join.

It checks no value. The driver puts `extreme_rows` through the engine first, and takes the long way if one is refused.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eci_stream.calibration.columns import (
    BAND_LOWER,
    BAND_UPPER,
    ISSUED_AT,
    LEARN,
    NO_TICKET,
    OP,
    PREVIOUS_ROW,
    STATE_ROW,
    STEP_SIZE,
    TICKET_ROW,
    TIME,
    VALUE,
)
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.leads import LEAD_EDGES_MS, LEAD_NAMES
from eci_stream.engine.policy import Policy
from eci_stream.engine.times import LATEST
from eci_stream.files.arrays import NO_TIME, InputColumns, Times
from eci_stream.instants import SECONDS_FROM, SECONDS_UNTIL, is_real_date

Rows = NDArray[np.intp]
# Steps are laid out a few at a time, so that they stay in the processor's cache.
_CHUNK = 4096


class Schedule(NamedTuple):
    """The order of one series' steps."""

    forecasts: Rows  # the rows that have a forecast
    issued_at: Times  # of those forecasts, as the join would see it
    learned: Rows  # which of them have a label to learn
    issued_before: Rows  # for each such label, how many forecasts come before it is learned


def schedule_of(columns: InputColumns, kernel: Kernel, policy: Policy) -> Schedule | None:
    """None if any join rule but the plain one might apply, or the join might warn of the feed."""
    if not _is_one_ordered_series(columns):
        return None
    time, labelled = columns.time, ~np.isnan(columns.actual)
    forecasts = np.flatnonzero(~np.isnan(columns.forecast))
    observed_at = time
    if columns.observed_at is not None:
        observed_at = np.where(columns.observed_at == NO_TIME, time, columns.observed_at)
        if not _never_fall(observed_at[labelled]) or (observed_at - time > policy.wait_ms)[labelled].any():
            return None
    issued_at = _issued_at(columns, forecasts, labelled, observed_at[labelled])
    if issued_at is None or _may_be_seconds(time, forecasts, issued_at, observed_at):
        return None
    learned = np.flatnonzero((columns.actual > 0 if kernel.calibration.log else labelled)[forecasts])
    if columns.issued_at is None and columns.observed_at is None and not kernel.correction_wait_ms:
        return Schedule(forecasts, issued_at, learned, learned + 1)
    due = observed_at[forecasts[learned]] + kernel.correction_wait_ms
    return Schedule(forecasts, issued_at, learned, np.searchsorted(issued_at, due, side="left"))


def extreme_rows(columns: InputColumns) -> list[int]:
    """The rows with the least and the greatest of each number and time, and one with half a band, if any has.

    Those of the engine's checks that `schedule_of` leaves to it are all ranges, so if it accepts these rows of a
    scheduled series, it accepts every row.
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


def run(columns: InputColumns, kernel: Kernel, schedule: Schedule) -> Floats:
    """The kernel's result for each row."""
    results = _run(kernel, columns, schedule)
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


def _issued_at(columns: InputColumns, forecasts: Rows, labelled: NDArray[np.bool_], arrivals: Times) -> Times | None:
    """When each forecast is issued, or None if events overtake each other. `arrivals` are those of the labels."""
    labels_before: Rows = (np.cumsum(labelled) - labelled)[forecasts]
    # When the first label of each forecast's time, or of a later one, arrives.
    deadlines = np.append(arrivals, LATEST + 1)[labels_before]
    if columns.issued_at is not None:
        issued_at = columns.issued_at[forecasts]
    else:
        # The rule of files/schedule.py: with the last label before the deadline, or else just before its own time.
        if columns.observed_at is not None:
            labels_before = np.searchsorted(arrivals, deadlines, side="left")
        issued_at = np.append(0, arrivals)[labels_before]
        first = slice(np.searchsorted(labels_before, 1))
        issued_at[first] = np.minimum(columns.time[forecasts[first]], deadlines[first]) - 1
    return issued_at if _never_fall(issued_at) and (issued_at < deadlines).all() else None


def _may_be_seconds(time: Times, forecasts: Rows, issued_at: Times, observed_at: Times) -> bool:
    """The engine's rule on epoch seconds is no range: it goes by each number, and by the series' earlier times."""

    def looks_so(times: Times) -> NDArray[np.bool_]:
        return (times >= SECONDS_FROM) & (times < SECONDS_UNTIL)

    counts_from_zero = len(forecasts) > 0 and time[forecasts[0]] < SECONDS_FROM
    if time[0] < SECONDS_UNTIL and not counts_from_zero and looks_so(time).any():
        return True
    suspects = (time[forecasts[looks_so(issued_at)]], time[looks_so(observed_at)])
    return any(len(times) > 0 and is_real_date(times[-1]) for times in suspects)


def _calibrators(kernel: Kernel, columns: InputColumns, schedule: Schedule) -> Rows | None:
    """The state row of each forecast, if they do not all share one."""
    if not kernel.calibration.lead_horizons or (columns.horizon is not None and columns.horizon[0] is not None):
        return None
    return np.searchsorted(LEAD_EDGES_MS, columns.time[schedule.forecasts] - schedule.issued_at, side="left")


def _run(kernel: Kernel, columns: InputColumns, schedule: Schedule) -> Floats:
    forecasts, issued_at, learned, issued_before = schedule
    calibrators = _calibrators(kernel, columns, schedule)
    most_waiting = int((issued_before - learned).max(initial=1))
    states = np.zeros((1 if calibrators is None else len(LEAD_NAMES), kernel.state_size))
    tickets = np.zeros((most_waiting, kernel.ticket_size))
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
        steps[:, ISSUED_AT][issues] = issued_at[start : start + _CHUNK]
        ticket[issues] = np.arange(start, start + len(rows)) % most_waiting
        time[issues] = columns.time[rows]
        value[issues] = columns.forecast[rows]
        for column, band in ((BAND_LOWER, columns.forecast_lower), (BAND_UPPER, columns.forecast_upper)):
            steps[:, column][issues] = np.nan if band is None else band[rows]
        if calibrators is not None:
            steps[:, STATE_ROW][learns] = calibrators[labels]
            steps[:, STATE_ROW][issues] = calibrators[start : start + _CHUNK]
        results[start : start + len(rows)] = kernel.run(states, tickets, steps)
    return results
