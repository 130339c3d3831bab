"""Values, times and leads that no feed should have."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream import Calibration
from eci_stream.calibration.columns import ISSUE, LEARN, LEARN_SUPERSEDED, NO_TICKET
from eci_stream.calibration.kernel import Kernel
from tests.calibration.driving import HOUR, fresh_rows

values = st.sampled_from([0.0, 5e-324, 1e-250, 1e-199, 1e-30, 1.0, -1.0, 1e12, 1e100, -1e100])
leads = st.sampled_from([np.nan, -1e13, 0, 1, 1000, HOUR, 1e13])
stretches = st.tuples(values, values, values, st.integers(1, 60), st.sampled_from([0, 1, HOUR, -HOUR, 1e11]), leads)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(stretches, min_size=1, max_size=8), st.sampled_from([0, 1, 20]), st.sampled_from(["both", "upper"]))
def test_the_state_stays_finite_whatever_is_reissued(script, delay, sides):
    random, steps, waiting, time, rows = np.random.default_rng(0), [], [], 0.0, 0
    for forecast, bias, deviation, count, spacing, lead in script:
        for _ in range(count):
            time, issues = time + spacing, range(rows, rows := rows + random.integers(1, 4))
            for row in issues:
                value = np.clip(forecast + deviation * random.integers(2) * random.normal(), -1e100, 1e100)
                previous = row - 1 if row > issues[0] else NO_TICKET
                steps.append((ISSUE, 0, row, time, value, np.nan, np.nan, time - lead * random.random(), previous))
            waiting.append((issues, time, np.clip(forecast + bias + deviation * random.normal(), -1e100, 1e100)))
            if len(waiting) > delay:
                due, *label = waiting.pop(random.integers(len(waiting)))
                ops = [LEARN_SUPERSEDED] * (len(due) - 1) + [LEARN]
                steps += [(op, 0, row, *label, 0, 0, 0, NO_TICKET) for op, row in zip(ops, due, strict=True)]
    kernel = Kernel(Calibration(levels=(0.5, 0.999), sides=sides, quantiles=(0.001, 0.3, 0.9)))
    states, tickets = fresh_rows(kernel, tickets=rows)
    results = kernel.run(states, tickets, np.array(steps))
    assert np.isfinite(states).all() and not np.isnan(tickets).any()
    assert not (np.diff(results[:, -3:]) < 0).any()
