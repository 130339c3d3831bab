"""The driver's shortcut for plain series: their steps go straight to the kernel, with no join.

In a plain series every event is valid, each time has at most one label and one forecast for each horizon, and every
forecast comes before the labels of its time and of later ones. So the engine would refuse, revise, expire and warn of
nothing that changes an interval. Any other series is left to it.
"""

from collections.abc import Callable, Iterator
from typing import Final, NamedTuple

import numpy as np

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
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.leads import LEAD_EDGES_MS, LEAD_NAMES
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.checks import Refused, check_horizon, check_name
from eci_stream.engine.events import Horizon
from eci_stream.engine.policy import Limits, Policy
from eci_stream.engine.times import EARLIEST, LATEST
from eci_stream.files.columns import Floats, InputColumns, Times
from eci_stream.files.keys import Coded, Integers, Mask, key_of, order_of, paired, starts
from eci_stream.files.schedule import Schedule, horizon_key
from eci_stream.instants import SECONDS_FROM, SECONDS_UNTIL

# Steps are laid out a few at a time, so that they stay in the processor's cache.
_CHUNK: Final = 4096


class _Events(NamedTuple):
    """Forecasts or labels, a series after another."""

    places: Integers  # in the schedule
    rows: Integers
    series: Integers
    time: Times
    known_at: Times

    def take(self, which: Integers | Mask) -> "_Events":
        return _Events(*(column[which] for column in self))


class Plan(NamedTuple):
    """The forecasts of the plain series in the order that they run: one calibrator's after another's."""

    odd_series: Integers  # the codes of the others
    places: Integers  # in the schedule
    calibrators: Integers  # numbered from 0
    actual: Floats  # NaN if there is no label
    learned: Integers  # which of the forecasts learn their label, in that order
    issued_before: Integers  # for each of those, how many forecasts come first


def horizons_of(schedule: Schedule, by_lead: Mask | bool) -> Coded[Horizon]:
    """Each forecast's, as published. `by_lead` is where `lead_horizons` is set."""
    columns, rows = schedule.columns, schedule.forecasts
    horizons = columns.horizon[rows]
    if not np.any(by_lead):
        return horizons
    leads = len(horizons.values) + np.searchsorted(LEAD_EDGES_MS, columns.time[rows] - schedule.issued_at)
    codes = np.where(by_lead & horizons.where(lambda horizon: horizon is None), leads, horizons.codes)
    return Coded(codes, [*horizons.values, *LEAD_NAMES]).map(lambda horizon: horizon)


