"""`eci audit --html`, read in a browser."""

import json
import re

import pytest

from eci_stream.calibration.spec import Calibration
from eci_stream.engine.policy import Policy
from tests.audit.filling import Filler, hourly_events, rejection
from tests.audit.reporting import run
from tests.audit.test_verify import accept_gap
from tests.web.conftest import browser  # noqa: F401
from tests.web.samples import MARKUP, awkward_outcomes, sample_outcomes

ODD = "</script></style><!--\x1b[2J\u202e"
A4_INSIDE_MARGINS = 695  # CSS pixels


@pytest.fixture
def opened(browser):  # noqa: F811
    """Opens a file. It may ask for nothing else, and raise no dialog or complaint."""
    faults = []
    with browser.new_context(viewport={"width": A4_INSIDE_MARGINS, "height": 1000}) as context:
        page = context.new_page()
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda entry: faults.append(entry.text))
        page.on("request", lambda sent: sent.is_navigation_request() or faults.append(sent.url))
        yield lambda path: page.goto(path.as_uri(), timeout=120_000) and page
    assert not faults


def rows(page, selector):
    cells = "rows => rows.map(row => [...row.children].map(cell => cell.textContent))"
    return page.locator(selector).evaluate_all(cells)


def table(page, section):
    titles, *lines = rows(page, f"#{section} > table tr")
    return [dict(zip(titles, line, strict=True)) for line in lines]


def test_a_period_s_report_has_the_figures_of_the_views_and_the_settings_of_its_time(database_url, tmp_path, opened):
    rule = ("b*", Calibration(method="ogd", levels=(0.9,)))
    with Filler(database_url, policy=Policy(default=Calibration(method="eci", levels=(0.8,)))) as filler:
        filler.apply(hourly_events(["a", "b"], 120))
        filler.publisher.engine.policy = Policy(default=Calibration(levels=(0.9,)), rules=(rule,))
        filler.apply(hourly_events(["a", "b"], 360, first=120))
        filler.put("rejected", [rejection(timestamp="2026-01-12T00:00:00Z"), rejection(offset=8)])
        accept_gap(filler)
        by_hour = filler.sql("""
            SELECT to_char(time, 'HH24') AS hour, avg(covered::int), count(*) FROM eci.outcomes
            WHERE time >= '2026-01-10Z' AND time < '2026-01-20Z' AND status = 'calibrated' GROUP BY 1 ORDER BY 1
        """)
    period, path = ("--since", "2026-01-10", "--until", "2026-01-20"), tmp_path / "report.html"
    assert "Verified: all 960 rows" in run(database_url, "audit", "--html", path, *period).stdout
    lines, page = json.loads(run(database_url, "audit", "--json", *period).stdout), opened(path)

    shown = [(row["series"], row["n"], row["coverage"], row["light"]) for row in table(page, "coverage-by-series")]
    assert shown == [(line["series"], str(line["n"]), f"{line['coverage']:.1%}", line["light"]) for line in lines]
    tested = [float(row["Kupiec p"]) for row in table(page, "tests")]
    assert tested == pytest.approx([line["kupiec_p"] for line in lines], abs=0.01)
    lead, *hours = rows(page, "#coverage-by-lead-and-hour .cells > div")
    assert (lead[0], lead[2]) == ("45m-1h", str(sum(line["n"] for line in lines)))
    assert hours == [[row["hour"], f"{row['avg']:.1%}", str(row["count"])] for row in by_hour]
    assert page.locator("#series-in-detail circle.miss").count() == sum(line["misses"] for line in lines)

    settings = dict(rows(page, "#settings-in-force dl > div"))
    assert (page.locator("#settings-in-force article").count(), settings["method"]) == (1, "eci-auto")
    ((glob, count, differences),) = rows(page, "#settings-in-force tbody tr")
    assert (glob, count) == ("b*", "1") and "method = ogd" in differences
    gap, rejected = rows(page, "#gaps tbody tr")
    assert "removed" in gap and rejected == ["bad_json", "1"]
    assert re.search(r"1\s+gap\s+Passed", page.locator(".tiles").inner_text())


def test_awkward_data_stays_text_fits_the_paper_and_a_failed_check_is_on_the_first_page(filler, tmp_path, opened):
    outcomes = sample_outcomes() + awkward_outcomes()
    filler.put("outcomes", [row | {"series": ODD} if row["series"] == "bad-noon" else row for row in outcomes])
    filler.sql("UPDATE eci_private.histories SET outcomes = outcomes - 1")
    path = tmp_path / "report.html"
    said = run(filler.url, "audit", "--html", path, exits=1).output
    assert "FAILED" in said and "\x1b" not in said
    page = opened(path)
    assert "FAILED" in page.locator(".tiles").inner_text()
    assert page.locator("script, img").evaluate_all("all => all.map(one => one.id)") == ["eci-seal"]
    assert {*MARKUP, ODD} <= json.loads(page.locator("#eci-seal").text_content())["histories"][0]["series"].keys()
    every_line = page.locator("#every-line").text_content()
    assert all(name in every_line for name in (*MARKUP[:4], "meter/119", "</script></style><!--\\x1b[2J\\u202e"))
    assert not re.search(r"\b(nan|inf)\b", path.read_text(encoding="utf-8"), re.IGNORECASE)
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= A4_INSIDE_MARGINS
    assert 5 < len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) < 20


def test_rows_whose_events_are_not_stored_are_not_reported_as_passed(filler, tmp_path):
    filler.apply(hourly_events(["a"], 5))
    filler.write(outcomes=filler.publisher.publish(hourly_events(["a"], 3, first=5))["outcomes"])
    run(filler.url, "audit", "--html", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "6 of 16 rows not checked" in page and "Passed" not in page


def test_a_report_that_cannot_be_made_says_why_and_leaves_the_last_one(filler, tmp_path):
    filler.apply(hourly_events(["a"], 5))
    path = tmp_path / "report.html"
    path.write_text("last year's")
    assert "no report was written" in run(filler.url, "audit", "--html", path, "--series", "b", exits=1).stderr
    assert "role eci_auditor" in run(filler.url, "audit", "--html", path, role="eci_reader", exits=1).stderr
    assert "Cannot write" in run(filler.url, "audit", "--html", tmp_path / "no" / "report.html", exits=2).stderr
    assert "one whole report" in run(filler.url, "audit", "--html", path, "--csv", exits=2).stderr
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "last year's")]
    assert "Nothing was judged" in run(filler.url, "audit", "--html", path, "--check", exits=1).stderr
    assert "No calibrated interval has a label" in path.read_text()
