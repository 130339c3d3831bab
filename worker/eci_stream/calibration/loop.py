"""The batch loop round a method: scales, bands and limits. It is imported only to be compiled."""

import math
from typing import Any

from numba import carray  # type: ignore[attr-defined]

from eci_stream.calibration.columns import (
    BAND_LOWER,
    BAND_UPPER,
    CALIBRATED,
    LABELS_SEEN,
    LEARN,
    OP,
    STATE_ROW,
    STEP_SIZE,
    TICKET_ROW,
    TIME,
    VALUE,
)
from eci_stream.calibration.compiler import Floats, compile_to_ir, compiled
from eci_stream.calibration.method import Forecast, Label, Method, Setup

_SMALLEST, _LARGEST = 5e-324, 1e300
_SIGNATURE = f"int64({'CPointer(float64), ' * 5}{'int64, ' * 7})"


def build(method: Method) -> tuple[str, str]:
    """Compile the loop for one method."""
    issue, learn = method.issue, method.learn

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
    ) -> int:
        """Return the number of intervals issued, or -1, with nothing changed, if a step names a missing row."""
        states = carray(states_at, (state_count, state_size))
        tickets = carray(tickets_at, (ticket_count, ticket_size))
        steps = carray(steps_at, (step_count, STEP_SIZE))
        results = carray(results_at, (step_count, 1 + levels, 2))  # A pair of counts, then a pair of bounds per level.
        # The settings are the miss rates, then the scale and limits, then the method's options.
        miss = carray(settings_at, (levels, 2))
        options = carray(settings_at, (2 * levels + 4 + option_count,))[2 * levels :]
        log, use_band, floor, cap = options[0] != 0, options[1] != 0, options[2], options[3]
        setup = Setup(miss, options[4:])
        for i in range(step_count):
            if not (0 <= steps[i, STATE_ROW] < state_count and 0 <= steps[i, TICKET_ROW] < ticket_count):
                return -1
        issued = 0
        for i in range(step_count):
            row = int(steps[i, STATE_ROW])
            labels, state, ticket = states[row, 0], states[row, 1:], tickets[int(steps[i, TICKET_ROW])]
            time, value = steps[i, TIME], steps[i, VALUE]
            if log:
                value = math.log(value if value > 0 else _SMALLEST)
            if steps[i, OP] == LEARN:
                learn(state, ticket, setup, Label(time, value, labels))
                states[row, 0] = labels + 1
                continue
            lower, upper = math.nan, math.nan
            if use_band:
                lower, upper = _band(value, steps[i, BAND_LOWER], steps[i, BAND_UPPER], log)
            for column in range(ticket_size):
                ticket[column] = 0.0
            bounds = results[issued, 1:]
            calibrated = issue(state, ticket, setup, Forecast(time, value, lower, upper, labels), bounds)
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