def plan_of(schedule: Schedule, kernel: Kernel, policy: Policy) -> Plan:
    """For series that all have the kernel's calibration."""
    columns, calibration, limits = schedule.columns, kernel.calibration, policy.limits
    forecasts = _by_series(columns, schedule.forecasts, schedule.issued_at)
    labels = _by_series(columns, schedule.labels, schedule.observed_at)
    is_odd = np.zeros(len(columns.series.values), np.bool_)
    is_odd[forecasts.series[~_are_valid_forecasts(columns, forecasts.rows, calibration, limits)]] = True
    is_odd[labels.series[~(np.abs(columns.actual[labels.rows]) <= limits.magnitude)]] = True
    from_zero = np.full(len(is_odd), np.iinfo(np.int64).max)  # when each series first shows that it counts so
    for events, delay in ((labels, 0), (forecasts, 1)):
        np.minimum.at(from_zero, events.series[early := events.time < SECONDS_FROM], events.known_at[early] + delay)
        for code in events.series[starts(events.series)].tolist():
            is_odd[code] |= not _passes(check_name, "series", columns.series.values[code], limits)
    for events in (labels, forecasts):
        is_odd[events.series[~_are_timely(events, from_zero, policy.wait_ms)]] = True
    label_of = _join(forecasts, labels, is_odd)

    horizons = horizons_of(schedule, calibration.lead_horizons)[forecasts.places]
    keys = key_of(forecasts.series, horizons.ranks(horizon_key))
    if not (keys[1:] >= keys[:-1]).all():
        order = order_of(keys)
        forecasts, label_of, keys = forecasts.take(order), label_of[order], keys[order]
    is_first = starts(keys)
    calibrators = np.cumsum(is_first) - 1
    order = order_of(keys := key_of(calibrators, forecasts.time))
    is_odd[forecasts.series[order[~starts(keys[order])]]] = True
    is_odd |= np.bincount(forecasts.series[is_first], minlength=len(is_odd)) > limits.horizons_per_series
    del horizons, keys, order

    actual = np.append(columns.actual[labels.rows], np.nan)[label_of]
    learned = np.flatnonzero(actual > 0 if calibration.log else label_of >= 0)
    learned = learned[order_of(key_of(calibrators[learned], label_of[learned]))]
    due = labels.known_at[label_of[learned]] + kernel.correction_wait_ms
    issued, due = paired((calibrators, forecasts.known_at), (calibrators[learned], due))
    issued_before = np.searchsorted(issued, due)
    del issued, due

    # At worst, all that is never learned waits for ever, and each calibrator's longest queue comes at once.
    queues = np.zeros(np.count_nonzero(is_first), np.int64)
    np.maximum.at(queues, calibrators[learned], issued_before - learned)
    waiting = np.bincount(forecasts.series[is_first], queues, len(is_odd))
    is_idle = np.ones(len(labels.rows), np.bool_)
    is_idle[label_of[learned]] = False
    for series, sign in ((forecasts.series, 1), (forecasts.series[learned], -1), (labels.series[is_idle], 1)):
        waiting = waiting + sign * np.bincount(series, minlength=len(is_odd))
    is_odd |= waiting >= limits.waiting_per_series

    is_plain = ~is_odd[forecasts.series]
    # A label that comes after its calibrator's last forecast changes no interval.
    matters = is_plain[learned] & ~np.append(is_first, True)[issued_before]
    plan = Plan(np.flatnonzero(is_odd), forecasts.places, calibrators, actual, learned[matters], issued_before[matters])
    if is_plain.all():
        return plan
    moved = np.cumsum(is_plain) - 1
    kept = forecasts.places[is_plain], np.cumsum(is_first[is_plain]) - 1, actual[is_plain]
    return Plan(plan.odd_series, *kept, moved[plan.learned], moved[plan.issued_before])


def run(schedule: Schedule, kernel: Kernel, plan: Plan) -> Iterator[tuple[slice, Floats]]:
    """The kernel's results, for one stretch of the plan's forecasts after another."""
    columns, (_, places, calibrators, actual, learned, issued_before) = schedule.columns, plan
    most_waiting = int((issued_before - learned).max(initial=1))
    states, tickets = np.zeros((1, kernel.state_size)), np.zeros((most_waiting, kernel.ticket_size))
    for start in range(0, len(places), _CHUNK):
        stretch = slice(start, start + _CHUNK)
        rows, state_rows = schedule.forecasts[places[stretch]], calibrators[stretch] - calibrators[start]
        last_state, states = states[-1], np.zeros((state_rows[-1] + 1, kernel.state_size))
        if start and calibrators[start] == calibrators[start - 1]:
            states[0] = last_state
        first, last = np.searchsorted(issued_before, (start, start + len(rows)))
        labels = learned[first:last]
        steps = np.zeros((len(rows) + len(labels), STEP_SIZE))
        op, state, ticket, time, value = (steps[:, column] for column in (OP, STATE_ROW, TICKET_ROW, TIME, VALUE))

        learns = issued_before[first:last] - start + np.arange(len(labels))
        op[learns] = LEARN
        state[learns] = calibrators[labels] - calibrators[start]
        ticket[learns] = labels % most_waiting
        time[learns] = columns.time[schedule.forecasts[places[labels]]]
        value[learns] = actual[labels]

        issues = np.flatnonzero(op != LEARN)
        steps[:, PREVIOUS_ROW] = NO_TICKET
        steps[:, ISSUED_AT][issues] = schedule.issued_at[places[stretch]]
        state[issues] = state_rows
        ticket[issues] = np.arange(start, start + len(rows)) % most_waiting
        time[issues] = columns.time[rows]
        value[issues] = columns.forecast[rows]
        for column, band in ((BAND_LOWER, columns.forecast_lower), (BAND_UPPER, columns.forecast_upper)):
            steps[:, column][issues] = np.nan if band is None else band[rows]
        yield stretch, kernel.run(states, tickets, steps)


