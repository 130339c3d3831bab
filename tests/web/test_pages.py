"""The pages in headless Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.audit.filling import Filler, outcome
from tests.web.browsing import chart, choices, drag, figure, painted, settled, visit
from tests.web.samples import MARKUP, missing_every
from tests.web.serving import Dashboard, as_role, closed


def test_the_list_is_searched_filtered_and_paged(page, dashboard):
    visit(page, dashboard)
    rows = page.locator("#rows tr")
    expect(rows.first.locator("td, th")).to_have_text(
        ["Red", "bad-noon", "90%", "75.0%", "2.50×", "120", "0", "480", "2", "12", "20 Jan 2026, 23:00"]  # noqa: RUF001
    )
    page.get_by_role("button", name="Yellow").click()
    expect(rows.locator("a")).to_have_text(["doubtful"])
    page.get_by_role("searchbox").fill("meter/")
    expect(page.get_by_role("heading", name="No series matches")).to_be_visible()
    page.get_by_role("button", name=re.compile("^All")).click()
    expect(rows).to_have_count(50)
    page.get_by_role("button", name="Next").click()
    expect(rows.first).to_contain_text("meter/050")
    page.reload()
    expect(rows.first).to_contain_text("meter/050")
    expect(page.get_by_role("searchbox")).to_have_value("meter/")


@pytest.mark.parametrize("name", MARKUP, ids=range(len(MARKUP)))
def test_a_name_stays_text_and_its_link_works(page, dashboard, name):
    visit(page, dashboard, search=name)
    page.locator("#rows").get_by_role("link", name=name, exact=True).click()
    expect(figure(page, "Intervals judged")).to_have_text("20")
    assert (page.locator("#name").text_content(), choices(page)["series"]) == (name, name)
    assert page.title() == f"{name} · eci-stream"
    assert page.locator("main script, main img").count() == 0


def test_the_overview_counts_what_a_mean_leaves_out(page, dashboard):
    visit(page, dashboard, search="one-sided")
    expect(page.locator("#rows tr")).to_contain_text("(100 unbounded)")


def test_a_series_shows_its_figures_and_four_charts(page, dashboard):
    visit(page, dashboard, series="bad-noon")
    expect(page.locator("#verdict")).to_contain_text("Red")
    expect(figure(page, "Coverage")).to_have_text("75.0%")
    # The band holds the last ten days, and misses from 10:00 to 15:00 on each.
    hours = {round(share * 239) for share in painted(page, "band", "miss")}
    assert {hour // 24 for hour in hours} == set(range(10))
    assert set(range(10, 16)) <= {hour % 24 for hour in hours} <= set(range(9, 17))
    assert {round(share * 24.4 - 0.7) for share in painted(page, "hours", "red")} == set(range(10, 16))
    assert min(painted(page, "rolling", "accent")) == pytest.approx(100 / 480, abs=0.02)
    assert len(painted(page, "band", "band")) > 1000
    chart(page, "width").hover()
    expect(chart(page, "width")).to_contain_text("Mean2")


def test_the_selectors_make_a_link_that_can_be_shared(page, dashboard):
    visit(page, dashboard, series="horizons")
    expect(page.locator("#horizon option")).to_have_text(["<b>day</b>", "2", "10"])
    expect(figure(page, "Coverage")).to_have_text("95.0%")
    page.get_by_label("Horizon").select_option("10")
    expect(figure(page, "Mean width")).to_have_text("0.5")
    page.get_by_label("Level").select_option("90%")
    expect(figure(page, "Mean width")).to_have_text("2")
    page.get_by_role("button", name="1d").click()
    assert choices(page) == {"series": "horizons", "horizon": "10", "level": "0.9", "period": "1d"}
    page.reload()
    expect(figure(page, "Intervals judged")).to_have_text("24")
    expect(page.get_by_label("Horizon")).to_have_value("10")
    page.go_back()
    expect(figure(page, "Intervals judged")).to_have_text("40")


def test_dragging_zooms_a_long_history_down_to_single_intervals(page, dashboard):
    visit(page, dashboard, series="long")
    caption = page.locator("#band header p")
    drag(page, "rolling", 0.1, 0.6)
    expect(caption).to_have_text(re.compile(r"^2\d Jan 2026.*grouped by day$"))
    drag(page, "band", 0.02, 0.1)
    expect(caption).not_to_contain_text("grouped")
    zoomed = caption.text_content()
    page.reload()
    expect(caption).to_have_text(zoomed)
    page.get_by_role("button", name="Latest").click()
    expect(caption).to_contain_text("7 Sep 2026, 23:00")
    page.locator("#width .u-over").click()
    expect(caption).to_have_text(re.compile(r"^\d+ (Apr|May) 2026.* May 2026"))


def test_the_keyboard_reaches_everything(page, dashboard):
    visit(page, dashboard)
    page.keyboard.type("/healthy")
    expect(page.locator("#rows tr")).to_have_count(1)
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.locator("#name")).to_be_focused()
    settled(page)
    for _ in range(13):  # the level, six periods, five buttons, then the chart
        page.keyboard.press("Tab")
    expect(chart(page, "band")).to_be_focused()
    for _ in range(10):
        page.keyboard.press("ArrowLeft")
    expect(chart(page, "band")).to_contain_text("20 Jan 2026, 14:00Actual2Forecast090% interval")
    expect(chart(page, "band")).to_contain_text("missed above")
    page.keyboard.press("+")
    assert (choices(page)["from"], choices(page)["to"]) == ("2026-01-15T23:30:00Z", "2026-01-20T23:00:00Z")
    settled(page)
    page.keyboard.press("Shift+ArrowLeft")
    assert choices(page)["to"] == "2026-01-18T11:15:00Z"
    for key in ("Tab", "Home", "Enter"):
        page.keyboard.press(key)
    assert choices(page)["from"] == "2026-01-01T00:00:00Z"
    page.keyboard.press("0")
    assert "from" not in choices(page)


def test_a_rolling_series_shows_its_leads_and_one_issue_at_a_time(page, awkward):
    visit(page, awkward, search="rolling")
    expect(page.locator("#rows tr")).to_contain_text(re.compile("Red.*91.7%low at leads of 8.12h"))
    page.get_by_role("link", name="rolling").click()
    settled(page)
    expect(page.locator("#verdict")).to_contain_text(re.compile("Red.* at leads of 8.12h"))
    assert {round(share * 4.2 - 0.6) for share in painted(page, "leads", "red")} == {3}
    chart(page, "leads").press("End")
    expect(chart(page, "leads")).to_contain_text("Coverage66.7%")
    assert not painted(page, "band", "miss")
    page.get_by_label("Issued").select_option("over 8h ahead")
    assert choices(page)["lead"] == "8h-12h"
    page.reload()
    settled(page)
    assert painted(page, "band", "miss")
    page.set_viewport_size({"width": 320, "height": 700})
    expect(page.locator("html")).to_have_js_property("scrollWidth", 320)


def test_quantiles_are_a_fan_where_there_are_any(page, awkward):
    visit(page, awkward, series="fan")
    expect(page.locator("#key-fan")).to_have_text(re.compile("P5.P95"))
    expect(page.locator("#leads")).to_be_hidden()
    assert min(painted(page, "band", "middle")) == pytest.approx(0.5, abs=0.03)
    chart(page, "band").press("End")
    expect(chart(page, "band")).to_contain_text("P901.6P700.8P500")


def test_corrections_are_shown_both_ways_with_the_setting(page, awkward):
    visit(page, awkward, search="provisional")
    expect(page.locator("#rows tr")).to_contain_text(re.compile("Red.*25.0%100.0% as first reported"))
    visit(page, awkward, series="provisional")
    expect(page.locator("#figures")).to_contain_text("Coverage, target 90%25.0%100.0% as first reported")
    expect(page.locator("#findings")).to_contain_text("Set correction_wait_hours")


def test_a_gap_is_not_drawn_over(page, dashboard):
    visit(page, dashboard, series="gap")
    assert {round(share * 99) for share in painted(page, "band", "band")} == set(range(100)) - set(range(40, 60))


def test_a_spike_does_not_flatten_the_band_unless_asked(page, dashboard):
    visit(page, dashboard, series="spike")
    assert len(painted(page, "band", "band")) > 1000
    assert min(painted(page, "band", "miss")) == pytest.approx(0.5, abs=0.01)
    page.get_by_role("button", name="Full scale").click()
    settled(page)
    assert len(painted(page, "band", "band")) < 100
    assert min(painted(page, "band", "miss")) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("series", "interval", "width"),
    [
        ("one-sided", "up to 1.5", "Margin"),
        ("unbounded", "unbounded", "have no width"),
        ("warming", "warming, not judged", "Still warming, after 9 intervals"),
        ("constant", "5 to 5", "mean and range"),
        ("huge", "to 1e+100", "mean and range"),
        ("tiny", "0 to 5e-324", "mean and range"),
        ("wild", "3 Jan 2026, 01:00", "mean and range"),
    ],
)
def test_unusual_intervals_are_explained(page, dashboard, series, interval, width):
    visit(page, dashboard, series=series)
    chart(page, "band").press("End")
    expect(chart(page, "band")).to_contain_text(interval)
    expect(page.locator("#width")).to_contain_text(width)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"series": "<script>alert(1)</script>"}, "No such series"),
        ({"series": "healthy", "level": "0.3"}, "no intervals at this horizon and level"),
        ({"series": "healthy", "period": "constructor"}, "period must be one of"),
        ({"series": "healthy", "from": "yesterday"}, "from and to must be times"),
        ({"page": "-1"}, "page must be a whole number"),
    ],
)
def test_a_bad_link_says_what_is_wrong(page, dashboard, link, message):
    visit(page, dashboard, **link)
    expect(page.get_by_role("alert")).to_contain_text(message)
    page.get_by_role("link", name="eci-stream").click()
    expect(page.locator("#rows tr").first).to_be_visible()
    expect(page.get_by_role("alert")).to_be_hidden()


def test_a_narrow_window_needs_no_sideways_scrolling(page, dashboard):
    for link in ({}, {"series": MARKUP[-1]}, {"series": "horizons"}):
        page.set_viewport_size({"width": 1360, "height": 800})
        visit(page, dashboard, **link)
        page.set_viewport_size({"width": 320, "height": 700})
        expect(page.locator("html")).to_have_js_property("scrollWidth", 320)


def test_it_works_under_a_proxys_path(page, dashboard):
    def proxy(route):
        _, prefix, path = route.request.url.partition("/audit/")
        assert prefix, route.request.url
        route.fulfill(response=route.fetch(url=dashboard.url + path))

    page.route("**", proxy)
    page.goto(f"{dashboard.url}audit/")
    page.get_by_role("link", name="bad-noon").click()
    expect(figure(page, "Coverage")).to_have_text("75.0%")
    assert page.url.startswith(f"{dashboard.url}audit/?series=bad-noon")
    page.unroute_all(behavior="ignoreErrors")


def test_the_charts_follow_dark_mode(page, dashboard):
    visit(page, dashboard, series="healthy")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(14, 18, 24)")
    dashboard.wait_until(lambda: painted(page, "band", "miss"), 60)


def test_new_outcomes_arrive_without_disturbing_focus_or_zoom(page, database_url):
    with Filler(database_url) as filler, Dashboard(database_url) as dashboard:
        filler.put("outcomes", missing_every(10, 100, series="a") + missing_every(20, 100, series="b"))
        visit(page, dashboard)
        links = page.locator("#rows a")
        expect(links).to_have_text(["a", "b"])
        links.last.focus()
        filler.put("outcomes", missing_every(1, 50, first=100, series="b"))
        expect(links).to_have_text(["b", "a"])
        expect(links.first).to_be_focused()

        page.keyboard.press("Enter")
        settled(page)
        drag(page, "band", 0.2, 0.4)
        chart(page, "band").press("End")
        before = (page.url, page.locator("#band").inner_text())
        filler.put("outcomes", missing_every(1, 50, first=150, series="b"))
        expect(figure(page, "Intervals judged")).to_have_text("200")
        assert (page.url, page.locator("#band").inner_text()) == before
        expect(chart(page, "band")).to_be_focused()


def test_a_paused_page_asks_nothing(page, dashboard):
    page.clock.install()
    visit(page, dashboard)
    page.get_by_role("button", name="Pause").click()
    asked = []
    page.on("request", lambda sent: asked.append(sent.url))
    page.clock.run_for(70_000)
    assert not asked
    with page.expect_request("**/api/overview*"):
        page.get_by_role("button", name="Resume").click()


@pytest.mark.long
def test_each_state_of_the_database_is_explained_and_left_by_itself(page, stack, database_url):
    alert, rows = page.get_by_role("alert"), page.locator("#rows tr")
    with Dashboard(database_url) as dashboard:
        visit(page, dashboard)
        expect(alert).to_contain_text("No audit in this database")
        with Filler(database_url, app="staging") as filler:
            filler.put("outcomes", [outcome(0, 0.0)])
        expect(page.locator("#no-rows")).to_contain_text(re.compile("No outcomes yet.*other apps: staging"))
        expect(alert).to_be_hidden()
        with Filler(database_url) as filler:
            filler.put("outcomes", [outcome(0, 0.0, status="warming")])
        expect(rows).to_contain_text("Warming")
        with closed(stack.database_url, database_url):
            expect(alert).to_contain_text(re.compile("The database is not answering.*The figures below are from"))
            expect(rows).to_be_visible()
        expect(alert).to_be_hidden()
    expect(alert).to_contain_text("The dashboard is not answering")


def test_the_charts_are_drawn_in_a_zone_given_as_an_offset(page, sample_database):
    with Dashboard(as_role(sample_database), ECI_TZ="+09:00") as dashboard:
        visit(page, dashboard, series="bad-noon")
        expect(page.locator("#context")).to_contain_text("times in +09:00")
        assert {round(share * 24.4 - 0.7) for share in painted(page, "hours", "red")} == {0, *range(19, 24)}
        assert len(painted(page, "band", "band")) > 1000
