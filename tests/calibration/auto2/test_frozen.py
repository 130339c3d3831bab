"""Stored state must open, and stored history must verify, in every later release and on every machine.

A failure here means that the arithmetic or the layout of revision 2 changed. Add a revision; do not edit the digests.
"""

import hashlib

import numpy as np

from eci_stream import Calibration
from eci_stream.calibration import auto2
from eci_stream.calibration.columns import BOUNDS, ISSUE, LEARN, LEARN_SUPERSEDED, NO_TICKET, OP
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.method import Forecast, Label, Setup
from tests.calibration.driving import HOUR, fresh_rows

DIGEST = "7c92776126b3cc4febad9c5b16242fa20225c3ed75873db103152a883ad2160b"
CARRIED_DIGEST = "9521048f4f74b9b564f67fb9606063d69c7877141eefa7068c1a401b0672168c"
CALIBRATION = Calibration(levels=(0.5, 0.8, 0.99), quantiles=(0.001, 0.03, 0.1, 0.33, 0.5, 0.95))
ROWS, FARTHEST = 2400, 60


def eventful_steps():
    """A plain feed that turns into a rolling one, from arithmetic that is exact anywhere.

    It has zeros, nights, a band, a glitch, a flat spell, a day in the wrong unit, and changes of scale.
    """
    rows = np.arange(ROWS + FARTHEST + 1)
    unit = np.select([rows < 50, rows < 1000, rows < 1400, rows < 1800, rows < 1900], [0, 1, 10, 0.5, 0], 1e5)
    truth = unit * np.maximum(rows % 24 - 5, 0) * (20 + rows * 37 % 23)
    actual = truth * (1 + (rows * rows * 7919 % 1009 - 480) / 5000) * np.where(rows // 24 == 33, 50, 1)
    actual += 1e12 * (rows == 600)
    is_flat = rows // 60 == 5
    steps, waiting, tickets = [], {}, 0
    for now in range(ROWS):
        for lead in (4,) if now < 500 else range(1, FARTHEST + 1) if now % 20 == 0 else ():
            row, issues = now + lead, waiting.setdefault(now + lead, [])
            value = 77.0 if is_flat[row] else truth[row] * (1 + lead * ((now + 3 * row) % 17 - 8) / 2000)
            band = (0.9 * value, 1.2 * value) if row % 5 < 3 else (np.nan, np.nan)
            steps.append((ISSUE, 0, tickets, row * HOUR, value, *band, now * HOUR, issues[-1] if issues else NO_TICKET))
            issues.append(tickets)
            tickets += 1
        for ticket in (issues := waiting.pop(now + 1, [])):
            op, value = (
                LEARN if ticket == issues[-1] else LEARN_SUPERSEDED,
                77.0 if is_flat[now + 1] else actual[now + 1],
            )
            steps.append((op, 0, ticket, (now + 1) * HOUR, value, np.nan, np.nan, np.nan, NO_TICKET))
    return np.array(steps), tickets


def run_compiled():
    kernel, (steps, count) = Kernel(CALIBRATION), eventful_steps()
    states, tickets = fresh_rows(kernel, tickets=count)
    return states, tickets, kernel.run(states, tickets, steps)


def digest(arrays):
    # Adding zero makes the two signs of zero one, and NaN has many spellings.
    plain = (np.where(np.isnan(values), 12345.0, values + 0.0) for values in arrays)
    return hashlib.sha256(b"".join(values.astype("<f8").tobytes() for values in plain)).hexdigest()


def test_the_layout_is_frozen():
    assert [auto2.sizes(Calibration(levels=levels)) for levels in ([0.9], [0.5, 0.9])] == [(806, 55), (878, 57)]


def test_the_arithmetic_is_frozen_to_the_last_bit():
    assert digest(run_compiled()) == DIGEST


def test_carrying_over_is_frozen_to_the_last_bit():
    old, new, (steps, count) = Kernel(Calibration("eci-auto-1")), Kernel(CALIBRATION), eventful_steps()
    before, after = steps[:3000], steps[3000:]
    states, tickets = fresh_rows(old, tickets=count)
    old.run(states, tickets, before[before[:, OP] != LEARN_SUPERSEDED])
    state, tickets = new.carry_over(old.calibration, states[0], tickets)
    results = new.run(state[None], tickets, after)
    assert digest([state, tickets, results]) == CARRIED_DIGEST


def test_the_interpreter_gives_the_same_bits_as_the_machine_code():
    """So no result depends on what the compiler makes of this processor."""
    (state_size, ticket_size), (steps, count) = auto2.sizes(CALIBRATION), eventful_steps()
    state, tickets, published = np.zeros(state_size), np.zeros((count, ticket_size)), []
    miss = np.array([[(1 - level) / 2] * 2 for level in CALIBRATION.levels])
    setup = Setup(miss, (), np.array(CALIBRATION.quantiles))
    for op, _, row, time, value, lower, upper, issued_at, previous in steps:
        if op != ISSUE:
            auto2.learn(state, tickets[int(row)], setup, Label(time, value, 0, op == LEARN_SUPERSEDED))
            continue
        forecast = Forecast(time, value, lower, upper, 0, issued_at, tickets[int(previous)] if previous >= 0 else ())
        bounds, quantiles = np.empty_like(miss), np.empty(len(setup.quantiles))
        auto2.issue(state, tickets[int(row)], setup, forecast, bounds)
        auto2.METHOD.quantiles(state, tickets[int(row)], setup, forecast, bounds, quantiles)
        published.append([*bounds.ravel(), *np.maximum.accumulate(quantiles)])
    states, _, results = run_compiled()
    np.testing.assert_array_equal(published, results[:, BOUNDS:])
    np.testing.assert_array_equal(state, states[0, 1:])
