"""The JSON routes, on real Postgres and through the read-only role."""

import json

import pytest
from scipy.stats import binomtest

from eci_stream.web.summary import rolling_window
from tests.audit.filling import HOUR, START
from tests.support.commands import eci
from tests.web.samples import LONG, MARKUP, METERS
from tests.web.serving import Dashboard, as_role


def names(answer):
    return [row["series"] for row in answer["rows"]]


def test_the_list_has_the_order_and_lights_of_eci_audit(dashboard, sample_database):
    report = json.loads(eci("audit", "--json", "--database-url", sample_database).stdout)
    rows = [row for page in (1, 2, 3) for row in dashboard.ask("overview", page=page)["rows"]]
    fields = ("series", "horizon", "level", "light", "n", "misses")
    assert [[row[name] for name in fields] for row in rows] == [[line[name] for name in fields] for line in report]
    assert [(row["series"], row["light"]) for row in (*rows[:2], rows[-1])] == [
        ("bad-noon", "red"),
        ("doubtful", "yellow"),
        ("warming", None),
    ]


@pytest.mark.parametrize(
    ("search", "found"),
    [
        (" NOON ", ["bad-noon"]),
        ("meter/*17", ["meter/017", "meter/117"]),
        ("glob[1]*", ["glob[1]*"]),
        ("zÜrich", MARKUP[-1:]),
        ("%", MARKUP[2:3]),
        ("[", ["glob[1]*"]),
        ("theirs", []),
    ],
)
def test_search_takes_part_of_a_name_or_a_glob(dashboard, search, found):
    assert names(dashboard.ask("overview", search=search)) == found


def test_a_light_filters_the_rows_and_leaves_the_counts(dashboard):
    answer = dashboard.ask("overview", search="n", light="none")
    assert names(answer) == ["warming"]
    assert (answer["counts"]["red"], answer["counts"]["yellow"], answer["counts"]["none"]) == (1, 0, 1)


def test_a_page_past_the_end_gives_the_last(dashboard):
    answer = dashboard.ask("overview", search="meter/", page=99)
    assert (answer["page"], answer["matching"]) == (3, METERS)
    assert names(answer) == [f"meter/{number}" for number in range(100, METERS)]


def test_a_period_has_the_figures_of_eci_audit(dashboard, sample_database):
    options = ("--series", "doubtful", "--since", "2026-01-05", "--until", "2026-01-15")
    (line,) = json.loads(eci("audit", "--json", "--database-url", sample_database, *options).stdout)
    period = {"since": START + 96 * HOUR, "until": START + 335 * HOUR}
    summary = dashboard.ask("summary", series="doubtful", level=0.9, **period)
    assert summary["line"] == line
    assert sum(hour["n"] for hour in summary["hours"]) == line["n"] == 240


def test_coverage_by_hour_finds_a_bad_noon(dashboard):
    hours = dashboard.ask("summary", series="bad-noon", level=0.9)["hours"]
    expected = [(hour, 20, *((0, "red") if 10 <= hour < 16 else (1, "green"))) for hour in range(24)]
    assert [(hour["hour"], hour["n"], hour["coverage"], hour["light"]) for hour in hours] == expected
    assert (hours[0]["low"], hours[0]["high"]) == pytest.approx(tuple(binomtest(20, 20).proportion_ci()))


@pytest.mark.parametrize(("given", "zone"), [("asia/tokyo", "Asia/Tokyo"), ("UTC+9", "+09:00")])
def test_hours_are_those_of_the_configured_zone(sample_database, given, zone):
    with Dashboard(as_role(sample_database), ECI_TZ=given) as dashboard:
        summary = dashboard.ask("summary", series="bad-noon", level=0.9)
    assert summary["zone"] == zone
    assert [hour["hour"] for hour in summary["hours"] if hour["misses"]] == [0, 19, 20, 21, 22, 23]


def test_rolling_coverage_matches_a_count_of_the_last_intervals(dashboard):
    summary = dashboard.ask("summary", series="doubtful", level=0.9)
    assert (summary["window"], len(summary["trend"])) == (100, 240)
    for point in summary["trend"]:
        hour = (point["time"] - START) // HOUR
        expected = sum(past % 7 > 0 for past in range(hour - 99, hour + 1)) / 100 if hour >= 99 else None
        assert (point.get("coverage"), point["width"]) == (expected, 2)


@pytest.mark.parametrize(
    ("n", "level", "window"), [(1, 0.9, 1), (48, 0.9, 10), (4000, 0.9, 200), (9000, 0.99, 2000), (10**6, 0.9, 20_000)]
)
def test_the_rolling_window_suits_the_level_and_the_period(n, level, window):
    assert rolling_window(n, level) == window


