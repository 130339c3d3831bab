"""Stored state must open, and stored history must verify, in every later release.

A failure here means that a method's arithmetic or layout changed. Add a new method; do not edit golden.json.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from eci_stream import Calibration, Calibrator
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.registry import BUILT_IN
from tests.calibration.driving import fresh_rows, steps_for

GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())


def fingerprint(calibration):
    """The sizes, and sums in which each value is weighted by its position."""
    rows = np.arange(3500)
    forecast = 100 + rows * 37 % 23
    actual = forecast + (rows * rows * 7919 % 1009 - 480) / 97 * (1 + rows // 700 % 2)
    band = np.where((rows % 5 == 0)[:, None], forecast[:, None] + [-2.0, 3.0], np.nan)
    kernel = Kernel(calibration)
    states, tickets = fresh_rows(kernel, tickets=4)
    results = kernel.run(states, tickets, steps_for(forecast, actual, 3, band))
    sums = [
        float(np.nan_to_num(values.ravel(), posinf=1e3, neginf=-1e3) @ np.sqrt(np.arange(1, values.size + 1)))
        for values in (states, tickets, results)
    ]
    return [kernel.state_size, kernel.ticket_size, *sums, *np.clip(results[-1], -1e3, 1e3).tolist()]


@pytest.mark.parametrize("case", GOLDEN["kernels"], ids=lambda case: case["calibration"]["method"])
def test_arithmetic_and_layout_are_frozen(case):
    assert fingerprint(Calibration.from_dict(case["calibration"])) == pytest.approx(case["fingerprint"], rel=1e-11)


def test_every_paper_method_is_pinned():
    assert {case["calibration"]["method"] for case in GOLDEN["kernels"]} == set(BUILT_IN) - {"eci-auto", "eci-auto-1"}


def test_a_calibrator_saved_in_format_1_loads():
    calibrator = Calibrator.load(json.dumps(GOLDEN["saved"]).encode())
    assert calibrator.learn(1, 23.0)
    assert calibrator.issue(2, 20.0).bounds() == pytest.approx((20.1, 21.9))
