import json
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from eci_stream import Calibration, replay
from eci_stream.calibration.registry import method_names
from eci_stream.cli import main
from tests.cli.feeds import first_reported_as, plain, rolling


def feed(rows=400, series="load", scale=100.0):
    random = np.random.default_rng(0)
    time = pd.date_range("2026-01-01", periods=rows, freq="h", tz="UTC")
    actual = np.round(scale * (10 + random.standard_normal(rows)), 2)
    return pd.DataFrame({"series": series, "time": time, "forecast": 10 * scale, "actual": actual})


@pytest.fixture
def compare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(frame, *args, exit_code=0):
        frame.to_csv("feed.csv", index=False, date_format="%Y-%m-%dT%H:%M:%SZ")
        result = CliRunner().invoke(main, ["compare", "feed.csv", *args], catch_exceptions=False)
        assert result.exit_code == exit_code, result.output
        return json.loads(result.stdout) if "--json" in args else result.output

    return run


def test_the_table_ranks_every_method(compare):
    header, *rows = compare(feed()).split("\n\n")[0].splitlines()
    assert all(column in header for column in ("coverage", "mean width", "Winkler"))
    assert sorted(row.split()[0] for row in rows) == sorted(set(method_names()) - {"eci-auto-1"})
    ranks = [(int(row.split()[8]), float(row.split()[6].replace(",", ""))) for row in rows]
    assert ranks == sorted(ranks)


def test_every_method_is_scored_on_the_same_intervals(compare):
    options = "--method eci --method eci-auto --rate 0.05 --window 250 --level 0.8 --level 0.9 --json"
    report = compare(feed(), *options.split())
    assert len(report["methods"]) == 4
    for row in report["methods"]:
        tuning = {"rate": 0.05, "window": 250} if row["method"] == "eci" else {}
        backtest = replay(feed(), Calibration(row["method"], levels=[0.8, 0.9], **tuning))
        score = backtest.score(row["level"], rows=slice(250, None))
        assert (row["n"], row["coverage"], row["winkler"]) == (150, score.coverage, score.winkler)


def test_an_earlier_revision_is_compared_if_named(compare):
    assert compare(feed(), "--method", "eci-auto-1", "--json")["methods"][0]["method"] == "eci-auto-1"


def test_quantiles_are_scored_for_the_methods_that_give_them(compare, tmp_path):
    (tmp_path / "eci.toml").write_text('method = "eci"')
    options = ["--method", "eci", "--method", "eci-auto", "--quantile", "0.1", "--quantile", "0.5", "--quantile", "0.9"]
    report = compare(feed(), *options, "--json")
    losses = replay(feed(), Calibration(quantiles=[0.1, 0.5, 0.9])).pinball(slice(100, None))
    assert report["quantiles"] == [{"method": "eci-auto", "p": p, "pinball": loss} for p, loss in losses.items()]
    means = {row["method"]: row["pinball"] for row in report["methods"] if row["coverage"] > 0.8}
    assert means == {"eci": None, "eci-auto": pytest.approx(np.mean(list(losses.values())))}
    lines = compare(feed(), *options, "--plot", "out.svg").splitlines()
    assert {line.split()[0]: line.endswith(" -") for line in lines[1:3]} == {"eci": True, "eci-auto": False}
    assert all(text in (tmp_path / "out.svg").read_text() for text in ("P10 to P90", "<!-- P50 -->"))


def test_the_paper_s_methods_get_lead_horizons_on_rolling_series_alone(compare):
    parts = {"wind[1]": rolling(), "load": plain()}
    report = compare(pd.concat(part.assign(series=name) for name, part in parts.items()), "--method", "eci", "--json")
    scores = [replay(part, Calibration("eci", lead_horizons=name != "load")).score() for name, part in parts.items()]
    (row,) = report["methods"]
    assert (row["n"], row["misses"]) == (sum(score.n for score in scores), sum(score.misses for score in scores))
    assert row["lead_horizons"] and report["warnings"] == []
    assert "given lead_horizons" in compare(rolling(10), "--method", "eci", "--plot", "out.png")
    assert not compare(rolling(10), "--method", "eci-auto", "--json")["methods"][0]["lead_horizons"]


def test_methods_are_not_ranked_against_placeholders(compare, tmp_path):
    frame = first_reported_as(plain(30), 0.0)
    report = compare(frame, "--method", "eci-auto", "--json")
    assert report["methods"][0]["coverage"] < 0.5 and report["corrected"] == report["methods"][0]["n"]
    assert [warning["reason"] for warning in report["warnings"]] == ["corrections"]
    output = compare(frame, "--method", "eci-auto")
    assert "against the final values" in output and "Set correction_wait_hours" in output
    (tmp_path / "eci.toml").write_text("correction_wait_hours = 3")
    assert compare(frame, "--method", "eci-auto", "--json")["methods"][0]["coverage"] > 0.85


