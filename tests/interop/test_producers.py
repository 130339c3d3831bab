"""Events from other people's clients, each with its default partitioner, all join."""

import json
import random
import subprocess
from collections import defaultdict
from itertools import cycle, product
from pathlib import Path

import confluent_kafka
import kafka
import psycopg

from eci_stream.audit.migrate import migrate
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.jars import class_path
from eci_stream.local.java import find_java
from tests.faults.deployment import problems_of
from tests.faults.load import History
from tests.faults.verifier import describe, read
from tests.support.commands import Worker
from tests.support.topics import read_topic

CODECS = ("gzip", "snappy", "lz4", "zstd")
LINGER_MS = 1000  # a batch of one record would not be worth compressing


def with_kafka_python(brokers, batches, _):
    for codec, records in batches.items():
        with kafka.KafkaProducer(bootstrap_servers=brokers, compression_type=codec, linger_ms=LINGER_MS) as producer:
            sent = [producer.send(topic, value.encode(), key and key.encode()) for topic, key, value in records]
            producer.flush()
            assert all(delivery.succeeded() for delivery in sent)


def with_confluent_kafka(brokers, batches, _):
    errors = []
    for codec, records in batches.items():
        options = {"compression.type": codec, "linger.ms": LINGER_MS, "enable.idempotence": True}
        producer = confluent_kafka.Producer({"bootstrap.servers": brokers, **options})
        for topic, key, value in records:
            producer.produce(topic, value, key, on_delivery=lambda error, _: errors.append(error))
        assert producer.flush(120) == 0
    assert not any(errors)


def with_java(brokers, batches, directory):
    for codec, records in batches.items():
        lines = [f"{topic}\t{key or ''}\t{value}\n" for topic, key, value in records]
        (directory / codec).write_text("".join(lines), encoding="utf-8")
    program = Path(__file__).with_name("Produce.java")
    command = [find_java(), "-XX:TieredStopAtLevel=1", "-cp", class_path(), program, brokers, *batches]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=directory)
    assert result.returncode == 0, result.stderr[-3000:]


CLIENTS = (with_kafka_python, with_confluent_kafka, with_java)


def publish(settings, history, steps, choose, directory):
    """`choose` gives the (client, codec, keyed) of an event."""
    topics, records = settings.topics, {client: defaultdict(list) for client in CLIENTS}
    rounds = [(topics.labels, history.next_labels), (topics.forecasts, history.next_forecasts)] * steps
    for topic, next_events in [*rounds, (topics.labels, history.last_labels)]:
        for event in next_events():
            client, codec, keyed = choose(event)
            key = event["series"] if keyed else None
            records[client][codec].append((topic, key, json.dumps(event, ensure_ascii=False)))
    ensure_topics(settings)
    for client in CLIENTS:
        client(settings.brokers, records[client], directory)


def assert_joined(settings, history, directory, bounds):
    def is_done():
        with psycopg.connect(settings.require_database_url()) as database:
            counts = "SELECT (SELECT count(*) FROM eci.outcomes) + (SELECT count(*) FROM eci.rejected)"
            return database.execute(counts).fetchone()[0] >= len(history.forecasts)

    migrate(settings.require_database_url())
    with Worker(settings) as worker:
        worker.wait_until(is_done, 180)
    assert read_topic(settings, settings.topics.rejected) == []
    problems = problems_of(settings, history, directory, bounds=bounds)
    assert not problems, describe(problems)
    assert any(read(settings.brokers, settings.topics.rerouted))


def test_a_series_from_any_one_client_and_codec_equals_the_replay(settings, tmp_path):
    settings = settings.model_copy(update={"partitions": 4})
    history = History(series=24, seed=2)
    history.names[:12] = [f"Zürich/電力/{number}" for number in range(12)]  # Java's bytes are signed
    producers = dict(zip(history.names, cycle(product(CLIENTS, CODECS, [True]))))
    publish(settings, history, 100, lambda event: producers[event["series"]], tmp_path)
    assert_joined(settings, history, tmp_path, bounds=True)


def test_any_mix_of_clients_codecs_and_keys_joins(settings, tmp_path):
    """Each event takes its own way, so a series has no order left, and only its bounds may differ from the replay."""
    settings = settings.model_copy(update={"partitions": 4})
    history, dice = History(series=12, seed=3), random.Random(3)
    producers = list(product(CLIENTS, CODECS, [True, False]))
    publish(settings, history, 300, lambda _: dice.choice(producers), tmp_path)
    assert_joined(settings, history, tmp_path, bounds=False)
