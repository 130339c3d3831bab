"""What holds for every method. An installed plug-in is tested too: `pytest THIS_FILE -k ITS_NAME`."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream import Calibration, Calibrator, InputError
from eci_stream.calibration.kernel import ISSUE, LEARN, Kernel
from eci_stream.calibration.registry import method_names
from eci_stream.calibration.spec import MAX_MAGNITUDE
from tests.calibration.driving import HOUR, bounds_for, fresh_rows, noise, steps_for

LEVELS = (0.5, 0.8, 0.975)
VARIANTS = {method: Calibration(method) for method in method_names()} | {
    "eci+scorecaster": Calibration("eci", scorecaster=True),
    "eci+fixed_step": Calibration("eci", fixed_step=True),
    "eci-integral+scorecaster": Calibration("eci-integral", scorecaster=True),
    "eci-printed+smoothed": Calibration("eci-printed", rule="smoothed"),
    "eci-printed+smoothed-ogd+erf": Calibration("eci-printed", rule="smoothed-ogd", smoother="erf"),
    "pid+gain": Calibration("pid", gain=10, saturation=0.5),
    "decay-ogd": Calibration("decay-ogd", rate=2),  # Its rate has units, and the errors here are of size 1.
}
# The printed rules are known not to hold their level.
HOLDING = [name for name in VARIANTS if not name.startswith("eci-printed")]

every_method = pytest.mark.parametrize("base", VARIANTS.values(), ids=VARIANTS)
methods_that_hold_their_level = pytest.mark.parametrize("base", [VARIANTS[name] for name in HOLDING], ids=HOLDING)


def assert_well_formed(lower, upper):
    assert not np.isnan(lower).any() and not np.isnan(upper).any()
    assert (lower < math.inf).all() and (upper > -math.inf).all()
    assert (lower <= upper).all()
    assert (lower[:, 1:] <= lower[:, :-1]).all() and (upper[:, 1:] >= upper[:, :-1]).all()


def coverage(lower, upper, actual):
    return ((lower <= actual[:, None]) & (actual[:, None] <= upper)).mean(axis=0)


@every_method
def test_state_survives_a_save_and_load_at_every_step(base):
    calibration = base.override(levels=LEVELS)
    steady, restarted = Calibrator(calibration), Calibrator(calibration)
    for row, actual in enumerate(noise(130)):
        assert restarted.issue(row * HOUR, 1.0) == steady.issue(row * HOUR, 1.0)
        restarted = Calibrator.load(restarted.save())
        assert restarted.learn((row - 3) * HOUR, actual) == steady.learn((row - 3) * HOUR, actual) == (row >= 3)
        restarted = Calibrator.load(restarted.save())
    assert restarted.save() == steady.save()


@every_method
@pytest.mark.parametrize("batch", [1, 7, 256])
def test_batch_size_changes_nothing(base, batch):
    kernel = Kernel(base.override(levels=LEVELS))
    steps = steps_for(noise(400, 1), noise(400, 2), delay=5)
    whole, pieces = fresh_rows(kernel, tickets=6), fresh_rows(kernel, tickets=6)
    expected = kernel.run(*whole, steps)
    results = [kernel.run(*pieces, steps[start : start + batch]) for start in range(0, len(steps), batch)]
    assert np.concatenate(results).tobytes() == expected.tobytes()
    assert [rows.tobytes() for rows in pieces] == [rows.tobytes() for rows in whole]


@every_method
def test_memory_is_bounded_to_the_calibrators_own_rows(base):
    kernel = Kernel(base.override(levels=LEVELS))
    steps = steps_for(0.0, noise(7000))
    alone = kernel.run(*fresh_rows(kernel), steps)
    states, tickets = np.full((3, kernel.state_size), np.nan), np.full((3, kernel.ticket_size), np.nan)
    states[1] = 0
    steps[:, 1:3] = 1
    assert kernel.run(states, tickets, steps).tobytes() == alone.tobytes()
    assert np.isnan(states[[0, 2]]).all() and np.isnan(tickets[[0, 2]]).all()


@every_method
def test_a_saved_calibrator_does_not_grow(base):
    calibrator, sizes = Calibrator(base), set()
    for row, actual in enumerate(noise(600)):
        calibrator.issue(row * HOUR, 0.0)
        calibrator.learn(row * HOUR, actual)
        if row % 100 == 0:
            sizes.add(len(calibrator.save()))
    assert len(sizes) == 1


@every_method
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    values=st.lists(st.floats(-MAX_MAGNITUDE, MAX_MAGNITUDE), min_size=1, max_size=8),
    sides=st.sampled_from(["both", "lower", "upper"]),
    log=st.booleans(),
)
def test_bounds_are_ordered_nested_and_never_nan(base, seed, values, sides, log):
    """Extreme values, with bands or none, irregular times, and labels that are lost or out of order."""
    random = np.random.default_rng(seed)
    pool = np.concatenate([values, noise(4, seed)])
    pool = np.maximum(abs(pool), 5e-324) if log else pool
    steps, waiting = [], []
    for row, time in enumerate(random.integers(-HOUR, 50 * HOUR, 300).cumsum()):
        band = random.choice(pool, 2) if random.random() < 0.3 else (np.nan, np.nan)
        steps.append((ISSUE, 0, row, time, random.choice(pool), *band))
        waiting.append((row, time))
        while waiting and random.random() < 0.48:
            steps.append((LEARN, 0, *waiting.pop(random.integers(len(waiting))), random.choice(pool), np.nan, np.nan))
    kernel = Kernel(base.override(levels=(0.01, *LEVELS, 0.9999), sides=sides, log=log))
    states, tickets = fresh_rows(kernel, tickets=300)
    results = kernel.run(states, tickets, np.array(steps))
    assert_well_formed(results[:, 2::2], results[:, 3::2])
    assert not np.isnan(states).any()


@every_method
@pytest.mark.parametrize("value", [0.0, 42.0])
def test_a_constant_series_is_covered(base, value):
    actual = np.full(500, value)
    lower, upper = bounds_for(base.override(levels=LEVELS), value, actual)
    assert_well_formed(lower, upper)
    assert coverage(lower, upper, actual)[-1] >= 0.95


@every_method
def test_four_observations_give_intervals_that_say_they_are_warming(base):
    kernel = Kernel(base.override(levels=LEVELS))
    results = kernel.run(*fresh_rows(kernel), steps_for(10.0, [11.0, 9.0, 12.0, 10.5]))
    assert results[:, :2].tolist() == [[0, 0], [1, 0], [2, 0], [3, 0]]
    assert_well_formed(results[:, 2::2], results[:, 3::2])


@every_method
def test_every_method_warms_up_and_stays_warm(base):
    kernel = Kernel(base)
    calibrated = kernel.run(*fresh_rows(kernel), steps_for(0.0, noise(500)))[:, 1]
    assert calibrated[-1] == 1 and (np.diff(calibrated) >= 0).all()


@methods_that_hold_their_level
def test_coverage_returns_after_a_20_sigma_jump(base):
    actual = noise(9000) + 20 * (np.arange(9000) >= 2000)
    lower, upper = bounds_for(base, 0.0, actual)
    assert_well_formed(lower, upper)
    # A step that has decayed takes far longer to draw in the side that the series has left.
    most = 0.96 if base.method == "decay-ogd" else 0.92
    assert 0.88 <= coverage(lower[-1500:], upper[-1500:], actual[-1500:]) <= most


@pytest.mark.parametrize(
    "method", [method for method in method_names() if method not in ("eci-auto", "eci-auto-1", "aci")]
)
def test_errors_of_a_million_leave_bounds_finite(method):
    lower, upper = bounds_for(Calibration(method, rate=None if "ogd" not in method else 1e5), 0.0, 1e6 * noise(1000))
    assert np.isfinite(lower).all() and np.isfinite(upper).all()


@every_method
def test_a_nan_label_changes_nothing(base):
    calibrator = Calibrator(base)
    for row, actual in enumerate(noise(60)):
        calibrator.issue(row * HOUR, 0.0)
        before = calibrator.save()
        assert not calibrator.learn(row * HOUR, math.nan)
        assert calibrator.save() == before
        assert calibrator.learn(row * HOUR, actual)


@every_method
def test_a_band_that_crosses_is_read_the_right_way_round(base):
    actual, band = noise(300), np.column_stack([noise(300, 1), noise(300, 2)])
    crossed = bounds_for(base.override(levels=LEVELS), 0.0, actual, band=band)
    assert_well_formed(*crossed)
    np.testing.assert_array_equal(crossed, bounds_for(base.override(levels=LEVELS), 0.0, actual, band=np.sort(band)))


@methods_that_hold_their_level
def test_a_band_that_is_too_narrow_comes_out_at_its_level(base):
    scale = np.exp(0.5 * noise(8000, 1))
    actual = scale * noise(8000)
    lower, upper = bounds_for(base.override(levels=[0.8]), 0.0, actual, band=np.outer(scale, [-1, 1]))
    assert coverage(lower, upper, actual) == pytest.approx(0.8, abs=0.015)


@every_method
def test_a_band_can_be_ignored(base):
    actual, band = noise(200), np.outer(np.exp(noise(200, 1)), [-3.0, 3.0])
    ignoring = bounds_for(base.override(band=False), 0.0, actual, band=band)
    np.testing.assert_array_equal(ignoring, bounds_for(base.override(band=False), 0.0, actual))
    assert not np.array_equal(ignoring, bounds_for(base, 0.0, actual, band=band))


@methods_that_hold_their_level
def test_levels_are_honoured_exactly(base):
    """Rounded to whole percents, these would miss 2% or 3%, and 0% or 1%."""
    calibration, actual = base.override(levels=[0.975, 0.995]), noise(40_000)
    lower, upper = bounds_for(calibration, 0.0, actual)
    assert Calibrator(calibration).issue(0, 0.0).levels == (0.975, 0.995)
    assert coverage(lower[2000:], upper[2000:], actual[2000:]) == pytest.approx([0.975, 0.995], abs=0.002)


@every_method
@pytest.mark.parametrize(("level", "hint"), [(0, "0.9"), (1, "0.9"), (90, "write 0.9"), (-5, "0.9"), (99.5, "0.995")])
def test_a_bad_level_is_refused_with_a_hint(base, level, hint):
    with pytest.raises(InputError, match=f"between 0 and 1.*{hint}"):
        base.override(levels=[level])


@methods_that_hold_their_level
@pytest.mark.parametrize("sides", ["lower", "upper"])
def test_one_side_takes_the_whole_miss_rate(base, sides):
    actual = noise(8000)
    lower, upper = bounds_for(base.override(sides=sides), 0.0, actual)
    assert np.isinf(upper if sides == "lower" else lower).all()
    assert coverage(lower, upper, actual) == pytest.approx(0.9, abs=0.01)


@every_method
def test_floor_and_cap_clip_the_bounds_and_nothing_else(base):
    forecast, actual = 2 * noise(400, 1), noise(400)
    limited = bounds_for(base.override(floor=-1, cap=1.5), forecast, actual)
    np.testing.assert_array_equal(limited, np.clip(bounds_for(base, forecast, actual), -1, 1.5))


@every_method
def test_a_log_scale_calibrates_the_logarithms(base):
    forecast, actual = np.exp(noise(400, 1)), np.exp(noise(400))
    logs = [np.array([math.log(value) for value in values]) for values in (forecast, actual)]
    expected = np.array(bounds_for(base, *logs))
    with np.errstate(over="ignore"):
        expected = np.where(np.isinf(expected), expected, np.exp(expected))
    np.testing.assert_allclose(bounds_for(base.override(log=True), forecast, actual), expected, rtol=1e-12)


@every_method
def test_a_label_is_not_used_before_it_is_learned(base):
    actual = noise(300)
    changed = np.concatenate([actual[:200], actual[200:] + 50])
    before, after = (np.array(bounds_for(base, 0.0, labels, delay=10)) for labels in (actual, changed))
    np.testing.assert_array_equal(before[:, :211], after[:, :211])
    assert not np.array_equal(before, after)
