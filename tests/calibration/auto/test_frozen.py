"""Stored state must open, and stored history must verify, in every later release and on every machine.

A failure here means that the arithmetic or the layout of eci-auto changed. Add a new method; do not edit the digest.
"""

import hashlib

import numpy as np
import pytest

from eci_stream import Calibration
from eci_stream.calibration import auto1
from eci_stream.calibration.columns import BOUNDS, ISSUE
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.method import Forecast, Label, Setup
from tests.calibration.driving import fresh_rows, steps_for

DIGEST = "81a56311dd219a3cd25781b2dc915b3b68b85a03ffc5a8c6d6c37369e4d787a4"
LEVELS = (0.5, 0.99)
DELAY = 3


def eventful_steps():
    """Zeros, nights, a band, a glitch, and changes of scale and of unit, from arithmetic that is exact anywhere."""
    rows = np.arange(3000)
    unit = np.select([rows < 50, rows < 1000, rows < 1400, rows < 1800, rows < 1900], [0, 1, 10, 0.5, 0], 1e5)
    forecast = unit * np.maximum(rows % 24 - 5, 0) * (20 + rows * 37 % 23)
    actual = forecast * (1 + (rows * rows * 7919 % 1009 - 480) / 5000) + 1e12 * (rows == 600)
    band = np.where((rows % 5 < 3)[:, None], np.outer(forecast, [0.9, 1.2]), np.nan)
    return steps_for(forecast, actual, DELAY, band)


def run_compiled():
    kernel = Kernel(Calibration("eci-auto-1", LEVELS))
    states, tickets = fresh_rows(kernel, tickets=DELAY + 1)
    return states, tickets, kernel.run(states, tickets, eventful_steps())


def test_the_layout_is_frozen():
    assert [auto1.sizes(Calibration(levels=levels)) for levels in (LEVELS[:1], LEVELS)] == [(498, 33), (552, 35)]


def test_the_arithmetic_is_frozen_to_the_last_bit():
    # Adding zero makes the two signs of zero one.
    stored = b"".join((values + 0.0).astype("<f8").tobytes() for values in run_compiled())
    assert hashlib.sha256(stored).hexdigest() == DIGEST


@pytest.mark.slow
def test_the_interpreter_gives_the_same_bits_as_the_machine_code():
    """So no result depends on what the compiler makes of this processor."""
    state_size, ticket_size = auto1.sizes(Calibration(levels=LEVELS))
    state, tickets = np.zeros(state_size), np.zeros((DELAY + 1, ticket_size))
    miss, published = np.array([[(1 - level) / 2] * 2 for level in LEVELS]), []
    for op, _, row, time, value, lower, upper in eventful_steps():
        if op == ISSUE:
            tickets[int(row)], bounds = 0.0, np.empty_like(miss)
            auto1.issue(
                state,
                tickets[int(row)],
                Setup(miss, (), ()),
                Forecast(time, value, lower, upper, 0, np.nan, ()),
                bounds,
            )
            published.append(bounds.ravel())
        else:
            auto1.learn(state, tickets[int(row)], Setup(miss, (), ()), Label(time, value, 0, False))
    states, _, results = run_compiled()
    np.testing.assert_array_equal(published, results[:, BOUNDS:])
    np.testing.assert_array_equal(state, states[0, 1:])
