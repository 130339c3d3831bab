"""Attacks on the coverage bound that docs/methods.md states for `eci` with a fixed step."""

import math
from collections import deque

import numpy as np
import pytest

from eci_stream import Calibration, Calibrator

pytestmark = pytest.mark.slow

B = 1.0
LAMBDA = 0.224  # The largest value of the EQ term.
PEAK = 1.5434  # Where it is reached.
LABELS = 600

# Each picks a score, knowing the threshold that was published for it.
ADVERSARIES = {
    "always the largest": lambda threshold, t, random: B,
    "always the smallest": lambda threshold, t, random: -B,
    "just outside": lambda threshold, t, random: math.nextafter(threshold, math.inf),
    "just inside": lambda threshold, t, random: threshold,
    "drags the EQ term down": lambda threshold, t, random: threshold - PEAK if t % 2 else B,
    "lulls, then strikes": lambda threshold, t, random: B if t // 150 % 2 else -B,
    "random extremes": lambda threshold, t, random: random.choice([-B, B]),
}


def excess_misses(calibration, adversary, delay, shuffle=False):
    """Misses less their target after each label, and the most labels learned while any one forecast waited."""
    random = np.random.default_rng(1)
    calibrator, waiting, excess, overtaken = Calibrator(calibration), deque(), [0.0], 0
    for t in range(LABELS + delay):
        prediction = calibrator.issue(t, 0.0)
        threshold = prediction.upper[-1]
        waiting.append((t, threshold, prediction.labels_seen))
        if len(waiting) > delay:
            waiting.rotate(int(random.integers(3)) if shuffle else 0)
            time, threshold, seen = waiting.popleft()
            score = float(np.clip(adversary(threshold, time, random), -B, B))
            calibrator.learn(time, score)
            overtaken = max(overtaken, len(excess) - 1 - seen)
            excess.append(excess[-1] + (score > threshold) - (1 - calibration.levels[-1]))
    return np.array(excess), overtaken


def limits(step, overtaken, target):
    slack = B / step + LAMBDA
    return -(slack + (overtaken + 1) * target), slack + (overtaken + 1) * (1 - target)


@pytest.mark.parametrize("adversary", ADVERSARIES.values(), ids=ADVERSARIES)
@pytest.mark.parametrize("step", [0.05, 1.0, 1000.0])
@pytest.mark.parametrize(("delay", "shuffle"), [(0, False), (48, False), (12, True)])
def test_no_sequence_breaks_the_bound(adversary, step, delay, shuffle):
    calibration = Calibration("eci", rate=step, fixed_step=True, sides="upper")
    excess, overtaken = excess_misses(calibration, adversary, delay, shuffle)
    fewest, most = limits(step, overtaken, 0.1)
    assert fewest <= excess.min() and excess.max() <= most


@pytest.mark.parametrize("adversary", ADVERSARIES.values(), ids=ADVERSARIES)
def test_the_limit_on_misses_holds_for_a_level_nested_round_others(adversary):
    calibration = Calibration("eci", levels=[0.5, 0.89, 0.9], rate=0.5, fixed_step=True, sides="upper")
    excess, overtaken = excess_misses(calibration, adversary, delay=5)
    assert excess.max() <= limits(0.5, overtaken, 0.1)[1]


@pytest.mark.parametrize("delay", [0, 48])
def test_the_bound_is_nearly_reached(delay):
    calibration = Calibration("eci", rate=0.05, fixed_step=True, sides="upper")
    excess, overtaken = excess_misses(calibration, ADVERSARIES["always the largest"], delay)
    assert overtaken == delay
    assert excess.max() > limits(0.05, delay, 0.1)[1] - 1.5


def test_a_step_that_follows_the_range_stalls_on_a_constant_error():
    """Why the bound needs a fixed step."""
    excess, _ = excess_misses(Calibration("eci", sides="upper"), ADVERSARIES["always the largest"], delay=0)
    assert excess[-1] == pytest.approx(0.9 * LABELS)
