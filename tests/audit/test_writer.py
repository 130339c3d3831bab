"""The writer on real Kafka and Postgres."""

import asyncio
import logging
import socket
import threading
from contextlib import contextmanager

import psycopg
import pytest
from kafka import KafkaAdminClient, TopicPartition
from pydantic import SecretStr

from eci_stream.audit.migrate import migrate
from eci_stream.audit.status import AuditStatus
from eci_stream.audit.writer import AuditWriter
from eci_stream.engine.events import FORECAST
from eci_stream.errors import EciError
from eci_stream.kafka.membership import Membership
from eci_stream.kafka.topics import ensure_topics
from tests.audit.filling import hourly_events, outcome, rejection, sql
from tests.audit.writing import Upstream, count, writing
from tests.support.commands import Worker, eci
from tests.support.topics import send
from tests.support.waiting import wait_until

BLOCKED = "SELECT pid FROM pg_locks WHERE NOT granted AND relation = 'eci_private.totals'::regclass"


@pytest.fixture
def url(settings):
    ensure_topics(settings)
    migrate(settings.require_database_url())
    return settings.require_database_url()


def test_committed_records_are_stored_once_across_a_restart_and_verify(settings, url):
    worker = Upstream(settings)
    worker.publish(2, aborts=True)
    send(settings, settings.topics.rejected, [rejection(original="a\0b")], key="k")
    send(settings, settings.topics.outcomes, [b"\xff\0", None], key="k")
    with writing(settings):
        worker.assert_stored_once()
    worker.publish(2, aborts=True)
    with writing(settings) as status:
        worker.assert_stored_once()
        wait_until(lambda: status.connected and status.lag == 0 and count(url, "rejected") == 3)
        assert status.waiting_for is None and status.written >= 200
    assert "Verified: all 800 rows" in eci("verify", settings=settings).stdout


@pytest.mark.parametrize("groups", [(None, None), ("one", "other")], ids=["sharing", "racing"])
def test_two_writers_store_each_record_once(settings, url, groups):
    worker = Upstream(settings)
    first, second = (group and f"{settings.app}-{group}" for group in groups)
    with writing(settings, first) as one:
        worker.publish(3)
        with writing(settings, second) as other:
            worker.publish(3)
            wait_until(lambda: one.connected and other.connected)
            worker.publish(10)
            worker.assert_stored_once()
            wait_until(lambda: one.written + other.written == 16 * 102)
        worker.publish(2)
        worker.assert_stored_once()


def test_a_writer_killed_in_mid_batch_leaves_nothing_behind(settings, url):
    worker = Upstream(settings)
    worker.publish(4)
    with psycopg.connect(url) as blocker:
        # The roll-up comes after the rows and the offsets, so the writer stops with those written and uncommitted.
        blocker.execute("LOCK eci_private.totals")
        with Worker(settings, "--only", "audit") as process:
            process.wait_until(lambda: sql(url, BLOCKED), 60)
            process.kill()
    assert sql(url, "SELECT pg_relation_size('eci_private.outcomes') > 0 AS copied") == [{"copied": True}]
    assert count(url) == 0
    with writing(settings, f"{settings.app}-next"):
        worker.assert_stored_once()


def test_it_reconnects_when_postgres_drops_it(settings, url):
    worker = Upstream(settings)
    with writing(settings):
        worker.publish(1)
        worker.assert_stored_once()
        others = "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'eci'"
        assert sql(url, f"SELECT pg_terminate_backend(pid) {others}")
        worker.publish(1)
        worker.assert_stored_once()


@contextmanager
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def test_it_says_what_it_is_waiting_for_and_keeps_the_password(settings, caplog):
    caplog.set_level(logging.INFO)
    with closed_port() as port:
        with writing(settings.model_copy(update={"brokers": f"127.0.0.1:{port}"})) as status:
            assert wait_until(lambda: status.waiting_for).startswith(f"Kafka at 127.0.0.1:{port}")
        with writing(settings) as status:
            assert wait_until(lambda: status.waiting_for).startswith(f"topic {settings.app}.")
            ensure_topics(settings)
            wait_until(lambda: status.connected)
        absent = SecretStr(f"postgresql://eci:hunter2@127.0.0.1:{port}/eci?sslmode=require")
        with writing(settings.model_copy(update={"database_url": absent})) as status:
            assert wait_until(lambda: status.waiting_for).startswith(f"Postgres at 127.0.0.1:{port}")
            assert not status.connected
    assert "waiting for Postgres" in caplog.text
    assert "hunter2" not in caplog.text


def test_it_stops_while_postgres_hangs(settings, url):
    Upstream(settings).publish(1)
    with psycopg.connect(url) as blocker:
        blocker.execute("LOCK eci_private.totals")
        with writing(settings) as status:
            wait_until(lambda: sql(url, BLOCKED))
            assert status.lag > 0


