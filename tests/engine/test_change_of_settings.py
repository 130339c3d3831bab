"""A running series keeps what it has learned when levels come and go."""

from dataclasses import replace

import numpy as np
import pytest

from eci_stream import Calibration
from eci_stream.calibration.registry import BUILT_IN
from tests.engine.events import engine, forecast, label

ACTUAL = 10 + np.random.default_rng(3).standard_normal(2000)
CHANGE, AHEAD = 1500, 3
RATES = {
    "ogd": 0.1,
    "sf-ogd": 1.0,
    "decay-ogd": 3.0,
    "eci": 0.02,
    "eci-cutoff": 0.02,
    "eci-integral": 0.02,
    "pid": 0.02,
}
every_method = pytest.mark.parametrize("method", [name for name in BUILT_IN if name != "eci-printed"])


def events(hours):
    return [one for hour in hours for one in (label(hour, ACTUAL[hour]), forecast(hour + AHEAD, issued=hour))]


def run(method, before, after, **settings):
    calibration = Calibration(method, before, rate=RATES.get(method), **settings)
    joined = engine(calibration)
    joined.apply(events(range(CHANGE)))
    joined.policy = replace(joined.policy, default=calibration.override(levels=after))
    return joined.apply(events(range(CHANGE, len(ACTUAL))))


def bounds(output, level):
    found = [one for interval in output.intervals for one in interval["intervals"] if one["level"] == level]
    return np.array([(one["lower"], one["upper"]) for one in found], dtype=float)


@every_method
@pytest.mark.parametrize(("before", "after"), [([0.9], [0.5, 0.9, 0.98]), ([0.5, 0.9, 0.98], [0.9])])
def test_the_other_levels_go_on_as_they_would_have(method, before, after):
    changed, steady = run(method, before, after), run(method, before, before)
    assert {interval["status"] for interval in changed.intervals} == {"calibrated"}
    assert [one["labels_seen"] for one in changed.intervals] == [one["labels_seen"] for one in steady.intervals]
    # Levels are nested, and that is all that one does to another.
    assert np.median(np.abs(bounds(changed, 0.9) - bounds(steady, 0.9))) < 0.01
    assert [len(outcome["intervals"]) for outcome in changed.outcomes[: AHEAD + 1]] == [len(before)] * AHEAD + [
        len(after)
    ]


@every_method
@pytest.mark.parametrize(("level", "right_width"), [(0.5, 1.35), (0.98, 4.65)])
def test_a_new_level_starts_near_its_right_width(method, level, right_width):
    lower, upper = bounds(run(method, [0.9], [0.9, level]), level)[:20].T
    assert np.median(upper - lower) == pytest.approx(right_width, rel=0.3)


@every_method
def test_a_new_single_bound_starts_near_its_quantile(method):
    upper = bounds(run(method, [0.9], [0.9, 0.99], sides="upper"), 0.99)[:20, 1]
    assert np.median(upper) - 10 == pytest.approx(2.33, rel=0.35)


def test_labels_held_for_corrections_are_learned_after_the_change():
    changed, steady = (run("ogd", [0.9], after, correction_wait_hours=5) for after in ([0.9, 0.99], [0.9]))
    np.testing.assert_array_equal(bounds(changed, 0.9), bounds(steady, 0.9))


def test_join_rules_1_start_afresh_as_they_always_did():
    joined = engine(Calibration("ogd"), join_rules=1)
    joined.apply(events(range(200)))
    joined.policy = replace(joined.policy, default=Calibration("ogd", [0.8, 0.9]))
    assert joined.apply(events([200])).intervals[0]["labels_seen"] == 0


@pytest.mark.parametrize("change", [{"floor": -100.0}, {"levels": [0.8, 0.9]}])
def test_series_that_move_in_one_batch_do_not_touch_each_other(change):
    def events_of(names, hours):
        return [
            one
            for hour in hours
            for shift, name in names
            for one in (label(hour, ACTUAL[hour] + shift, series=name), forecast(hour + 1, 10 + shift, series=name))
        ]

    def intervals_of_a(names):
        joined = engine(Calibration())
        joined.apply(events_of(names, range(100)))
        joined.policy = replace(joined.policy, default=Calibration().override(**change))
        return [one for one in joined.apply(events_of(names, range(100, 110))).intervals if one["series"] == "a"]

    assert intervals_of_a([(0, "a"), (50, "b"), (-20, "c")]) == intervals_of_a([(0, "a")])
