"""From a producer's forecast to every way of looking it up, through a real worker that is killed on the way."""

import json
import warnings
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from eci_stream import FeedWarning, latest_intervals
from eci_stream.kafka.topics import ensure_topics
from tests.health.test_worker import feed, publish
from tests.stream.running import query
from tests.support.commands import Worker, eci
from tests.support.topics import read_topic
from tests.web.browsing import painted, visit
from tests.web.serving import Dashboard

NAME = "<img src=x onerror=alert(1)> &'%_+ é"
FLAGS = ("--level", 0.8, "--level", 0.9, "--quantile", 0.1, "--quantile", 0.9)


def test_each_way_gives_what_was_published_and_tells_when_the_feed_breaks(settings, page):
    def helper():
        return latest_intervals(NAME, database_url=url, app=settings.app)

    def route():
        status, _, text = dashboard.get(f"v1/intervals?{urlencode({'series': NAME})}")
        return json.loads(text) if status == 200 else {"intervals": None, "health": None}

    def is_current(hours, state):
        answer = route()
        is_level = answer["health"] and all(warning["reason"] != "stale" for warning in answer["warnings"])
        return is_level and (len(answer["intervals"]), answer["health"]["state"]) == (2 * hours, state)

    def published(hours):
        intervals = read_topic(settings, settings.topics.intervals)[-hours:]
        rows = [interval | band for interval in intervals for band in interval["intervals"]]
        return [{key: row[key] for key in row.keys() - {"v", "intervals", "labels_seen"}} for row in rows]

    url = settings.require_database_url()
    ensure_topics(settings)
    publish(settings, feed(NAME, range(-130, -10)))
    with Dashboard(url, "--app", settings.app) as dashboard:
        with Worker(settings, *FLAGS) as worker:
            worker.wait_until(lambda: is_current(0, "ok"), 180)
            publish(settings, (feed(NAME, range(-10, 1))[0], []))
            worker.wait_until(lambda: is_current(11, "ok"), 60)
            worker.kill()
        printed = json.loads(eci("get", NAME, "--json", settings=settings).stdout)
        with warnings.catch_warnings(action="ignore", category=FeedWarning):  # a slow machine makes it stale
            assert helper() == route()["intervals"] == printed["intervals"] == published(11)

        publish(settings, ([], feed(NAME, range(-10, -2), change=lambda *_: 0.0)[1]))
        with Worker(settings, *FLAGS) as worker:
            worker.wait_until(lambda: is_current(3, "broken"), 180)
            ((detail,),) = query(settings, "SELECT detail FROM eci.health")
            with pytest.warns(FeedWarning) as caught:
                assert helper() == published(3)
            assert [(one.message.reason, one.message.message) for one in caught] == [("broken", detail)]
            visit(page, dashboard)
            expect(page.locator("#rows .light")).to_have_text(["Broken"] * 2)
            expect(page.locator("#rows .health").first).to_contain_text(detail)
            page.get_by_role("link", name=NAME).first.click()
            expect(page.locator("#key-upcoming")).to_be_visible()
            assert painted(page, "band", "ahead") and page.locator("main img").count() == 0

            eci("series", "delete", NAME, "--yes", settings=settings)
            worker.wait_until(lambda: (route()["intervals"], route()["health"]) == ([], None), 60)
            assert query(settings, "SELECT series FROM eci.latest UNION SELECT series FROM eci.health") == []
