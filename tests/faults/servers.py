"""A Kafka cluster and a Postgres server that are there to be broken."""

import uuid
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import psycopg

from eci_stream.local.jars import KAFKA_PINS
from eci_stream.local.kafka import Broker, Kafka
from eci_stream.local.ports import HOST, free_port, is_listening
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


class ZooKeeperKafka(Kafka):
    """One broker beside a ZooKeeper, which transactions need before Kafka 3."""

    def __init__(self, directory, *, properties, pins, size):
        super().__init__(directory, properties=properties, pins=pins, size=size)
        (node,) = self.nodes
        self._zookeeper = Broker(0, directory / "zookeeper", free_port(), node._java)
        self._zookeeper.properties = {"dataDir": "data", "admin.enableServer": "false"}
        self._zookeeper.properties |= {"clientPortAddress": HOST, "clientPort": self._zookeeper.port}
        for name in ("node.id", "process.roles", "controller.listener.names", "controller.quorum.voters"):
            del node.properties[name]
        node.properties |= {"listeners": f"PLAINTEXT://{node.address}", "zookeeper.connect": self._zookeeper.address}

    def start(self):
        zookeeper, (node,) = self._zookeeper, self.nodes
        zookeeper._child = zookeeper._run(
            "ZooKeeper", "org.apache.zookeeper.server.ZooKeeperServerMain", "server.properties"
        )
        zookeeper.process.wait_until(lambda: is_listening(zookeeper.port), 120)
        node._launch()
        node.process.wait_until(lambda: is_listening(node.port), 120)

    def kill(self):
        super().kill()
        self._zookeeper.kill()


@contextmanager
def servers(directory, brokers=1, version=None, **properties):
    """`version` names an older Kafka. A "_" in a broker property stands for a dot."""
    pins = Path(__file__).with_name(f"kafka-{version}-jars.txt") if version else KAFKA_PINS
    properties = _IMPATIENT | {name.replace("_", "."): value for name, value in properties.items()}
    kind = ZooKeeperKafka if version == "2.8" else Kafka
    kafka = kind(directory / "kafka", size=brokers, properties=properties, pins=pins)
    with Postgres(directory / "postgres") as postgres:
        try:
            kafka.start()
            yield Servers(kafka, postgres)
        finally:
            kafka.kill()
