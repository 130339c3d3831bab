"""A verifier that never complains proves nothing, so it is shown each kind of damage."""

import ast
import json
from collections import Counter
from math import inf, nextafter
from pathlib import Path

import psycopg
from confluent_kafka import TopicPartition

from tests.faults import verifier
from tests.support.topics import send


def test_it_imports_nothing_that_the_worker_runs():
    tree = ast.parse(Path(verifier.__file__).read_text())
    modules = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    modules += [alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names]
    packages = {name.partition(".")[0] for name in modules}
    assert packages.isdisjoint({"eci_stream", "aiokafka", "faust", "kafka", "tests"})


def test_it_catches_a_loss_a_duplicate_and_a_changed_bit(deployment):
    settings, topics = deployment.settings, deployment.topics
    deployment.start()
    deployment.wait_until(lambda: len(deployment.load.invalid) >= 12)
    deployment.verify()

    for topic in (topics.intervals, topics.outcomes, topics.rejected):
        first, *_, last = (record for record in verifier.read(settings.brokers, topic) if record.partition() == 0)
        (deletion,) = deployment.admin.delete_records([TopicPartition(topic, 0, first.offset() + 1)]).values()
        deletion.result()
        send(settings, topic, [last.value()], key=last.key(), partition=0)
    *_, last = verifier.read(settings.brokers, topics.health)
    send(settings, topics.health, [last.value()], key=last.key(), partition=last.partition())
    made_up = json.loads(next(verifier.read(settings.brokers, topics.intervals)).value()) | {"series": "made up"}
    send(settings, topics.intervals, [made_up])

    with psycopg.connect(settings.require_database_url()) as database:
        table = "eci_private.outcomes"
        rows = database.execute(f"SELECT ctid, upper FROM {table} WHERE calibrated AND upper IS NOT NULL LIMIT 3")
        (lost, _), (doubled, _), (changed, upper) = rows
        database.execute(f"DELETE FROM {table} WHERE ctid = %s", [lost])
        database.execute(f"INSERT INTO {table} SELECT * FROM {table} WHERE ctid = %s", [doubled])
        database.execute(f"UPDATE {table} SET upper = %s WHERE ctid = %s", [nextafter(upper, inf), changed])

    places = ("intervals topic", "outcomes topic", "rejected topic", "eci.outcomes")
    planted = [(place, kind) for place in places for kind in ("lost", "doubled")]
    planted += [("intervals topic", "unexpected"), ("eci.outcomes", "different"), ("health topic", "doubled")]
    assert Counter((problem.place, problem.kind) for problem in deployment.problems()) == Counter(planted)
