"""The main job on an older broker, which creates topics on demand as a stock one does. `make chaos` runs it on 2.8."""

import json
import os
import time

import pytest
from kafka import KafkaProducer

from eci_stream.kafka.topics import ensure_topics
from tests.faults import injections
from tests.faults.servers import servers
from tests.stream.running import forecast, label

pytestmark = pytest.mark.external

VERSION = os.environ.get("ECI_TEST_OLDER_KAFKA", "3.6")


@pytest.fixture(scope="module")
def older(tmp_path_factory):
    with servers(tmp_path_factory.mktemp("older"), version=VERSION, auto_create_topics_enable="true") as running:
        yield running


def test_the_main_job_from_an_empty_cluster(older, deploy):
    deployment = deploy(older.new_settings().model_copy(update={"replication": None}))
    deployment.start()
    injections.restart_all(deployment)
    deployment.verify()


def test_a_deleted_topic_stays_deleted_and_its_successor_is_refused(older, deploy):
    deployment = deploy(older.new_settings(), partitions=1)
    worker, topic = deployment.add_worker("--only", "stream"), deployment.topics.labels
    deployment.wait_until(lambda: worker.get("/readyz")[0] == 200)
    deployment.admin.delete_topics([topic])[topic].result()
    deployment.wait_until(lambda: worker.get("/readyz")[0] == 503)
    time.sleep(1)
    assert topic not in deployment.admin.list_topics().topics
    deployment.forget(worker)
    ensure_topics(deployment.settings)
    assert deployment.wait_for_exit(worker) == 1
    assert f"{topic} was deleted and created again" in worker.log


def test_inputs_in_the_old_message_formats(older, deploy):
    """Kafka 2.8 stores and serves them so. Later ones ignore the setting."""
    deployment = deploy(older.new_settings(), partitions=1)
    settings, topics = deployment.settings, deployment.topics
    ensure_topics(settings)
    for topic, version, event in ((topics.forecasts, "0.10.2", forecast), (topics.labels, "0.9.0", label)):
        deployment.configure(topic, {"message.format.version": version})
        for place, codec in enumerate((None, "gzip", "snappy")):
            options = {"compression_type": codec, "enable_idempotence": False, "linger_ms": 50}
            with KafkaProducer(bootstrap_servers=settings.brokers, **options) as producer:
                for hour in range(10 * place, 10 * place + 10):
                    producer.send(topic, json.dumps(event(hour)).encode(), b"a")
    deployment.add_worker("--only", "stream")
    deployment.wait_until(lambda: deployment.count(topics.outcomes) == 30)
    assert deployment.count(topics.rejected) == 0
