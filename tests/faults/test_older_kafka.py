"""The main job on an older broker, which creates topics on demand as a stock one does. `make chaos` runs it on 2.8."""

import os
import time

import pytest

from eci_stream.kafka.topics import ensure_topics
from tests.faults import injections
from tests.faults.servers import servers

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
