"""`eci audit`."""

import csv
import io
import json
import math
import random
import statistics
from dataclasses import asdict
from datetime import UTC, datetime, timedelta

import click
import pytest
from scipy import stats

from eci_stream.audit.database import snapshot
from eci_stream.audit.overview import overview
from eci_stream.calibration.spec import Calibration
from eci_stream.cli.audit_table import format_report
from eci_stream.engine.policy import Policy
from eci_stream.files.reader import read_events
from tests.audit.filling import Filler, outcome
from tests.audit.reporting import assessments, audit, report
from tests.support.commands import eci


@pytest.fixture
def mixed(filler):
    """A healthy series on two horizons, a broken one with an awkward name, and one that is warming."""
    for hour in range(48):
        good = 2.0 if hour % 10 == 9 else 0.0
        made = [outcome(hour, good, series="nsw/load", horizon=horizon) for horizon in (1, "day")]
        made += [
            outcome(hour, -3.0 * (hour % 2), series="=[x]\x1b"),
            outcome(hour, 5.0, series="new", status="warming"),
        ]
        filler.put("outcomes", made)
    return filler


def test_every_figure_against_a_plain_calculation(filler):
    noise = random.Random(3)
    rows = [(noise.gauss(0, 1), -noise.uniform(1, 2), noise.uniform(1, 2)) for _ in range(2000)]
    made = [outcome(hour, *row) for hour, row in enumerate(rows)]
    made += [outcome(2000, None), outcome(2001, 50.0, status="warming")]
    noise.shuffle(made)
    filler.put("outcomes", made)

    missed = [not lower <= actual <= upper for actual, lower, upper in rows]
    n, k, text = 2000, sum(missed), "".join("01"[miss] for miss in missed)
    pairs = [[sum(text[i : i + 2] == a + b for i in range(n)) for b in "01"] for a in "01"]
    kupiec = -2 * (stats.binom.logpmf(k, n, 0.1) - stats.binom.logpmf(k, n, k / n))
    independence = stats.chi2_contingency(pairs, correction=False, lambda_=0)
    interval = stats.binomtest(n - k, n).proportion_ci()
    assert stats.binom.cdf(k, n, 0.1) > 0.9999
    expected = {
        "series": "s",
        "horizon": None,
        "level": 0.9,
        "light": "red",
        "n": n,
        "misses": k,
        "coverage": 1 - k / n,
        "coverage_low": interval.low,
        "coverage_high": interval.high,
        "misses_below": sum(actual < lower for actual, lower, _ in rows),
        "misses_above": sum(actual > upper for actual, _, upper in rows),
        "mean_width": statistics.fmean(upper - lower for _, lower, upper in rows),
        "median_width": statistics.median(upper - lower for _, lower, upper in rows),
        "winkler": statistics.fmean(hi - lo + 20 * max(lo - actual, 0, actual - hi) for actual, lo, hi in rows),
        "longest_miss_run": max(map(len, text.split("0"))),
        "kupiec_lr": kupiec,
        "kupiec_p": stats.chi2.sf(kupiec, 1),
        "christoffersen_lr": independence.statistic,
        "christoffersen_p": independence.pvalue,
        "conditional_coverage_p": math.exp(-(kupiec + independence.statistic) / 2),
        "overlap": 1,
        "effective_n": n,
        "unbounded": 0,
        "warming": 1,
        "unlabelled": 1,
        "revised": 0,
        "revised_n": n,
        "revised_misses": k,
        "revised_coverage": 1 - k / n,
        "failing_lead": None,
    }
    (line,) = report(filler)
    assert asdict(line) == {
        name: pytest.approx(v, rel=1e-6, abs=0) if isinstance(v, float) else v for name, v in expected.items()
    }
    (view,) = filler.sql("SELECT n, misses, coverage, mean_width, winkler, misses_below FROM eci.coverage")
    assert view == pytest.approx({name: expected[name] for name in view})


def test_open_sided_intervals_have_a_score_and_no_width(filler):
    filler.put("outcomes", [outcome(0, 0.0, None), outcome(1, 2.0, None)])
    (line,) = report(filler)
    assert (line.mean_width, line.median_width, line.unbounded) == (None, None, 2)
    assert line.winkler == pytest.approx((1 + 9) / 2)


def test_selection(mixed):
    def found(**selection):
        return [(line.series, line.horizon, line.n) for line in report(mixed, **selection)]

    assert found() == [("=[x]\x1b", None, 48), ("nsw/load", "1", 48), ("nsw/load", "day", 48), ("new", None, 0)]
    assert found(series=["n*"], horizon="day") == [("nsw/load", "day", 48)]
    assert found(series=["=[x]\x1b", "ne?"]) == found(horizon="") == [("=[x]\x1b", None, 48), ("new", None, 0)]
    start = datetime(2026, 1, 1, 10, tzinfo=UTC)
    assert found(horizon="1", since=start, until=start + timedelta(hours=5)) == [("nsw/load", "1", 5)]
    assert found(level=0.8) == found(series=["%"]) == []


