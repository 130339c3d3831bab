"""Forecasts that are issued again and again as their time draws nearer."""

import numpy as np
import pandas as pd
import pytest

from eci_stream import Calibration, Calibrator
from tests.calibration.auto2.feeds import DAY, HOUR, MONDAY, day_ahead, drive, judged, lingering, rolling
from tests.calibration.driving import noise

RHYTHMS = {
    "seconds": {"spacing": 2000, "every": 1, "farthest": 15},
    "hours": {},
    "quarter hours": {"spacing": HOUR // 4, "every": 16, "farthest": 96, "times": 4000},
    "weekly": {"every": 168, "farthest": 336, "times": 10_000},
    "labels a month late": {"every": 24, "farthest": 96, "times": 6000, "lag": 720},
    "days": {"spacing": DAY, "every": 1, "farthest": 14, "times": 1200},
    "months": {"spacing": 30 * DAY, "every": 1, "farthest": 6, "times": 600},
}


def mature(rows):
    return rows[rows.issued_at > rows.issued_at.quantile(0.35)]


def by_third_of_lead(rows):
    return rows.groupby(pd.qcut(rows.time - rows.issued_at, 3), observed=True)


@pytest.mark.parametrize("rhythm", RHYTHMS.values(), ids=RHYTHMS)
def test_every_lead_gets_nearly_its_best_interval(rhythm):
    rows = mature(judged(rolling(**rhythm)))
    thirds = by_third_of_lead(rows)
    assert rows.calibrated.all()
    assert thirds.covered.mean().to_numpy() == pytest.approx(0.9, abs=0.03)
    assert thirds.to_best.mean().max() < 1.15


def test_leads_of_minutes_and_of_a_month_share_one_series():
    near = rolling(times=5000, spacing=HOUR // 2, every=1, farthest=3)
    times = near.drop_duplicates("time")
    far = times.assign(issued_at=times.time - 15 * DAY, forecast=times.actual + 30 * noise(len(times), 7), deviation=30)
    rows = judged(pd.concat([near, far], ignore_index=True))
    rows = rows[rows.issued_at > MONDAY + 55 * DAY]
    assert rows.calibrated.all()
    assert rows.groupby("deviation").covered.mean().to_numpy() == pytest.approx(0.9, abs=0.03)
    assert rows.groupby("deviation").to_best.mean().max() < 1.15


def test_without_issued_at_leads_count_from_the_newest_label():
    feed, calibrator, covered = rolling(), Calibrator(), []
    actuals = iter(feed.drop_duplicates("time").sort_values("time").itertuples())
    for _, issue in feed.groupby("issued_at"):
        for row in issue.itertuples():
            lower, upper = calibrator.issue(row.time, row.forecast).bounds()
            covered.append(lower <= row.actual <= upper)
        for _ in range(6):
            label = next(actuals)
            calibrator.learn(label.time, label.actual)
    thirds = by_third_of_lead(mature(feed.assign(covered=covered)))
    assert thirds.covered.mean().to_numpy() == pytest.approx(0.9, abs=0.03)


def test_a_plain_feed_gives_the_same_bits_whatever_its_issued_at():
    feed, found = day_ahead(30), []
    for stamp in (lambda row: row.issued_at, lambda row: None, lambda row: row.time + 400 * DAY):
        calibrator, predictions = Calibrator(), []
        for day in range(30):
            for row in feed[feed.day == day].itertuples():
                predictions.append(calibrator.issue(row.time, row.forecast, issued_at=stamp(row)))
            for row in feed.iloc[max(24 * day - 12, 0) : 24 * day + 12].itertuples():
                calibrator.learn(row.time, row.actual)
        found.append(predictions)
    assert found[0] == found[1] == found[2]


def test_a_lead_is_warming_until_three_of_its_lengths_have_been_labelled():
    rows = judged(rolling(times=720, farthest=240))
    first = rows[rows.calibrated].groupby("steps").issued_at.min() - MONDAY
    assert first[6] < 3 * DAY
    assert 5 * DAY < first[48] < 10 * DAY
    assert 240 not in first
    assert np.isfinite(rows.width[rows.issued_at > MONDAY]).all()


def test_a_lead_that_was_never_seen_gets_a_usable_interval_at_once():
    feed = rolling(times=1600, farthest=192)
    rows = judged(feed[(feed.steps <= 24) | (feed.issued_at >= MONDAY + 1400 * HOUR)])
    new = rows[(rows.steps > 48) & (rows.issued_at < MONDAY + 1448 * HOUR)]
    assert not new.calibrated.any() and rows.calibrated[(rows.steps <= 24) & (rows.time > MONDAY + 9 * DAY)].all()
    assert 0.7 < new.to_best.mean() < 1.7


@pytest.mark.parametrize("dated", [True, False])
def test_one_forecast_far_ahead_of_a_plain_feed_is_wider_and_warming(dated):
    calibrator = Calibrator()
    drive(calibrator, day_ahead(30))
    now = MONDAY + 30 * DAY
    usual, far, again = (
        calibrator.issue(now + hours * HOUR, 1000.0, issued_at=now if dated else None) for hours in (24, 480, 25)
    )
    assert [usual.status, far.status, again.status] == ["calibrated", "warming", "calibrated"]
    assert 1.5 < np.diff(far.bounds()) / np.diff(usual.bounds()) < 6


def test_one_reissue_does_not_change_a_plain_feed():
    feed = day_ahead()
    reissue = feed.iloc[[500]].assign(issued_at=feed.issued_at[500] + HOUR)
    plain, rows = judged(feed)[500:], judged(pd.concat([feed, reissue], ignore_index=True))[500:-1]
    assert rows.calibrated.all()
    assert rows.width[-1000:].to_numpy() == pytest.approx(plain.width[-1000:], rel=0.05)


def test_a_bias_that_grows_with_the_lead_is_taken_out():
    feed = rolling(times=4000)
    rows = mature(judged(feed.assign(forecast=feed.forecast + feed.steps / 8)))
    assert by_third_of_lead(rows).to_best.mean().max() < 1.2
    assert by_third_of_lead(rows).covered.mean().min() > 0.86


@pytest.mark.parametrize("minutes", [-5, 5])
def test_two_models_in_one_series_are_each_covered(minutes):
    good = day_ahead()
    worse = good.assign(issued_at=good.issued_at + minutes * 60_000, deviation=60.0)
    rows = mature(judged(pd.concat([good, worse.assign(forecast=good.actual + 60 * lingering(len(good), 5))])))
    assert rows.groupby("deviation").covered.mean().to_numpy() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("unit", [1e-20, 7.0, 1e20])
def test_a_change_of_unit_only_rescales_the_intervals(unit):
    feed = rolling(times=600)
    rescaled = judged(feed.assign(forecast=feed.forecast * unit, actual=feed.actual * unit))
    np.testing.assert_allclose(rescaled[["lower", "upper"]] / unit, judged(feed)[["lower", "upper"]], rtol=1e-8)


def test_the_state_does_not_grow_with_the_number_of_leads():
    calibrator, sizes = Calibrator(), set()
    for row, lead in enumerate(np.exp(20 + 4 * noise(300)).astype(int).clip(1, 1000 * DAY).tolist()):
        calibrator.issue(MONDAY + row * HOUR, 0.0, issued_at=MONDAY + row * HOUR - lead)
        calibrator.learn(MONDAY + row * HOUR, noise(1, row)[0])
        sizes.add(len(calibrator.save()))
    assert len(sizes) == 1


@pytest.mark.parametrize("target", ["every issue", "earlier issues"])
def test_no_adversary_beats_the_bound_over_all_issues(target):
    """Each time is forecast four times, so D is 3. The label falls just above the intervals that it aims at."""
    calibrator, uppers, excess, worst = Calibrator(Calibration(sides="upper")), {}, 0.0, 0.0
    for now in range(1500):
        for steps in range(1, 5):
            prediction = calibrator.issue(MONDAY + (now + steps) * HOUR, 0.0, issued_at=MONDAY + now * HOUR)
            uppers.setdefault(now + steps, []).append(prediction.upper[0])
        issued = np.array(uppers.pop(now + 1))
        aimed = issued if target == "every issue" else issued[:-1]
        actual = np.nextafter(aimed[aimed < 1e99].max(initial=1.0), np.inf)
        assert calibrator.learn(MONDAY + (now + 1) * HOUR, actual)
        excess += np.sum(actual > issued) - 0.1 * len(issued)
        worst = max(worst, excess)
    assert 4 * 100 < worst <= 4 * (201 + 11 * 3)


@pytest.mark.parametrize("lag", [0, 2])
def test_the_run_after_skipped_runs_is_as_good_as_any(lag):
    """Nixtla's `cross_validation` stops h steps before the forecast that its user is after."""
    days, parts = np.arange(140), []
    for series in range(140):
        actual, last = days % 7 + 0.15 * noise(len(days), series), 120 + series % 7
        issued = np.repeat([*range(7, last - 2 - lag), last], 3)
        row = issued + np.tile([1, 2, 3], len(issued) // 3)
        times = {"time": row, "issued_at": issued, "observed_at": row + lag}
        values = {"series": str(series), "forecast": actual[row - 7], "actual": actual[row], "is_last": issued == last}
        parts.append(pd.DataFrame({name: MONDAY + column * DAY for name, column in times.items()} | values))
    rows = judged(pd.concat(parts, ignore_index=True))
    last, before = rows[rows.is_last], mature(rows[~rows.is_last])
    assert last.calibrated.all() and last.covered.mean() > 0.87
    assert last.width.mean() < 1.1 * before.width.mean()