def test_a_series_that_adds_nothing_to_the_scores_is_named(compare):
    assert "Nothing of 'new' was judged" in compare(pd.concat([feed(), feed(5, "new")]), "--method", "eci")


def test_an_infinite_width_is_null_in_json(compare):
    (row,) = compare(feed(), "--method", "aci", "--level", "0.999", "--json")["methods"]
    assert (row["mean_width"], row["winkler"], row["unbounded"]) == (None, None, 300)


@pytest.mark.parametrize("limits", ["", "floor = 700", 'sides = "upper"'])
def test_a_method_does_not_win_by_leaving_the_hard_intervals_unbounded(compare, tmp_path, limits):
    (tmp_path / "eci.toml").write_text(limits)
    frame = feed(600)
    frame.loc[300:330, "actual"] += 1000 * np.arange(31)
    methods = ("--method", "aci", "--method", "ogd")
    first, second = compare(frame, *methods, "--json")["methods"]
    assert (first["method"], second["method"]) == ("ogd", "aci")
    assert second["winkler"] < first["winkler"] and second["unbounded"] > 0
    assert "Ranked last for unbounded intervals, which the means leave out: aci." in compare(frame, *methods)


def test_a_rule_s_rate_reaches_only_the_method_that_it_was_for(compare, tmp_path):
    def widths():
        rows = compare(feed(), "--method", "eci", "--method", "ogd", "--method", "eci-auto", "--json")["methods"]
        return {row["method"]: row["mean_width"] for row in rows}

    plain = widths()
    (tmp_path / "eci.toml").write_text('method = "eci"\n[series."lo*"]\nrate = 0.005\n')
    assert [method for method, width in widths().items() if width != plain[method]] == ["eci"]


def test_tuning_finds_a_rate_in_the_series_units(compare):
    (default,), (tuned,) = (
        compare(feed(scale=1e4), "--method", "ogd", "--json", *more)["methods"] for more in ([], ["--tune"])
    )
    assert default["coverage"] < 0.1 and tuned["coverage"] > 0.85
    assert tuned["rate"] > 100 and tuned["winkler"] < default["winkler"] / 2


def test_series_rules_keep_their_limits(compare, tmp_path):
    (tmp_path / "eci.toml").write_text('[series."lo*"]\nmethod = "ogd"\nfloor = 990\ncap = 1010\n')
    (row,) = compare(feed(), "--method", "eci", "--json")["methods"]
    assert row["method"] == "eci" and row["mean_width"] <= 20


def test_series_and_horizons_can_be_picked(compare):
    frame = pd.concat(feed(series=name).assign(horizon=horizon) for name in ("a", "b") for horizon in (1, 2))
    assert "2 series are pooled" in compare(frame, "--method", "eci")
    assert compare(frame, "--method", "eci", "--only", "a*", "--horizon", "2", "--json")["intervals"] == 400


def test_rejected_events_are_counted_and_the_rest_compared(compare):
    frame = feed()
    frame.loc[200, "forecast"] = 1e40
    output = compare(frame, "--method", "eci")
    assert "Rejected events: 1. The first, on line 202" in output and "299 of 400" in output


def test_the_plot_shows_each_method_and_keeps_a_name_as_text(compare, tmp_path):
    compare(feed(series=r"$\bad{<b>$"), "--method", "eci", "--method", "aci", "--plot", "out.svg")
    picture = (tmp_path / "out.svg").read_text()
    assert all(text in picture for text in ("<!-- eci -->", "<!-- aci -->", "rolling coverage", r"$\bad{"))
    assert "<b>" not in picture


@pytest.mark.parametrize("rows", [1, 4])
def test_a_tiny_file_is_compared_and_plotted(compare, tmp_path, rows):
    assert "warming ones included" in compare(feed(rows), "--method", "eci-auto", "--plot", "out.png")
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_plot_library_says_what_to_install(compare, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "eci-stream[plot]" in compare(feed(), "--plot", "out.png", exit_code=1)
    assert "Winkler" in compare(feed(), "--method", "eci")


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("--method spcy", "Did you mean 'spci'"),
        ("--level 90", "write 0.9"),
        ("--method eci --quantile 50", "write 0.5"),
        ("--rate -1", "above 0"),
        ("--tune --rate 1", "leave out --rate"),
        ("--only wind", "No series matches"),
        ("--horizon 3", "No forecast has"),
        ("--plot out.txt", ".png"),
        ("--plot missing/out.png", "no folder"),
    ],
)
def test_bad_usage_exits_with_2(compare, args, message):
    assert message in compare(feed(), *args.split(), exit_code=2)


def test_a_file_with_no_matching_actuals_says_so(compare):
    frame = feed(10)
    frame.loc[:4, "forecast"] = frame.loc[5:, "actual"] = np.nan
    assert "nothing to score" in compare(frame, "--method", "eci", exit_code=2)