def test_the_overview_has_the_reports_lights_and_order(mixed):
    day_ahead = [outcome(h, 2.0 * (h < 24), series="ahead", issued_hour=h // 24 * 24 - 12) for h in range(96)]
    mixed.put("outcomes", day_ahead)
    with snapshot(mixed.url) as connection:
        rows = [(row["series"], row["horizon"], row["light"]) for row in overview(connection, "eci")]
    assert rows == [(line.series, line.horizon, line.light) for line in report(mixed)]
    assert rows[:2] == [("=[x]\x1b", None, "red"), ("ahead", None, "green")]


@pytest.mark.parametrize("misses", [(0, 0, 0), (8, 10, 9)])
def test_a_fleet_s_first_overview_checks_the_worst_and_the_next_ones_check_all(filler, monkeypatch, misses):
    monkeypatch.setattr("eci_stream.audit.overview._ROWS_PER_CALL", 5)  # less than listing them takes
    monkeypatch.setattr("eci_stream.audit.overview._WORST_SERIES", 1)
    for name, count in zip("abc", misses, strict=True):
        filler.put("outcomes", [outcome(hour, 2.0 * (hour < count), series=name) for hour in range(10)])
    remembered = {}
    with snapshot(filler.url) as connection:
        calls = [overview(connection, "eci", remembered) for _ in range(3)]
    assert [row["checked"] for row in calls[0]] == [True, False, False]
    assert [call.unchecked for call in calls] == ([2, 0, 0] if any(misses) else [2, 1, 0])


def test_the_overview_reads_a_series_again_only_once_it_has_grown(filler):
    remembered, read_at = {}, []
    for hours in (range(100), [100], range(101, 110)):
        filler.put("outcomes", [outcome(hour, 2.0 * (hour % 2)) for hour in hours])
        with snapshot(filler.url) as connection:
            assert [row["light"] for row in overview(connection, "eci", remembered)] == ["red"]
        read_at.append(remembered["s", None, 0.9].n)
    assert read_at == [100, 100, 110]


def test_the_table_splits_to_fit_a_terminal(mixed):
    table = [click.unstyle(row) for row in format_report(assessments(mixed), {}, width=100)]
    assert max(map(len, table)) <= 100
    assert [row.split()[3:5] for row in table if row.startswith("=")] == [["red", "48"], ["2", "2"]]


def test_the_command_as_the_reader_role(mixed):
    table = audit(mixed, "--check")
    assert table.returncode == 1
    assert "Red: =[x]\\x1b." in table.stderr and "\x1b" not in table.stdout
    assert "1 red, 0 yellow, 2 green, 1 not judged.\nLeft out: 48 warming" in table.stdout

    period = ("--since", "2026-01-02", "--until", "0h")
    healthy = audit(mixed, "--check", "--json", "--series", "nsw/*", "--horizon", "1", *period, ECI_TZ="Europe/Berlin")
    assert healthy.returncode == 0
    assert [(line["horizon"], line["n"], line["light"]) for line in json.loads(healthy.stdout)] == [("1", 25, "green")]

    worst, *_, warming = csv.DictReader(io.StringIO(audit(mixed, "--csv").stdout))
    assert (worst["series"], worst["coverage"], worst["misses_below"]) == ("'=[x]\x1b", "0.5", "24")
    assert (warming["coverage"], warming["warming"]) == ("", "48")

    typo = audit(mixed, "--check", "--series", "nws/*")
    assert typo.returncode == 1 and "No outcome of app eci matches" in typo.stderr


def test_mistakes_are_told_in_a_sentence(database_url):
    for args, code, words in [(["--since", "soon"], 2, "'soon' is not a time"), ([], 1, "holds no audit yet")]:
        result = eci("audit", *args, "--database-url", database_url, check=False)
        assert result.returncode == code
        assert words in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize("feed", ["load_nsw", "price_germany", "solar_antwerp"])
def test_a_real_day_ahead_feed_is_not_red_until_it_is_broken(database_url, shared_data, feed):
    with Filler(database_url, policy=Policy(default=Calibration())) as filler:
        filler.apply(read_events(shared_data / "feeds" / f"{feed}.csv"), batch=20_000)
        (span,) = filler.sql("SELECT first_time, last_time FROM eci.coverage")
        month = timedelta(days=30)
        starts = [
            span["last_time"] - month * back for back in range(1, (span["last_time"] - span["first_time"]) // month)
        ]
        lines = report(filler) + [line for start in starts for line in report(filler, since=start, until=start + month)]
        assert len(lines) > 2
        assert all(line.light != "red" and line.overlap >= 24 for line in lines)

        filler.sql("UPDATE eci_private.outcomes SET lower = (3 * lower + upper) / 4, upper = (lower + 3 * upper) / 4")
        assert report(filler)[0].light == "red"
