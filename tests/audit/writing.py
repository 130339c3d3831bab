"""Runs the audit writer in a thread, and gives it something to store."""

import threading
from contextlib import contextmanager

from kafka import KafkaProducer

from eci_stream.audit.status import AuditStatus
from eci_stream.audit.writer import AuditWriter
from tests.audit.filling import Publisher, hourly_events, sql
from tests.support.waiting import wait_until


@contextmanager
def writing(settings, group=None):
    status, stop = AuditStatus(), threading.Event()
    if group:
        settings = type("Apart", (type(settings),), {"audit_group": property(lambda _: group)})(**dict(settings))
    thread = threading.Thread(target=AuditWriter(settings, status).run, args=(stop,), daemon=True)
    thread.start()
    try:
        yield status
    finally:
        stop.set()
        thread.join(30)
        assert not thread.is_alive()


class Upstream:
    """Publishes as the worker does, in transactions, with two series on each of two partitions."""

    def __init__(self, settings):
        self.settings = settings
        self.publishers = [Publisher(), Publisher()]
        self.hours = 0

    def publish(self, batches, hours=25, aborts=False):
        with KafkaProducer(bootstrap_servers=self.settings.brokers, transactional_id=self.settings.app) as producer:
            producer.init_transactions()
            for _ in range(batches):
                records = [
                    (getattr(self.settings.topics, stream), value, key, partition)
                    for partition, publisher in enumerate(self.publishers)
                    for stream, pairs in publisher.publish(
                        hourly_events([f"a{partition}", f"b{partition}"], hours, self.hours, seed=self.hours)
                    ).items()
                    for key, value in pairs
                ]
                self.hours += hours
                for end in [producer.abort_transaction] * aborts + [producer.commit_transaction]:
                    producer.begin_transaction()
                    for topic, value, key, partition in records:
                        producer.send(topic, value=value, key=key, partition=partition)
                    producer.flush()
                    end()

    def assert_stored_once(self):
        url = self.settings.require_database_url()
        expected = sorted(
            (o["id"], band["level"], band["lower"], band["upper"], o["actual"], band["covered"])
            for publisher in self.publishers
            for o in publisher.outcomes
            for band in o["intervals"]
        )
        wait_until(lambda: count(url) >= len(expected))
        stored = sql(url, "SELECT id, level, lower, upper, actual, covered FROM eci.outcomes")
        assert sorted(tuple(row.values()) for row in stored) == expected
        assert sql(url, "SELECT sum(n + warming) AS n FROM eci.coverage") == [{"n": len(expected)}]


def count(url, view="outcomes"):
    return sql(url, f"SELECT count(*) FROM eci.{view}")[0]["count"]
