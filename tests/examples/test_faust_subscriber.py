import json
import os
import re
import sys
from pathlib import Path

from confluent_kafka import Producer

from eci_stream.kafka.topics import admin_client, ensure_topics
from eci_stream.local.environment import environment_for
from eci_stream.local.process import Child
from tests.faults.verifier import read
from tests.stream.running import forecast, wait_for
from tests.support.commands import Worker
from tests.support.topics import read_records, send

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def test_a_user_s_faust_app_reads_committed_intervals_and_ignores_new_fields(settings, tmp_path):
    topic = settings.topics.intervals
    ensure_topics(settings)
    send(settings, settings.topics.forecasts, [forecast(0)])
    with Worker(settings, "--only", "stream") as worker:
        (real,) = wait_for(worker, settings, topic, 1)
    (record,) = read_records(settings, topic)

    bands = [{"level": 0.9, "lower": 1.5, "upper": 2.5, "added_later": True}]
    later = real | {"series": "later", "status": "calibrated", "intervals": bands, "added_later": {"a": [1]}}
    producer = Producer({"bootstrap.servers": settings.brokers, "transactional.id": f"{settings.app}-test"})
    producer.init_transactions(60)
    for event, end in (
        (real | {"series": "aborted"}, producer.abort_transaction),
        (later, producer.commit_transaction),
    ):
        producer.begin_transaction()
        producer.produce(topic, json.dumps(event), event["series"], partition=record.partition)
        producer.flush(60)
        end(60)
    assert [one.key() for one in read(settings.brokers, topic, "read_uncommitted")] == [b"a", b"aborted", b"later"]

    environment = environment_for(settings, tmp_path)
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(EXAMPLES), environment.get("PYTHONPATH")]))
    command = [sys.executable, "-m", "faust", "-A", "faust_subscriber", "worker", "--without-web"]
    subscriber = Child("the subscriber", command, tmp_path / "log", env=environment, cwd=tmp_path)
    try:
        subscriber.wait_until(lambda: "later at" in subscriber.log, 120)
        with admin_client(settings) as admin:
            group = f"{settings.app}-example-subscriber"
            subscriber.wait_until(lambda: admin.list_group_offsets(group)[group], 60)  # so a restart goes on from there
    finally:
        subscriber.kill()
        print(subscriber.log)
    assert re.findall(r"\] (\w+ at .*\S)", subscriber.log) == [
        "a at 2026-01-01 00:00: 100.0, warming, 90% between None and None",
        "later at 2026-01-01 00:00: 100.0, calibrated, 90% between 1.5 and 2.5",
    ]
