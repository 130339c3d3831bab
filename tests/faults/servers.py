"""A Kafka cluster and a Postgres server that are there to be broken."""

import uuid
from contextlib import contextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

import psycopg

from eci_stream.local.kafka import Kafka
from eci_stream.local.postgres import Postgres
from eci_stream.settings import Settings

# Kafka's defaults, 9 s and 15 s, would only make the tests wait.
_IMPATIENT = {"broker.session.timeout.ms": 4000, "log.cleaner.backoff.ms": 500}


class Servers(NamedTuple):
    kafka: Kafka
    postgres: Postgres

    def new_settings(self):
        name = f"test_{uuid.uuid4().hex[:12]}"
        with psycopg.connect(self.postgres.url, autocommit=True) as server:
            server.execute(f"CREATE DATABASE {name}")
        url = urlsplit(self.postgres.url)._replace(path=f"/{name}").geturl()
        return Settings(app=name, brokers=self.kafka.brokers, database_url=url, replication=len(self.kafka.nodes))


@contextmanager
def servers(directory, brokers=1):
    kafka = Kafka(directory / "kafka", size=brokers, properties=_IMPATIENT)
    with Postgres(directory / "postgres") as postgres:
        kafka.start()
        try:
            yield Servers(kafka, postgres)
        finally:
            kafka.kill()
