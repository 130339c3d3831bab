"""A Kafka cluster and a Postgres server that are there to be broken."""

import uuid
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import psycopg

from eci_stream.local.jars import KAFKA_PINS
from eci_stream.local.kafka import Broker, Kafka
from eci_stream.local.ports import HOST, free_port, is_listening
from eci_stream.local.postgres import Postgres
from eci_stream.settings import Settings
from tests.faults.relay import Relay

# Kafka's defaults, 9 s and 15 s, would only make the tests wait.
_IMPATIENT = {"broker.session.timeout.ms": 4000, "log.cleaner.backoff.ms": 500}


class Servers(NamedTuple):
    kafka: Kafka
    postgres: Postgres
    relayed: dict  # the port that each broker advertises on its second listener, and the one that it listens on

    @contextmanager
    def relay(self, settings, **link):
        """A relay before all the servers, and the variables with which a worker goes through it."""
        port, url = free_port(), urlsplit(settings.require_database_url())
        variables = {
            "ECI_BROKERS": ",".join(f"{HOST}:{advertised}" for advertised in self.relayed),
            "ECI_DATABASE_URL": url._replace(netloc=f"{url.netloc.rpartition(':')[0]}:{port}").geturl(),
        }
        with closing(Relay(self.relayed, {port: self.postgres.port})) as relay:
            vars(relay).update(link)
            yield relay, variables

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


def _add_relayed_listener(node):
    advertised, port = free_port(), free_port()
    node.properties["listeners"] += f",RELAYED://{HOST}:{port}"
    node.properties["advertised.listeners"] = f"PLAINTEXT://{node.address},RELAYED://{HOST}:{advertised}"
    node.properties["listener.security.protocol.map"] = "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,RELAYED:PLAINTEXT"
    return advertised, port


@contextmanager
def servers(directory, brokers=1, version=None, **properties):
    """`version` names an older Kafka. A "_" in a broker property stands for a dot."""
    pins = Path(__file__).with_name(f"kafka-{version}-jars.txt") if version else KAFKA_PINS
    properties = _IMPATIENT | {name.replace("_", "."): value for name, value in properties.items()}
    kind = ZooKeeperKafka if version == "2.8" else Kafka
    kafka = kind(directory / "kafka", size=brokers, properties=properties, pins=pins)
    relayed = {} if version else dict(map(_add_relayed_listener, kafka.nodes))
    with Postgres(directory / "postgres") as postgres:
        try:
            kafka.start()
            yield Servers(kafka, postgres, relayed)
        finally:
            kafka.kill()
