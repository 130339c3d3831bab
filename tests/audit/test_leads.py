"""Coverage by lead, in the view and in the report."""

from datetime import timedelta

import numpy as np
import pytest

from eci_stream.audit import overview
from eci_stream.calibration.leads import LEAD_EDGES_MS, LEAD_NAMES, lead_name
from eci_stream.engine.times import format_time
from eci_stream.miss_statistics import traffic_light
from tests.audit.filling import START, outcome, revision, rolling_outcomes
from tests.audit.reporting import assessments, audit, audit_csv, audit_json, listing, report


def test_sql_the_report_and_python_agree_on_every_edge(filler):
    leads = [edge + step for edge in LEAD_EDGES_MS for step in (-1, 0, 1)]
    filler.put("outcomes", [outcome(0, 0.0, series=str(lead), issued_at=format_time(START - lead)) for lead in leads])
    expected = {str(lead): lead_name(lead) for lead in leads}
    assert set(expected.values()) == set(LEAD_NAMES)
    edges = [None, *(timedelta(milliseconds=edge) for edge in LEAD_EDGES_MS), None]
    ends = {name: (edges[place], edges[place + 1]) for place, name in enumerate(LEAD_NAMES)}

    view = filler.sql("SELECT * FROM eci.coverage_by_lead")
    assert {row["series"]: row["lead"] for row in view} == expected
    assert {row["lead"]: (row["lead_from"], row["lead_to"]) for row in view} == ends
    lines = audit_json(filler, "--by-lead")
    assert {line["series"]: line["lead"] for line in lines} == expected
    assert {line["lead"]: (line["lead_from_seconds"], line["lead_to_seconds"]) for line in lines} == {
        name: tuple(None if end is None else end.total_seconds() for end in pair) for name, pair in ends.items()
    }


def test_short_leads_do_not_make_up_for_a_long_one(filler):
    filler.put("outcomes", rolling_outcomes(600))
    filler.put("outcomes", [outcome(600, None, issued_hour=590), outcome(601, 0.0, issued_hour=551, status="warming")])
    assert filler.sql("SELECT n, misses FROM eci.coverage") == [{"n": 2400, "misses": 200}]
    (line,), (row,) = report(filler), listing(filler)
    assert (line.light, line.failing_lead) == (row["light"], row["failing_lead"]) == ("red", "8h-12h")

    checked = audit(filler, "--check")
    assert checked.returncode == 1 and "Red: s." in checked.stderr
    assert [row.split() for row in checked.stdout.partition("Coverage by lead: s, 90%\n")[2].splitlines()[:4]] == [
        ["lead", "45m-1h", "90m-2h", "4h-6h", "8h-12h", "2d-3d"],
        ["light", "green", "green", "green", "red", "warming"],
        ["coverage", "100.0%", "100.0%", "100.0%", "66.7%", "-"],
        ["n", "600", "600", "600", "600", "0"],
    ]
    assert "s: At leads of 8h-12h the 90% intervals cover 66.7%" in checked.stdout

    shared = "lead, n, misses, coverage, mean_width, winkler, misses_above, unbounded, warming, unlabelled"
    view = filler.sql(f"SELECT {shared} FROM eci.coverage_by_lead ORDER BY lead_from")
    assert [{name: line[name] for name in view[0]} for line in audit_json(filler, "--by-lead")] == [
        pytest.approx(row) for row in view
    ]
    assert [(row["lead"], row["light"]) for row in audit_csv(filler, "--by-lead")][3] == ("8h-12h", "red")
    assert ["s", "90%", "8h-12h", "red", "600", "66.7%"] in [
        row.split()[:6] for row in audit(filler, "--by-lead").stdout.splitlines()
    ]


def test_a_lead_is_judged_by_the_latest_values(filler):
    filler.put("outcomes", rolling_outcomes(600))
    filler.put("outcomes", [revision(hour, 0.0) for hour in range(0, 600, 3)])
    (line,) = report(filler)
    assert (line.light, line.failing_lead, line.misses, line.revised_misses) == ("green", None, 200, 0)


def test_a_bad_lead_counts_though_no_time_has_two_forecasts(filler):
    hours = range(1200)
    filler.put("outcomes", [outcome(h, 2.0 * (h % 12 == 3), issued_hour=h // 4 * 4 - 1) for h in hours])
    (assessment,) = assessments(filler)
    assert (assessment.rolling, assessment.line.light, assessment.line.failing_lead) == (False, "red", "3h-4h")


def test_issues_for_one_time_are_one_piece_of_evidence(filler):
    """Issued after their label, so that none waits for another. 5 misses of 30 are bad luck, and 100 of 600 are not."""
    issues = [(hour, hour + 0.01 * issue) for hour in range(30) for issue in range(20)]
    filler.put("outcomes", [outcome(hour, 2.0 * (hour % 6 == 0), issued_hour=issued) for hour, issued in issues])
    (line,) = report(filler)
    assert (line.light, line.overlap, line.effective_n) == ("green", 20, 30)


def test_many_ranges_raise_no_more_alarms_than_one():
    misses = np.random.default_rng(1).binomial(150, 0.1, (400, 20))
    alarms = [any(traffic_light(150, k, 0.9, 150, parts=20) != "green" for k in ranges) for ranges in misses]
    unshared = [any(traffic_light(150, k, 0.9, 150) != "green" for k in ranges) for ranges in misses]
    assert np.mean(alarms) < 0.1 and np.mean(unshared) > 0.5


@pytest.mark.parametrize(("misses", "light"), [(12_000, "green"), (14_000, "yellow"), (16_000, "red")])
def test_a_long_history_does_not_turn_a_small_shortfall_at_one_lead_red(misses, light):
    assert traffic_light(100_000, misses, 0.9, 100_000, parts=5) == light


def test_the_overview_checks_a_large_audit_a_little_at_a_time(filler, monkeypatch):
    monkeypatch.setattr(overview, "_ROWS_PER_CALL", 1000)
    filler.put("outcomes", rolling_outcomes(600, series="a") + rolling_outcomes(600, series="b"))
    remembered = {}
    assert [(row["checked"], row["light"]) for row in listing(filler, remembered)] == [(True, "red"), (False, "green")]
    assert [(row["checked"], row["light"]) for row in listing(filler, remembered)] == [(True, "red")] * 2