def test_records_that_kafka_removed_are_refused_until_the_gap_is_accepted(settings, url):
    worker = Upstream(settings)
    worker.publish(1)
    with writing(settings) as status:
        worker.assert_stored_once()
        wait_until(lambda: status.connected and status.lag == 0)
    worker.publish(1)
    with KafkaAdminClient(bootstrap_servers=settings.brokers) as admin:
        admin.delete_records({TopicPartition(settings.topics.outcomes, 0): 61})
    with pytest.raises(EciError, match=r"partition 0: Kafka removed offsets 51 to 60 .*--accept-gaps"):
        AuditWriter(settings, AuditStatus()).run(threading.Event(), wait_out_refusals=False)

    with writing(settings) as status:
        assert "--accept-gaps" in wait_until(lambda: status.waiting_for)
        assert count(url) == 200
        assert "removed offsets 51 to 60" in eci("audit", "--accept-gaps", settings=settings).stdout
        wait_until(lambda: count(url) == 380 and status.lag == 0)
    assert sql(url, "SELECT reason, partition, stopped_at_offset, resumed_at_offset FROM eci.gaps") == [
        {"reason": "removed", "partition": 0, "stopped_at_offset": 51, "resumed_at_offset": 61}
    ]
    result = eci("verify", settings=settings, check=False)
    assert result.returncode == 1
    assert "Partition 0: the 40 outcomes after a gap cannot be recomputed" in result.stdout


def test_a_partition_emptied_after_it_was_stored_is_no_gap(settings, url):
    worker = Upstream(settings)
    worker.publish(1)
    with writing(settings) as status:
        worker.assert_stored_once()
        wait_until(lambda: status.connected and status.lag == 0)
    with KafkaAdminClient(bootstrap_servers=settings.brokers) as admin:
        admin.delete_records({TopicPartition(settings.topics.outcomes, 0): -1})
    worker.publish(1)
    with writing(settings):
        worker.assert_stored_once()


def test_a_recreated_topic_is_refused_even_when_it_is_longer(settings, url):
    topic = settings.topics.outcomes
    send(settings, topic, [outcome(0, 0.0)], partition=0)
    with writing(settings):
        wait_until(lambda: count(url) == 1)
    with KafkaAdminClient(bootstrap_servers=settings.brokers) as admin:
        admin.delete_topics([topic])
        wait_until(lambda: topic not in admin.list_topics())
    ensure_topics(settings)
    send(settings, topic, [outcome(1, 0.0), outcome(2, 0.0)], partition=0)
    with writing(settings) as status:
        assert "not the topic that the audit has been storing" in wait_until(lambda: status.waiting_for)
        eci("audit", "--accept-gaps", settings=settings)
        wait_until(lambda: count(url) == 3)


def test_retention_runs_in_the_writer(settings, url):
    worker = Upstream(settings)
    worker.publish(2)
    with writing(settings) as status:
        worker.assert_stored_once()
        wait_until(lambda: status.connected and status.lag == 0)
    sql(url, "UPDATE eci_private.journal SET stored_at = now() - interval '8 days' WHERE number = 1")
    with writing(settings.model_copy(update={"retention_days": 7})):
        wait_until(lambda: count(url) == 200)
    assert "Verified: all 200 rows" in eci("verify", settings=settings).stdout


def test_what_the_real_worker_writes_verifies(settings, url):
    def events(hours):
        for event in hours:
            at, kind, series, time, value = event.known_at, event.kind, event.series, event.time, event.value
            stamp = "issued_at" if kind == FORECAST else "observed_at"
            yield kind, {"series": series, "time": time, "value": value, stamp: at}

    for half, method in enumerate(["eci-auto", "eci"]):
        made = list(events(hourly_events(["a", "b", "c", "d"], 150, first=150 * half)))
        send(settings, settings.topics.forecasts, [event for kind, event in made if kind == FORECAST])
        labels = [event for kind, event in made if kind != FORECAST]
        send(settings, settings.topics.labels, [*labels, labels[-1] | {"value": 1}, labels[0] | {"value": 1}, b"{"])
        with Worker(settings, "--method", method) as worker:
            expected = (600 * (half + 1), 2 * (half + 1), half + 1)
            worker.wait_until(
                lambda e=expected: (count(url), count(url, "revisions"), count(url, "rejected")) == e, 120
            )
            worker.wait_until(lambda: "Not checked" not in eci("verify", settings=settings).stdout, 120)
    assert "Verified: all 1,204 rows" in eci("verify", settings=settings).stdout


def test_a_cancellation_that_escapes_the_kafka_client_does_not_end_the_writer(settings, url, monkeypatch):
    async def leak_once(membership, topics):
        monkeypatch.undo()
        raise asyncio.CancelledError

    monkeypatch.setattr(Membership, "join", leak_once)
    worker = Upstream(settings)
    worker.publish(1)
    with writing(settings):
        worker.assert_stored_once()
