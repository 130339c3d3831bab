"""What `eci replay` says beyond coverage: leads, quantiles, corrections and warnings."""

import re

import numpy as np
import pandas as pd
import pytest

from eci_stream.calibration.leads import LEAD_NAMES, lead_name
from tests.cli.feeds import DAY, HOUR, first_reported_as, plain, rolling

DECILES = "quantiles = [0.1, 0.5, 0.9]\n"


def reasons(seen):
    return [warning["reason"] for warning in seen.json["warnings"]]


def test_each_range_of_leads_is_counted_as_its_rows_are(replayed):
    seen = replayed(rolling(20), "--json")
    leads = ((seen.rows.time - seen.rows.issued_at) / pd.Timedelta(milliseconds=1)).map(lead_name)
    lines = seen.json["coverage_by_lead"]
    assert [line["lead"] for line in lines] == [name for name in LEAD_NAMES if name in set(leads)]
    for line in lines:
        rows = seen.rows[leads == line["lead"]]
        judged = rows[rows.status == "calibrated"]
        assert (line["n"], line["warming"]) == (len(judged), len(rows) - len(judged))
        if len(judged):
            assert line["coverage"] == pytest.approx(judged.covered.mean())
            assert line["mean_width"] == pytest.approx((judged.upper - judged.lower).mean())


def test_leads_are_shown_unasked_only_for_a_rolling_series(replayed):
    feed = pd.concat([rolling(20).assign(series="wind"), plain(20).assign(series="load")])
    text = replayed(feed, "--level", "0.8", "--level", "0.9").text
    assert re.findall("By lead: (.*)", text) == ["wind"]
    assert len(re.findall(r"^36h-2d +[\d.]+% +[\d.]+ +[\d.]+% ", text, re.MULTILINE)) == 1
    assert {line["series"] for line in replayed(feed, "--json").json["coverage_by_lead"]} == {"load", "wind"}


def test_a_paper_method_on_a_rolling_feed_is_warned_of_and_mended_by_lead_horizons(replayed):
    seen = replayed(rolling(20), "--method", "eci", "--json")
    assert reasons(seen) == ["rolling"] and "lead_horizons" in seen.errors
    seen = replayed(rolling(20), "--method", "eci", toml="lead_horizons = true")
    horizons = re.findall(r"^default +(\S+)", seen.text, re.MULTILINE)
    assert len(horizons) > 8 and horizons == sorted(horizons, key=LEAD_NAMES.index)
    assert seen.errors == "" and "By lead" not in seen.text


def test_quantiles_get_columns_and_scores(replayed):
    feed = plain(30)
    without, seen = replayed(feed), replayed(feed, "--quantile", "0.9", "--quantile", "0.25", "--json")
    assert list(seen.rows) == [*without.rows, "quantile_0.25", "quantile_0.9"]
    pd.testing.assert_frame_equal(seen.rows[list(without.rows)], without.rows)
    assert [line["p"] for line in seen.json["quantiles"]] == [0.25, 0.9]
    for line in seen.json["quantiles"]:
        errors = (seen.calibrated.actual - seen.calibrated[f"quantile_{line['p']}"]).dropna()
        loss = np.where(errors > 0, line["p"] * errors, (line["p"] - 1) * errors).mean()
        assert (line["n"], line["at_or_below"]) == (len(errors), pytest.approx((errors <= 0).mean()))
        assert line["pinball"] == line["revised_pinball"] == pytest.approx(loss)
        assert line["at_or_below"] == pytest.approx(line["p"], abs=0.05)


def test_each_series_fills_the_columns_of_its_own_quantiles(replayed):
    feed = pd.concat(plain(10).assign(series=name) for name in "abc")
    rules = "[series.a]\nquantiles = [0.5]\n[series.b]\nquantiles = [0.1, 0.5]\n[series.absent]\nquantiles = [0.7]"
    seen = replayed(feed, toml=rules)
    filled = seen.calibrated.set_index("series").filter(like="quantile").notna().groupby("series").all()
    assert filled.to_dict("list") == {"quantile_0.1": [False, True, False], "quantile_0.5": [True, True, False]}
    assert re.search(r"series +P10 +P50 +mean pinball\na +- +\d", seen.text)


def test_of_99_quantiles_a_few_are_shown(replayed):
    seen = replayed(plain(10), toml=f"quantiles = {[step / 100 for step in range(1, 100)]}")
    assert "(11 of 99 shown)" in seen.text
    assert (np.diff(seen.calibrated.filter(like="quantile").dropna()) >= 0).all()


def test_quantiles_are_shown_against_the_final_values(replayed):
    seen = replayed(first_reported_as(plain(30), 0.0), toml=DECILES + "correction_wait_hours = 4")
    shares = re.search(r"share of final values.*\n.*\ndefault +([\d.]+)% +([\d.]+)% +([\d.]+)%", seen.text).groups()
    assert list(map(float, shares)) == pytest.approx([10, 50, 90], abs=6)


def test_corrections_that_the_engine_has_no_memory_for_are_warned_of(replayed):
    feed = first_reported_as(plain(), 0.0, after=10 * DAY)
    seen = replayed(feed, "--json")
    assert reasons(seen) == ["corrections"] and re.search("correction_wait_hours.* 240 hours", seen.errors)
    assert seen.json["coverage"][0]["revised_coverage"] < 0.5
    seen = replayed(feed, "--json", toml="correction_wait_hours = 241")
    assert reasons(seen) == [] and seen.json["coverage"][0]["revised_coverage"] > 0.85


@pytest.mark.parametrize("after", [HOUR, 10 * DAY])
def test_small_corrections_pass_without_a_word(replayed, after):
    feed = plain(30)
    seen = replayed(first_reported_as(feed, feed.actual.round(), after))
    assert seen.errors == "" and "final" not in seen.text


def test_a_rejected_correction_is_no_final_value(replayed):
    feed = plain(10)
    seen = replayed(pd.concat([feed, feed[-1:].assign(actual=1e40, observed_at=feed.observed_at + HOUR)]), "--json")
    assert (len(seen.json["rejected"]), seen.json["coverage"][0]["revised"]) == (1, 0)


def test_a_series_of_which_nothing_was_judged_is_named_with_the_cause(replayed):
    feed = plain(10)
    parts = {"fine": feed, "short": feed[:5], "Load": feed.assign(actual=np.nan), "load": feed.assign(forecast=np.nan)}
    text = replayed(pd.concat(part.assign(series=name) for name, part in parts.items())).text
    said = dict(re.findall(r"Nothing of '(.*)' was judged: (.*)", text))
    assert said.keys() == {"short", "Load", "load"}
    assert "still warming" in said["short"] and "no actual met" in said["Load"] and "no forecast" in said["load"]
