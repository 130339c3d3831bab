"""One app's topics and database: saving them to files, loading them again, and running a worker on them."""

import base64
import contextlib
import json
import lzma
import subprocess
import uuid
from dataclasses import dataclass
from pathlib import Path

import psycopg
from confluent_kafka import Producer
from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import ConfigResource, ConfigResourceType
from kafka.structs import OffsetAndMetadata

from eci_stream import Publisher
from eci_stream.settings import Settings
from tests.support.commands import Worker
from tests.support.services import delete_app, new_database
from tests.support.topics import read_records, read_topic

RELEASE = Path(__file__).with_name("0.1.0")
PARTITIONS = (0, 1)
_INPUTS = ("forecasts", "labels", "rerouted")
_AUDITED = ("outcomes", "journal", "rejected")
_ROLES = (*_INPUTS, *_AUDITED, "intervals", "changelog")
_GROUPS = {"": _INPUTS, ".audit": _AUDITED}  # by the end of the group's name


def read_json(name):
    raw = (RELEASE / name).read_bytes()
    return json.loads(lzma.decompress(raw) if name.endswith(".xz") else raw)


def write_json(name, value):
    if name.endswith(".xz"):
        (RELEASE / name).write_bytes(lzma.compress(json.dumps(value).encode(), preset=9))
    else:
        (RELEASE / name).write_text(json.dumps(value, indent=1) + "\n")


@contextlib.contextmanager
def empty_installation(stack):
    prefix = f"test-{uuid.uuid4().hex[:12]}"
    with new_database(stack.database_url) as url, KafkaAdminClient(bootstrap_servers=stack.brokers) as admin:
        try:
            yield Installation(stack.brokers, url, prefix, admin)
        finally:
            delete_app(stack.brokers, prefix)


