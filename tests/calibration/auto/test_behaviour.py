"""eci-auto on Gaussian errors, whose best interval is known, and on the accidents that befall real feeds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream import Calibration, replay
from eci_stream.calibration.columns import BOUNDS, TIME
from eci_stream.calibration.kernel import Kernel
from tests.calibration.driving import HOUR, bounds_for, fresh_rows, noise, steps_for

ROWS = np.arange(3000)
CHANGE = 2000
LOAD = 100 + 20 * np.sin(2 * np.pi * ROWS / 24)
BEST_WIDTH = 2 * 1.645


def run(forecast, actual, delay=0, band=None, **options):
    """Whether each row was covered, and its width as a multiple of the best for errors of deviation 1."""
    lower, upper = (bounds[:, 0] for bounds in bounds_for(Calibration(**options), forecast, actual, delay, band))
    return (lower <= actual) & (actual <= upper), (upper - lower) / BEST_WIDTH


def over_seeds(make, delay=0):
    """`run`, averaged row by row over ten draws of the noise."""
    return np.mean([run(*make(noise(len(ROWS), seed)), delay) for seed in range(10)], axis=0)


@pytest.mark.parametrize("delay", [0, 36])
def test_pure_noise_gets_nearly_the_best_interval(delay):
    covered, width = over_seeds(lambda errors: (LOAD, LOAD + errors), delay)
    assert covered[300:].mean() == pytest.approx(0.9, abs=0.005)
    assert width[300:].mean() == pytest.approx(1, abs=0.04)


def test_bounds_are_null_until_there_is_a_scale():
    _, width = run(LOAD, LOAD + noise(3000))
    assert np.isinf(width[:5]).all() and np.isfinite(width[5:]).all()


@pytest.mark.parametrize(
    "bias",
    [
        pytest.param(10 + 0 * ROWS, id="constant"),
        pytest.param(5 * np.cos(2 * np.pi * ROWS / 24), id="daily"),
        pytest.param(5 * np.cos(2 * np.pi * ROWS / 168), id="weekly"),
        pytest.param(0.5 * (LOAD - np.roll(LOAD, 1)), id="ramp"),
    ],
)
def test_a_predictable_error_is_taken_out(bias):
    covered, width = run(LOAD, LOAD + bias + noise(3000), delay=24)
    assert covered[1500:].mean() == pytest.approx(0.9, abs=0.04)
    assert width[1500:].mean() < 1.35


def test_each_hour_is_covered_when_errors_follow_the_clock():
    deviation = np.where(ROWS % 24 // 6 == 2, 5.0, 1.0)
    covered, width = over_seeds(lambda errors: (LOAD, LOAD + deviation * errors), delay=24)
    assert covered[600:].reshape(-1, 24).mean(axis=0).min() > 0.85
    assert (width / deviation)[600:].mean() < 1.15


def test_skewed_errors_miss_equally_on_both_sides():
    actual = np.exp(noise(8000))
    lower, upper = (bounds[1000:, 0] for bounds in bounds_for(Calibration(), 1.0, actual))
    assert [np.mean(actual[1000:] < lower), np.mean(actual[1000:] > upper)] == pytest.approx([0.05, 0.05], abs=0.015)


@pytest.mark.parametrize("unit", [1e-60, 1e-3, 7.0, 1e60])
def test_a_change_of_unit_only_rescales_the_intervals(unit):
    forecast = np.maximum(LOAD - 100, 0)
    actual, band = forecast * np.exp(0.2 * noise(3000)), np.outer(forecast, [0.8, 1.3])
    expected = bounds_for(Calibration(), forecast, actual, 5, band)
    rescaled = bounds_for(Calibration(), forecast * unit, actual * unit, 5, band * unit)
    np.testing.assert_allclose(np.divide(rescaled, unit), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 24])
@pytest.mark.parametrize("row", [0, 4, 6, CHANGE])
@pytest.mark.parametrize(("in_forecast", "in_actual"), [(0, 1), (1, 0), (1, 1)])
def test_a_glitch_of_1e12_is_shrugged_off(in_forecast, in_actual, row, delay):
    glitch = 1e12 * (row == ROWS)
    covered, width = over_seeds(
        lambda errors: (LOAD + in_forecast * glitch, LOAD + errors + in_actual * glitch), delay
    )[:, max(row + 3, 60) :][:, :200]
    assert covered.mean() == pytest.approx(0.9, abs=0.035)
    assert width.mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("forecasts_too", [False, True])
@pytest.mark.parametrize(("factor", "labels"), [(10, 50), (0.1, 50), (1e6, 50), (1e-6, 100)])
def test_a_change_of_scale_is_followed(factor, labels, forecasts_too):
    scale = np.where(ROWS < CHANGE, 1, factor)
    forecast = LOAD * scale if forecasts_too else LOAD
    covered, width = over_seeds(lambda errors: (forecast, forecast + scale * errors))
    assert width[CHANGE + labels :][:24].mean() / factor == pytest.approx(1, abs=0.3)
    assert covered[CHANGE + labels :][:100].mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("first_zero", [0, 500])
@pytest.mark.parametrize("level", [0.0, 100.0])
def test_it_sleeps_through_zeros_and_wakes_up(first_zero, level):
    awake = (first_zero > ROWS) | (ROWS >= CHANGE)
    covered, width = over_seeds(lambda errors: (level * awake, (level + errors) * awake))
    assert covered[600:CHANGE].all() and not width[600:CHANGE].any()
    assert covered[CHANGE + 10 : CHANGE + 110].mean() == pytest.approx(0.9, abs=0.05)
    assert width[CHANGE + 10 : CHANGE + 110].mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("value", [0.0, -3.5, 1e90])
def test_a_constant_series_gets_a_point(value):
    covered, width = run(value, np.full(200, value))
    assert covered.all() and not width[30:].any()


def test_nights_do_not_pay_for_misses_by_day():
    sun = np.maximum(LOAD - 101, 0)
    covered, width = over_seeds(lambda errors: (sun, sun * np.exp(0.3 * errors)), delay=24)[:, 600:]
    day = sun[600:] > 0
    assert covered[~day].all() and width[~day].mean() < width[day].mean() / 20
    assert covered[day].mean() == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize("level", [0.3, 0.5, 0.95])
@pytest.mark.parametrize("sides", ["lower", "upper"])
def test_one_side_holds_its_level(sides, level):
    covered, width = run(LOAD, LOAD + noise(3000), sides=sides, levels=(level,))
    assert np.isinf(width).all()
    assert covered[300:].mean() == pytest.approx(level, abs=0.01)


def test_a_band_that_knows_the_error_sets_the_width():
    deviation = np.exp(noise(3000, 1))
    band = LOAD[:, None] + np.outer(deviation, [-0.5, 0.5])
    covered, width = run(LOAD, LOAD + deviation * noise(3000), band=band)
    assert covered[500:].mean() == pytest.approx(0.9, abs=0.01)
    assert np.percentile((width / deviation)[500:], [10, 90]) == pytest.approx([1, 1], abs=0.3)


def test_a_band_that_knows_the_bias_moves_the_centre():
    bias = 3 * noise(3000, 1)
    _, width = run(LOAD, LOAD + bias + noise(3000), band=(LOAD + bias)[:, None] + [-1, 1])
    assert width[1000:].mean() < 1.15


def test_a_band_that_knows_nothing_is_ignored():
    band = LOAD[:, None] + np.outer(np.exp(noise(3000, 1)), [-1, 1])
    _, width = run(LOAD, LOAD + noise(3000), band=band)
    assert np.percentile(width[500:], [10, 90]) == pytest.approx([1, 1], abs=0.25)


def assert_sound(time, observed_at, actual):
    lower, upper = replay(forecast=LOAD, actual=actual, time=time, issued_at=time - 1, observed_at=observed_at).bounds()
    scored = (ROWS > 300) & ~np.isnan(actual)
    assert np.mean(((lower <= actual) & (actual <= upper))[scored]) == pytest.approx(0.9, abs=0.015)
    assert np.mean((upper - lower)[scored]) / BEST_WIDTH == pytest.approx(1, abs=0.1)


def test_irregular_times_with_labels_missing_and_out_of_order():
    random = np.random.default_rng(0)
    time = np.cumsum(1 + random.exponential(HOUR, 3000)).astype(np.int64)
    late = random.exponential(20 * HOUR, 3000).astype(np.int64)
    assert_sound(time, time + late, np.where(random.random(3000) < 0.3, np.nan, LOAD + noise(3000)))


def test_a_backlog_of_labels_after_an_outage():
    time = ROWS * HOUR
    assert_sound(time, np.where((ROWS > 1000) & (ROWS < 1500), time[1500], time), LOAD + noise(3000))


def test_one_wild_time_does_not_hide_later_labels():
    """The errors are a random walk, so narrow intervals need the newest label."""
    actual = LOAD + noise(3000).cumsum()
    steps = steps_for(LOAD, actual)
    steps[1000:1002, TIME] = 250e12
    kernel = Kernel(Calibration())
    lower, upper = kernel.run(*fresh_rows(kernel), steps)[600:, BOUNDS:].T
    assert np.mean(upper - lower) / BEST_WIDTH == pytest.approx(run(LOAD, actual)[1][600:].mean(), rel=0.01)


values = st.sampled_from([0.0, 5e-324, 1e-250, 1e-199, 1e-30, 1.0, -1.0, 1e12, 1e100, -1e100])
stretches = st.tuples(values, values, values, st.integers(1, 80), st.sampled_from([0, 1, HOUR, -HOUR, 1e11]))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(stretches, min_size=1, max_size=10), st.sampled_from([0, 1, 20]))
def test_the_state_stays_finite_whatever_the_values_and_times(script, delay):
    counts = [stretch[3] for stretch in script]
    forecast, bias, deviation, _, spacing = np.repeat(script, counts, axis=0).T
    actual = np.clip(forecast + bias + deviation * noise(len(forecast)), -1e100, 1e100)
    steps = steps_for(forecast, actual, delay, np.column_stack([bias, deviation]))
    steps[:, TIME] = spacing.cumsum()[(steps[:, TIME] // HOUR).astype(int)]
    kernel = Kernel(Calibration(levels=(0.5, 0.999)))
    states, tickets = fresh_rows(kernel, tickets=delay + 1)
    kernel.run(states, tickets, steps)
    assert np.isfinite(states).all() and not np.isnan(tickets).any()
