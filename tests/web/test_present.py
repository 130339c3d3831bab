"""Upcoming intervals and health: the public route with its description, and the pages."""

import json
from urllib.parse import urlencode

import pytest
from jsonschema import Draft202012Validator
from playwright.sync_api import expect

from eci_stream import LatestInterval
from eci_stream.engine.published import STATES
from tests.audit.filling import Filler, outcome, quantiles, sql
from tests.audit.presenting import Present, change
from tests.web.browsing import chart, painted, visit
from tests.web.samples import MARKUP, WILD_HOUR, missing_every
from tests.web.serving import Dashboard, as_role

WHY = f"It is `why`: {MARKUP[1]}"


@pytest.fixture(scope="module")
def served(sample_database):
    """A series for each state. Those with outcomes cover well."""
    with Filler(sample_database, app="present") as filler:
        settled = [*set(STATES) - {"unjoined", "rejected"}, "deleted"]
        filler.put("outcomes", [row for name in settled for row in missing_every(10, 72, series=name)])
        present, fan = Present(filler), quantiles({0.1: -0.5, 0.5: None, 0.9: 0.5})
        present.read([outcome(hour, None, -2.0, 2.0, "ok") for hour in (*range(72, 96), WILD_HOUR)])
        present.read([outcome(hour, None, None, None, "unjoined", status="warming") for hour in range(5)])
        present.read([outcome(72, None, series=name, quantiles=fan, horizon=3) for name in ("broken", MARKUP[2])])
        present.health(*(change(state, state, detail=WHY) for state in STATES))
        present.level()
    with Dashboard(as_role(sample_database), "--app", "present") as dashboard:
        yield dashboard


@pytest.fixture(scope="module")
def description(served):
    return json.loads(served.get("v1/openapi.json")[2])


def ask(server, description, query, status=200):
    """Every answer is held to the description that is served."""
    answered, headers, text = server.get(f"v1/intervals?{query if isinstance(query, str) else urlencode(query)}")
    assert answered == status, text
    content = description["paths"]["/v1/intervals"]["get"]["responses"][str(status)]["content"]
    schemas = {
        name: one | {"additionalProperties": False} for name, one in description["components"]["schemas"].items()
    }
    schema = content[headers["Content-Type"]]["schema"] | {"components": {"schemas": schemas}}
    Draft202012Validator(schema).validate(answer := json.loads(text))
    return answer


def test_the_route_gives_intervals_health_and_warnings(served, description):
    def hours(query):
        return [int(row["time"][11:13]) for row in ask(served, description, query)["intervals"]]

    assert hours("series=ok&from=2026-01-04T10:00+08:00&to=2026-01-04T04:00Z") == [2, 3, 4]
    assert hours("series=ok&to=2026-01-04") == [0]
    assert hours("series=deleted") == hours("series=rejected") == []
    assert hours({"series": MARKUP[2]}) == [0]
    for state in STATES:
        answer = ask(served, description, {"series": state})
        assert answer["health"] == {"state": state, "since": "2026-01-01T00:00:00Z", "detail": WHY}
        assert answer["warnings"] == ([] if state in ("ok", "warming") else [{"reason": state, "message": WHY}])
    assert description["components"]["schemas"]["Interval"]["required"] == list(LatestInterval.__annotations__)


def test_the_route_says_what_is_wrong(served, dashboard, description):
    assert ask(served, description, "series=healthy", 404)["problem"] == "unknown_series"
    reversed_period = "from=2026-01-02&to=2026-01-01"
    for query in (
        "",
        "series=",
        "series=%00",
        *(f"series=ok&{q}" for q in ("series=a", "time=1", "to=x", reversed_period)),
    ):
        assert ask(served, description, query, 400)["problem"] == "bad_request"
    never_followed = ask(dashboard, description, "series=healthy")
    assert (never_followed["as_of"], never_followed["warnings"][0]["reason"]) == (None, "stale")


def test_the_overview_has_the_view_s_health_and_no_feed_in_trouble_is_green(page, served, sample_database):
    visit(page, served)
    rows = page.locator("#rows tr")
    lights = ["Broken", "Silent", "Rejected", "Unjoined", "Revised", "Green", "Green", "Ended"]
    expect(rows.locator(".light")).to_have_text(lights)
    expect(rows.locator(".light.red")).to_have_count(4)
    for row in sql(sample_database, "SELECT * FROM eci.health WHERE app = 'present'"):
        health = rows.filter(has=page.get_by_role("link", name=row["series"], exact=True)).locator(".health")
        assert health.text_content().startswith(row["state"]) and health.text_content().endswith(row["detail"])
    assert page.locator("main img").count() == 0
    expect(page.locator("#stale")).to_be_hidden()

    for state in ("silent", "rejected", "unjoined"):
        visit(page, served, series=state)
        expect(page.locator("#verdict")).to_have_text(state.capitalize())
        expect(page.locator("#health")).to_contain_text(WHY)
        expect(page.locator("#problem")).to_be_hidden()
    expect(page.locator("#key-upcoming")).to_be_visible()


def test_the_upcoming_band_follows_the_settled_one(page, served):
    visit(page, served, series="ok")
    columns = painted(page, "band", "upcoming")
    assert (min(columns), max(columns)) == pytest.approx((72 / 95, 1), abs=0.01)
    chart(page, "band").press("End")
    expect(chart(page, "band")).to_contain_text("4 Jan 2026, 23:00Forecast090% interval−2 to 2Outcomeno actual yet")  # noqa: RUF001


def test_a_page_says_when_health_may_be_out_of_date(page, dashboard):
    visit(page, dashboard)
    expect(page.locator("#stale")).to_contain_text("may be out of date")