@dataclass
class Installation:
    """The app's name is part of what Postgres stores, so only the topics and the group get a name for this run."""

    brokers: str
    database_url: str
    prefix: str
    admin: KafkaAdminClient

    def topic(self, role):
        return f"{self.prefix}.{role}"

    @property
    def connection(self):
        """For the helpers that read and write topics."""
        return Settings(brokers=self.brokers)

    @property
    def env(self):
        return {
            "ECI_CONFIG": str(RELEASE / "eci.toml"),
            "ECI_BROKERS": self.brokers,
            "ECI_DATABASE_URL": self.database_url,
            "ECI_CONSUMER_GROUP": self.prefix,
            **{f"ECI_{role.upper()}_TOPIC": self.topic(role) for role in (*_ROLES, "health")},
        }

    def worker(self, *args, **env):
        return Worker(None, *args, env=self.env | env)

    def publish(self, events):
        """In order. An event with no `observed_at` is a forecast."""
        with Publisher(brokers=self.brokers, app=self.prefix) as publisher:
            for event in events:
                (publisher.label if "observed_at" in event else publisher.forecast)(**event)

    def published(self):
        return {role: read_topic(self.connection, self.topic(role)) for role in ("intervals", "outcomes", "rejected")}

    def query(self, sql):
        with psycopg.connect(self.database_url) as connection:
            return connection.execute(sql).fetchall()

    def has_read_everything(self, audit=True):
        return all(self._is_at_the_end(group) for group in (_GROUPS if audit else [""]))

    def _is_at_the_end(self, group):
        committed = self._committed(group)
        partitions = [TopicPartition(self.topic(role), number) for role in _GROUPS[group] for number in PARTITIONS]
        ends = self.admin.list_partition_offsets(dict.fromkeys(partitions, -1))
        return all(ends[tp].offset == (committed[tp].offset if tp in committed else 0) for tp in partitions)

    def _committed(self, group):
        return self.admin.list_group_offsets(self.prefix + group)[self.prefix + group]

    def save(self, pg_dump):
        groups = {
            group: [[tp.topic.rpartition(".")[2], tp.partition, *at[:2]] for tp, at in self._committed(group).items()]
            for group in _GROUPS
        }
        write_json("kafka.json.xz", {"topics": {role: self._saved_topic(role) for role in _ROLES}, "groups": groups})
        command = [pg_dump, "--no-owner", "--rows-per-insert=1000", self.database_url]
        lines = subprocess.run(command, check=True, capture_output=True).stdout.splitlines(keepends=True)
        # Less psql's own commands, and a setting that servers before 17 lack.
        portable = b"".join(line for line in lines if not line.startswith((b"\\", b"SET transaction_timeout")))
        (RELEASE / "postgres.sql.xz").write_bytes(lzma.compress(portable, preset=9))

    def _saved_topic(self, role):
        name = self.topic(role)
        described = self.admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, name)])["topic"][name]
        records = read_records(self.connection, name)
        ends = self.admin.list_partition_offsets({TopicPartition(name, number): -1 for number in PARTITIONS})
        partitions = []
        for tp in sorted(ends):
            own = [record for record in records if record.partition == tp.partition]
            if role == "changelog":  # as the log cleaner leaves it; nothing stored refers to its offsets
                runs = [sorted({record.key: record for record in own}.values(), key=lambda record: record.offset)]
            else:
                runs = _runs(own)
                markers = 0 if role in ("forecasts", "labels") else len(runs)
                assert len(own) + markers == ends[tp].offset, f"A transaction on {tp} was aborted. Write again."
            partitions.append([[[_as_text(record.key), _as_text(record.value)] for record in run] for run in runs])
        return {"configs": {key: config["value"] for key, config in described.items()}, "partitions": partitions}

    def load(self):
        stored = read_json("kafka.json.xz")
        self._load_topics(stored["topics"])
        for group, offsets in stored["groups"].items():
            moved = {TopicPartition(self.topic(role), n): OffsetAndMetadata(*at, -1) for role, n, *at in offsets}
            self.admin.alter_group_offsets(self.prefix + group, moved)
        self._load_database()

    def _load_topics(self, topics):
        """Each run of records is one transaction again, so that with its marker it takes the offsets that it had."""
        shape = {"num_partitions": len(PARTITIONS), "replication_factor": 1}
        self.admin.create_topics({self.topic(role): shape | {"configs": topics[role]["configs"]} for role in topics})
        self.admin.wait_for_topics([self.topic(role) for role in topics], timeout_ms=60_000)
        options = {"bootstrap.servers": self.brokers, "enable.idempotence": True}
        plain, transactional = Producer(options), Producer(options | {"transactional.id": f"{self.prefix}-loader"})
        transactional.init_transactions(120)
        for producer in (plain, transactional):
            for role in topics:  # else each new topic waits for the next refresh of the metadata
                producer.list_topics(self.topic(role), timeout=60)
        for turn in range(max(len(runs) for topic in topics.values() for runs in topic["partitions"])):
            transactional.begin_transaction()
            for role, topic in topics.items():
                producer = plain if role in ("forecasts", "labels") else transactional
                for number, runs in enumerate(topic["partitions"]):
                    for key, value in runs[turn] if turn < len(runs) else ():
                        producer.produce(self.topic(role), _as_bytes(value), _as_bytes(key), partition=number)
            transactional.commit_transaction(120)
        assert plain.flush(120) == 0

    def _load_database(self):
        with psycopg.connect(self.database_url, autocommit=True) as connection:
            for role in ("eci_reader", "eci_auditor"):  # they belong to the server, so no dump holds them
                with contextlib.suppress(psycopg.errors.DuplicateObject, psycopg.errors.UniqueViolation):
                    connection.execute(f"CREATE ROLE {role} NOLOGIN")
            connection.execute(lzma.decompress((RELEASE / "postgres.sql.xz").read_bytes()))
            # The only edit: Kafka gives each new topic an id, by which the audit would tell it from the original.
            for topic in self.admin.describe_topics([self.topic(role) for role in _AUDITED]):
                connection.execute(
                    "UPDATE eci_private.positions SET topic = %s, topic_id = %s WHERE stream = %s",
                    (topic["name"], str(topic["topic_id"]), topic["name"].rpartition(".")[2]),
                )


def _runs(records):
    """Splits where a transaction's marker takes an offset."""
    runs = []
    for record in records:
        if not runs or record.offset != runs[-1][-1].offset + 1:
            runs.append([])
        runs[-1].append(record)
    return runs


def _as_text(raw):
    """Text stays text, which compresses better. Other bytes become a list of one base64 string."""
    try:
        return None if raw is None else raw.decode()
    except UnicodeDecodeError:
        return [base64.b64encode(raw).decode()]


def _as_bytes(stored):
    return base64.b64decode(stored[0]) if isinstance(stored, list) else stored
