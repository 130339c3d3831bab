"""Adversaries that see each interval before they choose its label, against the bound in docs/eci-auto.md."""

import math
from collections import deque

import numpy as np
import pytest

from eci_stream import Calibration, Calibrator
from tests.calibration.driving import HOUR, bounds_for, noise

pytestmark = pytest.mark.slow

LARGEST = 1e100


def allowed_excess(delay):
    return 201 + 11 * delay


def just_beyond(bound, direction, otherwise=0.0):
    return math.nextafter(bound, direction * math.inf) if abs(bound) < LARGEST else otherwise


def always_above(row, lower, upper):
    return just_beyond(upper, 1, otherwise=max(lower, 0.0))


def always_below(row, lower, upper):
    return just_beyond(lower, -1, otherwise=min(upper, 0.0))


def either_side(row, lower, upper):
    return (always_above if row % 2 else always_below)(row, lower, upper)


def far_above(row, lower, upper):
    """Misses large enough to be set aside as glitches must still count."""
    return min(abs(upper) * 1e4 + 1, 1e90) if row % 30 == 0 and upper < 1e80 else always_above(row, lower, upper)


def after_a_lull(row, lower, upper):
    """Exact zeros put the series to sleep, and must not buy misses later."""
    return 0.0 if row % 1000 < 400 else always_above(row, lower, upper)


def after_saving_up(row, lower, upper):
    """Labels in the middle build up credit and shrink the scale."""
    if row < 2000:
        return (lower + upper) / 2 if math.isfinite(upper - lower) else 1.0 + row % 3
    return always_above(row, lower, upper)


def attack(adversary, calibration, delay, count=5000):
    """Each label's (below, above) misses at the first level, and the number of unbounded intervals."""
    calibrator, waiting, misses, unbounded = Calibrator(calibration), deque(), [], 0
    for row in range(count):
        lower, upper = calibrator.issue(row * HOUR, 0.0).bounds(calibration.levels[0])
        unbounded += row > 1000 and math.isinf(upper - lower)
        actual = adversary(row, lower, upper)
        waiting.append((row * HOUR, actual))
        misses.append((actual < lower, actual > upper))
        if len(waiting) > delay:
            assert calibrator.learn(*waiting.popleft())
    return np.array(misses[: count - delay]), unbounded


def largest_excess(misses, rate):
    return np.cumsum(misses - rate, axis=0).max()


@pytest.mark.parametrize("delay", [0, 24])
@pytest.mark.parametrize(
    "adversary", [always_above, always_below, either_side, far_above, after_a_lull, after_saving_up]
)
def test_no_adversary_beats_the_bound(adversary, delay):
    misses, _ = attack(adversary, Calibration(), delay)
    assert largest_excess(misses, 0.05) <= allowed_excess(delay)
    # The attack has to bite, or the test would prove little.
    assert largest_excess(misses[2000:] if adversary is after_saving_up else misses, 0.05) > allowed_excess(delay) / 2


@pytest.mark.parametrize(
    ("calibration", "rate"),
    [
        (Calibration(levels=(0.5, 0.9)), 0.25),
        (Calibration(levels=(0.99,)), 0.005),
        (Calibration(sides="upper"), 0.1),
    ],
)
def test_the_bound_holds_at_any_level_and_on_one_side(calibration, rate):
    misses, _ = attack(always_above, calibration, delay=0)
    assert 150 < largest_excess(misses, rate) <= allowed_excess(0)


def test_only_an_unbounded_side_can_stop_an_adversary_that_always_misses():
    assert attack(always_above, Calibration(), delay=0)[1] > 3000


@pytest.mark.parametrize("delay", [0, 48])
@pytest.mark.parametrize(
    "actual",
    [
        pytest.param(np.random.default_rng(0).standard_cauchy(6000), id="cauchy"),
        pytest.param(noise(6000) * 1.003 ** np.arange(6000), id="growing"),
        pytest.param(noise(6000) + 50 * (np.arange(6000) // 500 % 2), id="switching level"),
        pytest.param(noise(6000) * 30.0 ** (np.arange(6000) // 300 % 2), id="switching scale"),
        pytest.param(noise(6000).cumsum(), id="random walk"),
        pytest.param(np.where(np.arange(6000) % 12 == 0, 500.0, 0.0) + noise(6000), id="spikes"),
    ],
)
def test_hard_sequences_are_covered_with_finite_bounds(actual, delay):
    lower, upper = (bounds[200:, 0] for bounds in bounds_for(Calibration(), 0.0, actual, delay))
    assert np.isfinite(lower).all() and np.isfinite(upper).all()
    assert np.mean((lower <= actual[200:]) & (actual[200:] <= upper)) >= 0.86
