"""The batch loop round a method: scales, bands and limits. It is imported only to be compiled."""

import math
from typing import Any

from numba import carray  # type: ignore[attr-defined]

from eci_stream.calibration.columns import (
    BAND_LOWER,
    BAND_UPPER,
    CALIBRATED,
    ISSUE,
    ISSUED_AT,
    LABELS_SEEN,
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
from eci_stream.calibration.compiler import Floats, compile_to_ir, compiled
from eci_stream.calibration.method import Forecast, Label, Method, Setup

_SMALLEST, _LARGEST = 5e-324, 1e300
_SIGNATURE = f"int64({'CPointer(float64), ' * 5}{'int64, ' * 8})"


def build(method: Method) -> tuple[str, str]:
    """Compile the loop for one method."""
    issue, learn, quantiles = method.issue, method.learn, method.quantiles or _no_quantiles

    def run(
        states_at: Any,
        tickets_at: Any,
        steps_at: Any,
        results_at: Any,
        settings_at: Any,
        state_count: int,
        state_size: int,
        ticket_count: int,
        ticket_size: int,
        step_count: int,
        levels: int,
        option_count: int,
        quantile_count: int,
    ) -> int:
        """Return the number of intervals issued, or -1, with nothing changed, if a step names a missing row."""
        states = carray(states_at, (state_count, state_size))
        tickets = carray(tickets_at, (ticket_count, ticket_size))
        steps = carray(steps_at, (step_count, STEP_SIZE))
        # A result is a pair of counts, a pair of bounds per level, and the quantiles.
        pairs = 1 + levels + (quantile_count + 1) // 2
        results, flat_results = carray(results_at, (step_count, pairs, 2)), carray(results_at, (step_count, 2 * pairs))
        # The settings are the miss rates, the scale and limits, the method's options, and the quantiles.
        miss = carray(settings_at, (levels, 2))
        rest = carray(settings_at, (2 * levels + 4 + option_count + quantile_count,))[2 * levels :]
        log, use_band, floor, cap = rest[0] != 0, rest[1] != 0, rest[2], rest[3]
        setup = Setup(miss, rest[4 : 4 + option_count], rest[4 + option_count :])
        for i in range(step_count):
            if not (0 <= steps[i, STATE_ROW] < state_count and 0 <= steps[i, TICKET_ROW] < ticket_count):
                return -1
            if not NO_TICKET <= steps[i, PREVIOUS_ROW] < ticket_count:
                return -1
        issued = 0
        for i in range(step_count):
            row = int(steps[i, STATE_ROW])
            labels, state, ticket = states[row, 0], states[row, 1:], tickets[int(steps[i, TICKET_ROW])]
            time, value = steps[i, TIME], steps[i, VALUE]
            if log:
                value = math.log(value if value > 0 else _SMALLEST)
            if steps[i, OP] != ISSUE:
                superseded = steps[i, OP] != LEARN
                learn(state, ticket, setup, Label(time, value, labels, superseded))
                states[row, 0] = labels + (not superseded)
                continue
            lower, upper = math.nan, math.nan
            if use_band:
                lower, upper = _band(value, steps[i, BAND_LOWER], steps[i, BAND_UPPER], log)
            for column in range(ticket_size):
                ticket[column] = 0.0
            previous_row = int(steps[i, PREVIOUS_ROW])
            previous = tickets[previous_row] if previous_row >= 0 else ticket[:0]
            forecast = Forecast(time, value, lower, upper, labels, steps[i, ISSUED_AT], previous)
            bounds = results[issued, 1 : 1 + levels]
            calibrated = issue(state, ticket, setup, forecast, bounds)
            if quantile_count:
                values = flat_results[issued, 2 + 2 * levels : 2 + 2 * levels + quantile_count]
                quantiles(state, ticket, setup, forecast, bounds, values)
                _publish_quantiles(values, log, floor, cap)
            results[issued, 0, LABELS_SEEN], results[issued, 0, CALIBRATED] = labels, calibrated
            _publish(bounds, miss, log, floor, cap)
            issued += 1
        return issued

    return compile_to_ir(run, _SIGNATURE)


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
def _publish(bounds: Floats, miss: Floats, log: bool, floor: float, cap: float) -> None:
    """Make a method's bounds fit to publish: ordered, nested, in their own units and within their limits."""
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
        bounds[level, 0] = floor if lowest < floor else cap if lowest > cap else lowest
        bounds[level, 1] = floor if highest < floor else cap if highest > cap else highest


@compiled
def _publish_quantiles(values: Floats, log: bool, floor: float, cap: float) -> None:
    """Likewise. A quantile that is not known, or not finite, is NaN."""
    highest = -math.inf
    for place in range(len(values)):
        value = math.exp(values[place]) if log else values[place]
        if not abs(value) <= _LARGEST:
            values[place] = math.nan
            continue
        highest = value if value > highest else highest
        values[place] = floor if highest < floor else cap if highest > cap else highest


@compiled
def _no_quantiles(state: Floats, ticket: Floats, setup: Setup, forecast: Forecast, bounds: Floats, out: Floats) -> None:
    """Never called: such a method refuses the setting."""
