"""Spikes, flat spells, wrong units and late labels."""

import numpy as np
import pandas as pd
import pytest

from eci_stream import Calibration
from tests.calibration.auto2.feeds import DAY, HOUR, MONDAY, day_ahead, judged, rolling
from tests.calibration.driving import bounds_for, noise


def spiky(seed):
    feed = day_ahead(200, seed)
    random = np.random.default_rng(seed)
    storms = np.repeat(random.random(len(feed) // 6) < 0.01, 6) * random.pareto(1.5, len(feed)) * 500
    return feed.assign(actual=feed.actual + storms, forecast=feed.forecast + np.roll(storms, 24))


@pytest.mark.parametrize("seed", range(3))
def test_after_spikes_no_interval_is_wider_than_three_times_the_largest_error(seed):
    rows = judged(spiky(seed))
    largest = (rows.actual - rows.forecast).abs().cummax()
    assert (rows.width / largest)[rows.calibrated].max() < 3.1
    assert rows.covered[rows.calibrated].mean() == pytest.approx(0.9, abs=0.015)


def test_a_glitch_does_not_raise_the_cap():
    """A band that is a million times its usual width would otherwise set the interval's."""
    actual, band = noise(600), np.tile([-1.0, 1.0], (600, 1))
    largest = abs(actual).max()
    actual[300], band[-1] = 1e9, (-1e6, 1e6)
    lower, upper = bounds_for(Calibration(), 0.0, actual, band=band)
    assert 2 * largest < upper[-1, 0] - lower[-1, 0] < 3.1 * largest


def test_intervals_reach_less_far_beyond_a_range_that_the_actuals_keep_to():
    """The same errors on a trend, which has no range, show how far they would reach."""
    feed, beyond = rolling(times=4000), []
    output = {name: 1 / (1 + np.exp((100 - feed[name]) / 3)) for name in ("forecast", "actual")}
    for trend in (0 * feed.time, (feed.time - MONDAY) / (100 * HOUR)):
        rows = judged(feed.assign(**{name: values + trend for name, values in output.items()}))
        beyond.append((np.maximum(trend - rows.lower, 0) + np.maximum(rows.upper - trend - 1, 0))[-8000:].mean())
        assert rows.covered[-8000:].mean() > 0.88
    assert beyond[0] < 0.75 * beyond[1]


def assert_mondays_are_covered(days):
    """A day's errors linger, so even a wide interval can have one bad day."""
    mondays = days[days.index % 7 == 0]
    assert mondays.mean() > 0.95 and (mondays < 0.8).sum() <= 1


@pytest.mark.parametrize("set_point", [700.0, 0.0])
@pytest.mark.parametrize("seed", range(3))
def test_mondays_are_covered_after_weekends_at_a_set_point(seed, set_point):
    feed = day_ahead(seed=seed)
    feed.loc[feed.day % 7 >= 5, ["forecast", "actual"]] = set_point
    days = judged(feed).groupby("day").covered.mean()[7:]
    assert_mondays_are_covered(days)
    assert days[days.index % 7 >= 5].min() == 1
    assert days[np.isin(days.index % 7, [1, 2, 3, 4])].mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("steps", [1, 24])
def test_mondays_are_covered_when_the_forecast_is_the_last_price(steps):
    hours = np.arange(20 * 168)
    price = 80 + np.cumsum(np.where(hours % 168 < 120, 0.3 * noise(len(hours)), 0))
    time = MONDAY + hours[steps:] * HOUR
    feed = {"time": time, "issued_at": time - steps * HOUR, "forecast": price[:-steps], "actual": price[steps:]}
    rows = judged(pd.DataFrame(feed))
    days = rows.covered.groupby(hours[steps:] // 24).mean()[7:]
    assert_mondays_are_covered(days)
    assert rows.width[168:].min() > 0


def test_the_day_after_a_fortnight_at_a_cap_is_covered():
    feed = day_ahead()
    feed.loc[feed.day.between(60, 73), ["forecast", "actual"]] = 1500.0
    rows = judged(feed)
    assert rows.covered[rows.day == 74].mean() >= 0.8
    assert rows.to_best[rows.day.between(76, 80)].mean() == pytest.approx(1, abs=0.3)


def test_a_point_that_was_surprised_once_is_not_published_again():
    hours = np.arange(10 * 168)
    actual = np.where(hours % 168 < 120, 50 + noise(len(hours)), 0)
    lower, upper = (bounds[:, 0] for bounds in bounds_for(Calibration(), np.roll(actual, 1), actual))
    points = np.flatnonzero(lower == upper)
    assert len(points) and points.max() <= 168


@pytest.mark.parametrize("columns", [["actual"], ["forecast"], ["forecast", "actual"]], ids=" and ".join)
@pytest.mark.parametrize("factor", [1000, 10, 0.001])
@pytest.mark.parametrize("make", [day_ahead, lambda: rolling(times=2400, every=24)], ids=["day ahead", "rolling"])
def test_five_days_after_a_day_in_the_wrong_unit_the_width_is_back(make, factor, columns):
    feed = make()
    day, clean = (feed.time - MONDAY) // DAY, judged(feed)
    feed.loc[day == 60, columns] *= factor
    rows = judged(feed)
    ratios = rows.width.groupby(day).mean() / clean.width.groupby(day).mean()
    assert ratios[65:].max() < 2
    assert rows.covered[day.between(65, 95)].mean() > 0.86


def test_labels_a_month_late_calibrate():
    feed = day_ahead(240)
    rows = judged(feed.assign(observed_at=feed.time + 30 * DAY))
    assert rows.calibrated[rows.day > 33].all()
    assert rows.covered[rows.calibrated].mean() == pytest.approx(0.9, abs=0.03)
    assert rows.to_best[rows.day > 120].mean() < 1.15


def test_a_monthly_series_calibrates():
    time = pd.date_range("1990-01-01", periods=240, freq="MS")
    columns = {"time": time, "issued_at": time - pd.DateOffset(months=1), "observed_at": time + pd.DateOffset(days=45)}
    feeds = (pd.DataFrame(columns | {"forecast": 50.0, "actual": 50 + noise(240, seed)}) for seed in range(10))
    rows = pd.concat(judged(feed.assign(deviation=1.0))[33:] for feed in feeds)
    assert rows.calibrated.all()
    assert rows.covered.mean() == pytest.approx(0.9, abs=0.02)
    assert rows.to_best.mean() < 1.15


def test_a_backlog_of_labels_newest_first_does_no_harm():
    feed = day_ahead(200)
    clean, silent = judged(feed), feed.day.between(60, 89)
    feed.loc[silent, "observed_at"] = MONDAY + 90 * DAY + 1000 * np.arange(silent.sum())[::-1]
    rows = judged(feed)[60 * 24 :]
    assert rows.calibrated.all()
    assert rows.covered.mean() == pytest.approx(0.9, abs=0.02)
    assert rows.width.mean() == pytest.approx(clean.width[60 * 24 :].mean(), rel=0.1)


def test_the_first_calibrated_intervals_hold_their_level():
    rows = pd.concat(judged(day_ahead(5, seed))[:100] for seed in range(60))
    assert 0.88 <= rows.covered[rows.calibrated].mean() <= 0.95