def _by_series(columns: InputColumns, rows: Integers, known_at: Times) -> _Events:
    if len(columns.series.values) == 1:
        return _Events(np.arange(len(rows)), rows, columns.series.codes[: len(rows)], columns.time[rows], known_at)
    places = order_of(series := columns.series.codes[rows])
    return _Events(places, rows[places], series[places], columns.time[rows[places]], known_at[places])


def _passes(check: Callable[..., None], *arguments: object) -> bool:
    try:
        check(*arguments)
    except Refused:
        return False
    return True


def _are_valid_forecasts(columns: InputColumns, rows: Integers, calibration: Calibration, limits: Limits) -> Mask:
    def are_valid(values: Floats, are_calibrated: bool) -> Mask:
        return (np.abs(values) <= limits.magnitude) & ((values > 0) | (not (calibration.log and are_calibrated)))

    valid = columns.horizon[rows].where(lambda horizon: horizon is None or _passes(check_horizon, horizon, limits))
    valid &= are_valid(columns.forecast[rows], True)
    if ends := [end[rows] for end in (columns.forecast_lower, columns.forecast_upper) if end is not None]:
        is_whole = are_valid(ends[0], calibration.band) & are_valid(ends[-1], calibration.band) & (len(ends) == 2)
        valid &= is_whole | (np.isnan(ends[0]) & np.isnan(ends[-1]))
    return valid


def _are_timely(events: _Events, from_zero: Times, wait_ms: int) -> Mask:
    """In the years allowed, too soon for anything of their time to expire, and unlike epoch seconds."""
    time, at = events.time, events.known_at
    timely: Mask = (np.minimum(time, at) >= EARLIEST) & (np.maximum(time, at) <= LATEST) & (at - time <= wait_ms)
    timely &= (time < SECONDS_FROM) | (time >= SECONDS_UNTIL) | (at >= from_zero[events.series])
    return timely & ((at < SECONDS_FROM) | (at >= SECONDS_UNTIL) | (time < 1000 * SECONDS_FROM))


def _join(forecasts: _Events, labels: _Events, is_odd: Mask) -> Integers:
    """Each forecast's label, or -1. Marks the series whose events repeat or overtake each other."""
    issued, observed = paired((forecasts.series, forecasts.known_at), (labels.series, labels.known_at))
    labels_before = np.searchsorted(observed, issued, side="right")
    del issued, observed
    wanted, given = paired((forecasts.series, forecasts.time), (labels.series, labels.time))
    newest = np.maximum.accumulate(np.append(-1, given))  # before each label
    is_odd[forecasts.series[wanted <= newest[labels_before]]] = True
    is_behind = given <= newest[:-1]
    del newest, labels_before

    given = given[order := order_of(given)]
    is_odd[labels.series[order[~starts(given)]]] = True
    found = np.searchsorted(given, wanted)
    label_of = np.where(np.append(given, -1)[found] == wanted, np.append(order, -1)[found], -1)
    # With no forecast waiting, a label behind a newer one may be taken for that of a forgotten time.
    is_behind[label_of[label_of >= 0]] = False
    is_odd[labels.series[is_behind]] = True
    return label_of
