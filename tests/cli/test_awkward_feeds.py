"""Feeds as they really are, through `eci replay` at its default settings."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.cli.feeds import DAY, HOUR, START, day_of, first_reported_as, plain, rolling, wandering


def test_a_rolling_forecast_is_covered_at_every_lead(replayed):
    seen = replayed(rolling(120), "--json")
    leads = seen.json["coverage_by_lead"]
    assert seen.errors == "" and seen.json["coverage"][0]["coverage"] >= 0.88
    assert min(line["coverage"] for line in leads) >= 0.85
    assert leads[-1]["mean_width"] > 2 * leads[0]["mean_width"]


def test_a_price_spike_does_not_blow_the_next_intervals_up(replayed):
    feed = plain().drop(columns=["issued_at", "observed_at"])
    for start, size in ((400, 900), (800, 2500), (1100, 600)):
        feed.loc[start : start + 3, "actual"] += size * np.array([0.3, 1, 0.8, 0.1])
        feed.loc[start + 2 : start + 4, "forecast"] += size * 0.7
    assert replayed(feed).calibrated.width.max() <= 6 * (feed.actual - feed.forecast).abs().max()


def set_point():
    feed = plain(90)
    feed.loc[feed.time.dt.day_of_week >= 5, ["forecast", "actual"]] = 350
    return feed, lambda rows: rows.time.dt.day_of_week == 0


def price_of_a_shut_market():
    time = pd.date_range(START, periods=90 * 24, freq="h")
    price = 60 + np.cumsum(0.2 * wandering(len(time), 0, 3) * (time.day_of_week < 5))
    feed = pd.DataFrame({"time": time[1:], "forecast": price[:-1], "actual": price[1:]})
    return feed, lambda rows: rows.time.dt.day_of_week == 0


def cap():
    feed = plain(130)
    feed.loc[day_of(feed) % 30 >= 20, ["forecast", "actual"]] = 800
    return feed, lambda rows: day_of(rows) % 30 == 0


@pytest.mark.parametrize("case", [set_point, price_of_a_shut_market, cap])
def test_the_first_day_after_a_flat_spell_is_covered(replayed, case):
    feed, is_first_day = case()
    rows = replayed(feed).calibrated
    first_days = rows[is_first_day(rows)]
    assert len(first_days) >= 96 and first_days.covered.mean() >= 0.8 and first_days.width.min() > 0


def test_solar_nights_stay_narrow(replayed):
    feed = plain()
    sun = np.sin((feed.time.dt.hour - 6) * np.pi / 12).round(9).clip(lower=0)
    rows = replayed(feed.assign(forecast=feed.forecast * sun, actual=feed.actual * sun)).calibrated
    rows = rows[day_of(rows) >= 14]
    night, noon = (rows[rows.time.dt.hour.isin(hours)] for hours in ((22, 23, 0, 1, 2), (11, 12, 13)))
    assert night.width.mean() < 0.05 * noon.width.mean() and noon.covered.mean() >= 0.85


def test_a_day_in_the_wrong_unit_is_got_over_in_five_days(replayed):
    feed = plain()
    clean = replayed(feed).calibrated
    seen = replayed(first_reported_as(feed, feed.actual.mask(day_of(feed) == 40, 1000 * feed.actual)))
    ratios = seen.calibrated.groupby(day_of(seen.calibrated)).width.mean() / clean.groupby(day_of(clean)).width.mean()
    assert ratios.loc[45:].max() <= 2
    assert "correction_wait_hours" in seen.errors


def test_placeholders_do_not_look_fine_and_a_wait_mends_them(replayed):
    feed = first_reported_as(plain(), 0.0)

    def final_coverage(seen):
        assert "final values" in seen.text.splitlines()[1] and "is the one that counts" in seen.text
        return float(re.search(r"default +90% +([\d.]+)%", seen.text)[1])

    without, waiting = replayed(feed), replayed(feed, toml="correction_wait_hours = 3")
    assert final_coverage(without) < 50 and "correction_wait_hours" in without.errors
    assert final_coverage(waiting) >= 87 and waiting.errors == ""
    rows = waiting.calibrated.merge(plain(), on="time", suffixes=("", "_final"))
    assert final_coverage(waiting) == round(100 * rows.actual_final.between(rows.lower, rows.upper).mean(), 1)


def settled_a_month_later():
    feed = plain(120)
    return feed.assign(observed_at=feed.time + 30 * DAY)


def monthly():
    time = pd.date_range("1990-01-01", periods=400, freq="MS", tz="UTC")
    times = {"time": time, "issued_at": time - 10 * DAY, "observed_at": time + 45 * DAY}
    return pd.DataFrame(times | {"forecast": 100.0, "actual": 100 + 5 * wandering(len(time), 0.3, 4)})


@pytest.mark.parametrize("case", [settled_a_month_later, monthly])
def test_labels_that_come_weeks_late_calibrate(replayed, case):
    seen = replayed(case(), "--json")
    (line,) = seen.json["coverage"]
    assert (line["unlabelled"], seen.errors) == (0, "")
    assert line["n"] > len(seen.rows) / 2 and 0.86 <= line["coverage"] <= 0.96


def test_a_wait_at_which_a_worker_would_learn_nothing_is_not_hidden(replayed):
    assert "label_wait_days" in replayed(settled_a_month_later(), toml="label_wait_days = 14").errors


def test_every_label_of_a_backlog_sent_newest_first_joins(replayed):
    feed = plain(80)
    silent = day_of(feed).between(30, 64)
    feed.loc[silent, "observed_at"] = START + 65 * DAY + pd.to_timedelta(np.arange(silent.sum(), 0, -1), unit="s")
    seen = replayed(feed)
    assert seen.rows.actual.notna().all() and seen.errors == ""


def test_two_models_on_one_series_are_warned_of_and_mended_by_horizons(replayed):
    good = plain()
    bad = good.assign(issued_at=good.issued_at - HOUR / 6, forecast=good.actual + 35 * wandering(len(good), 0.6, 5))
    assert "give each model its own horizon" in replayed(pd.concat([good, bad])).errors
    seen = replayed(pd.concat([good.assign(horizon="good"), bad.assign(horizon="bad")]), "--json")
    assert seen.errors == ""
    assert [line["coverage"] for line in seen.json["coverage"]] == pytest.approx([0.9, 0.9], abs=0.03)


def test_a_producer_that_resends_its_last_week_changes_nothing(replayed):
    feed = rolling(20)
    week = feed[day_of(feed).between(8, 14)]
    seen = replayed(pd.concat([feed, week.assign(observed_at=START + 16 * DAY)]), "--json")
    assert (seen.errors, seen.json["rejected"], seen.json["coverage"][0]["revised"]) == ("", [], 0)
    pd.testing.assert_frame_equal(seen.rows, replayed(feed).rows)


@pytest.mark.parametrize("share", [1, 0.3])
def test_epoch_seconds_are_never_read_as_1970(replayed, caplog, share):
    feed = plain(5)
    per_unit = np.where(np.arange(len(feed)) < share * len(feed), 1000, 1)
    numbers = {
        name: feed[name].dt.as_unit("ms").astype(int) // per_unit for name in ("time", "issued_at", "observed_at")
    }
    pd.testing.assert_frame_equal(replayed(feed.assign(**numbers)).rows, replayed(feed).rows)
    assert "as seconds since" in caplog.text


def test_a_file_that_counts_its_times_from_zero_keeps_working(replayed):
    feed = plain(30)[["forecast", "actual"]].assign(time=np.arange(720) * 800_001)
    seen = replayed(feed, "--json")
    assert (seen.json["rejected"], seen.json["intervals"]) == ([], 720)
