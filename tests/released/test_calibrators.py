"""A `Calibrator` that 0.1.0 saved loads, and goes on."""

import math

import pytest

from eci_stream import Calibration, Calibrator
from tests.released.continuation import continue_calibrator
from tests.released.installation import RELEASE, read_json

RELEASED = read_json("calibrators_continued.json.xz")


@pytest.mark.parametrize("method", ["eci", "eci-auto"])
def test_it_stays_calibrated_and_learns_the_labels_that_it_waited_for(method):
    results = continue_calibrator(method, RELEASED["steps"])
    for (call, *_), result, released in zip(RELEASED["steps"], results, RELEASED["results"][method], strict=True):
        if call == "learn":
            assert result is True
        else:
            status, labels_seen, lower, upper = result
            assert (status, labels_seen) == ("calibrated", released[1])
            assert all(map(math.isfinite, lower + upper)) and len(lower) == len(upper) == 2


def test_a_paper_method_goes_on_bit_for_bit():
    assert continue_calibrator("eci", RELEASED["steps"]) == RELEASED["results"]["eci"]


def test_the_released_eci_auto_goes_on_bit_for_bit():
    assert continue_calibrator("eci-auto", RELEASED["steps"]) == RELEASED["results"]["eci-auto"]


def test_reconfiguring_moves_it_to_the_new_revision_with_nothing_lost():
    calibrator = Calibrator.load((RELEASE / "calibrator_eci-auto.json").read_bytes())
    calibrator.reconfigure(Calibration(levels=calibrator.calibration.levels, quantiles=[0.5]))
    for (call, *arguments), released in zip(RELEASED["steps"], RELEASED["results"]["eci-auto"], strict=True):
        result = getattr(calibrator, call)(*arguments)
        if call == "learn":
            assert result is True
        else:
            assert (result.status, result.labels_seen) == ("calibrated", released[1])
            assert result.lower[0] <= result.quantiles[0.5] <= result.upper[0]