def test_a_one_sided_interval_has_a_margin_and_an_unbounded_one_has_nothing(dashboard):
    for series, size in (("one-sided", 1.5), ("unbounded", None)):
        summary = dashboard.ask("summary", series=series, level=0.9)
        assert (summary["one_sided"], {point["width"] for point in summary["trend"]}) == (bool(size), {size})
        points = dashboard.ask("band", series=series, level=0.9)["points"]
        assert {(point["lower"], point["upper"]) for point in points} == {(None, size)}


def test_the_band_gives_the_latest_intervals_one_by_one(dashboard):
    band = dashboard.ask("band", series="healthy", level=0.9, latest=20)
    assert band["step"] is None
    assert [(p["time"], p["lower"], p["upper"], p["actual"], p["above"]) for p in band["points"]] == [
        (START + hour * HOUR, -1, 1, *((0, None) if hour % 10 else (2, 2))) for hour in range(460, 480)
    ]


def test_a_long_band_is_grouped_and_keeps_every_miss_and_extreme(dashboard):
    band = dashboard.ask("band", series="long", level=0.9)
    points = band["points"]
    assert (band["step"], len(points)) == (24 * HOUR, LONG // 24)
    assert (sum(p["n"] for p in points), sum(p["misses"] for p in points)) == (LONG, LONG // 10 + 1)
    assert [(p["time"], p["lowest"], p["below"]) for p in points if p["below"]] == [(START + 768 * HOUR, -50, -50)]


def test_a_reissued_forecast_is_judged_twice_and_drawn_once(dashboard):
    assert dashboard.ask("summary", series="reissued", level=0.9)["line"]["n"] == 2
    (point,) = dashboard.ask("band", series="reissued", level=0.9)["points"]
    assert (point["lower"], point["upper"], point["misses"]) == (-1, 1, 0)


@pytest.mark.parametrize(
    ("lead", "hours", "bound"), [({}, 1, 3), ({"lead": "2h-3h"}, 6, 5), ({"lead": "8h-12h"}, 12, 1)]
)
def test_a_rolling_band_has_the_last_issue_that_is_far_enough_ahead(awkward, lead, hours, bound):
    points = awkward.ask("band", series="rolling", level=0.9, latest=30, **lead)["points"]
    assert [(p["time"], p["time"] - p["issued_at"], p["upper"], p["n"], p["quantiles"]) for p in points] == [
        (START + hour * HOUR, hours * HOUR, bound, 1, [{"p": 0.9, "value": bound}]) for hour in range(570, 600)
    ]


def test_every_chart_goes_by_the_latest_values(awkward):
    summary = awkward.ask("summary", series="provisional", level=0.9)
    assert (summary["line"]["light"], summary["line"]["misses"], summary["latest"]["misses"]) == ("red", 0, 75)
    assert sum(hour["misses"] for hour in summary["hours"]) == 75
    assert min(point.get("coverage", 1) for point in summary["trend"]) == 0
    assert [p["actual"] for p in awkward.ask("band", series="provisional", level=0.9)["points"]] == [5] * 75 + [0] * 25


def test_a_mistyped_year_is_not_the_latest_time(dashboard):
    assert dashboard.ask("tracks", series="wild")["tracks"][0]["last"] == START + 49 * HOUR


@pytest.mark.parametrize(("series", "n"), [("huge", 1), ("tiny", 1600), ("wild", 51), *((name, 20) for name in MARKUP)])
def test_odd_names_values_and_times_are_read(dashboard, series, n):
    assert dashboard.ask("summary", series=series, level=0.9)["line"]["n"] == n
    assert sum(point["n"] for point in dashboard.ask("band", series=series, level=0.9)["points"]) == n


def test_another_apps_series_is_unknown(dashboard):
    assert dashboard.ask("tracks", 404, series="theirs")["problem"] == "unknown_series"


@pytest.mark.parametrize(
    ("route", "name", "value"),
    [
        ("overview", "page", "0"),
        ("overview", "page", "two"),
        ("overview", "light", "blue"),
        ("tracks", "series", "a\0b"),
        ("summary", "level", "90"),
        ("summary", "level", "nan"),
        ("summary", "since", "9" * 5000),
        ("band", "until", "1e3"),
        ("band", "latest", "1000000"),
        ("band", "lead", "7h"),
    ],
    ids=lambda value: ascii(value)[:12],
)
def test_a_bad_parameter_is_named(dashboard, route, name, value):
    answer = dashboard.ask(route, 400, **{"series": "healthy", "level": 0.9, name: value})
    assert answer["message"].startswith(f"`{name}` ")
