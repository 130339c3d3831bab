"""Gives each test its own part of a Kafka and a Postgres, and clears it away afterwards."""

import contextlib
import uuid
from typing import NamedTuple
from urllib.parse import urlsplit


class Services(NamedTuple):
    brokers: str
    database_url: str


@contextlib.contextmanager
def new_database(server_url):
    """Yields the URL of an empty database on that server."""
    import psycopg

    name = f"test_{uuid.uuid4().hex[:12]}"
    with psycopg.connect(server_url, autocommit=True) as server:
        server.execute(f"CREATE DATABASE {name}")
    try:
        yield urlsplit(server_url)._replace(path=f"/{name}").geturl()
    finally:
        with psycopg.connect(server_url, autocommit=True) as server:
            server.execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")


def wait_for_the_group_coordinator(brokers):
    """A new broker sets it up on first use, and kafka-python's admin client does not wait for that."""
    from kafka import KafkaConsumer, TopicPartition

    consumer = KafkaConsumer(bootstrap_servers=brokers, group_id="first", enable_auto_commit=False)
    with contextlib.closing(consumer):
        consumer.committed(TopicPartition("none", 0), timeout_ms=120_000)


def delete_app(brokers, app):
    """Deletes the topics whose names start with `app`. Kafka drops their committed offsets with them."""
    from kafka import KafkaAdminClient

    with KafkaAdminClient(bootstrap_servers=brokers) as admin:
        if topics := [topic for topic in admin.list_topics() if topic.startswith(app)]:
            admin.delete_topics(topics, raise_errors=False)
