"""`eci.health` and `eci.latest` beside the audit writer, on real Kafka and Postgres."""

import pytest
from kafka import KafkaAdminClient, TopicPartition

from eci_stream.audit.migrate import migrate
from eci_stream.kafka.topics import ensure_topics
from tests.audit.filling import HOUR, START, outcome, sql
from tests.audit.presenting import change
from tests.audit.writing import Upstream, writing
from tests.support.commands import Worker
from tests.support.topics import read_topic, send
from tests.support.waiting import wait_until


@pytest.fixture
def url(settings):
    ensure_topics(settings)
    migrate(settings.require_database_url())
    return settings.require_database_url()


def delete_topic(settings, topic):
    with KafkaAdminClient(bootstrap_servers=settings.brokers) as admin:
        admin.delete_topics([topic])
        wait_until(lambda: topic not in admin.list_topics())


def test_health_has_each_series_last_state_and_its_trouble_stops_nothing_else(settings, url, caplog):
    def states():
        return {row["series"]: row["state"] for row in sql(url, "SELECT * FROM eci.health")}

    topic, twin = settings.topics.health, change("meter1", "unjoined", detail="Its twin differs only in case.")
    odd = [b"{", None, change("a\0", "ok"), change("x", "ok") | {"since": "0001-01-01T00:00:00+01:00"}]
    send(settings, topic, odd, key="odd")
    send(settings, topic, [change("a", "warming"), change("gone", "ok"), change("Meter 1", "unjoined")])
    with writing(settings) as status:
        wait_until(lambda: len(states()) == 3)
        send(settings, topic, [change("a", "broken", "warming", "'\0"), change("gone", None), twin])
        wait_until(lambda: states() == {"a": "broken", "Meter 1": "unjoined", "meter1": "unjoined"})
        details = {row["series"]: row["detail"] for row in sql(url, "SELECT * FROM eci.health")}
        assert (details["a"], details["meter1"]) == ("'\\0", twin["detail"])
        assert details["Meter 1"].startswith('Why. The series "meter1" differs only in case or spacing')
        wait_until(lambda: len(sql(url, "SELECT * FROM eci.freshness WHERE as_of > now() - interval '30 s'")) == 2)

        delete_topic(settings, topic)
        upstream = Upstream(settings)
        upstream.publish(1)
        upstream.assert_stored_once()
        ensure_topics(settings)
        send(settings, topic, [change("a", "ok", "broken")])
        wait_until(lambda: states()["a"] == "ok")
        assert status.waiting_for is None
    assert "eci.health is not being updated" in caplog.text


def test_latest_is_what_the_worker_has_waiting_however_late_the_database_comes(settings, url):
    def forecasts(hours, issue, names="abcd"):
        times = {"issued_at": START + issue}
        return [{"series": n, "time": START + h * HOUR, "value": 100 + issue, **times} for n in names for h in hours]

    def labels(hours):
        return [{"series": n, "time": START + h * HOUR, "value": 100 + h % 7} for n in "abcd" for h in hours]

    def published_and_waiting():
        ended = {outcome.get("id") for outcome in read_topic(settings, topics.outcomes)}
        newest = {(i["series"], i["time"]): i for i in intervals if i["id"] not in ended}
        return sorted((i["id"], *band.values(), i["quantiles"]) for i in newest.values() for band in i["intervals"])

    def latest():
        rows = sql(url, "SELECT id, level, lower, upper, quantiles FROM eci.latest")
        return sorted(tuple(row.values()) for row in rows)

    topics, flags = settings.topics, ("--level", 0.8, "--level", 0.9, "--quantile", 0.5)
    send(settings, topics.forecasts, forecasts(range(1, 41), 0) + forecasts(range(38, 43), 1))
    send(settings, topics.labels, labels(range(1, 36)))
    with Worker(settings, "--only", "stream", *flags) as worker:
        worker.wait_until(lambda: len(read_topic(settings, topics.outcomes)) == 4 * 35, 120)
        intervals = read_topic(settings, topics.intervals)
        with KafkaAdminClient(bootstrap_servers=settings.brokers) as admin:  # as retention would
            admin.delete_records({TopicPartition(topics.intervals, partition): -1 for partition in (0, 1)})
        with writing(settings):
            wait_until(lambda: len(latest()) == 4 * 7 * 2)
            assert latest() == published_and_waiting()

        send(settings, topics.labels, labels([36, 38]))
        send(settings, topics.forecasts, forecasts([38, 42, 43], 2))
        worker.wait_until(lambda: len(read_topic(settings, topics.outcomes)) == 4 * 39, 60)
        odd = [
            b"{",
            *(outcome(0, 0.0) | bad for bad in ({"id": "z"}, {"time": "now"}, {"series": "\0"}, {"intervals": []})),
        ]
        intervals += wait_until(lambda: (new := read_topic(settings, topics.intervals))[11:] and new)
        send(settings, topics.intervals, odd, key="a")
        with writing(settings):
            wait_until(lambda: len(latest()) == 4 * 6 * 2)
            assert latest() == published_and_waiting()
            assert sql(url, "SELECT count(*) FROM eci_private.unmatched") == [{"count": 0}]

            worker.stop()
            delete_topic(settings, topics.changelog)  # so no outcome will ever come
            ensure_topics(settings)
            wait_until(lambda: latest() == [])
