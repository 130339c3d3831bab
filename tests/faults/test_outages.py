"""Kafka or Postgres goes away while events flow, and the probes say so."""

import json

import pytest

from eci_stream.kafka.topics import ensure_topics
from tests.faults import injections

pytestmark = pytest.mark.external


def wait_for_complaint(deployment, worker, words):
    """Not ready, and for the right reason."""
    deployment.wait_until(lambda: (answer := worker.get("/readyz"))[0] == 503 and words in answer[1])


@pytest.mark.long
def test_it_waits_for_kafka_and_postgres_at_start_up(own_servers, deploy):
    deployment = deploy(own_servers.new_settings())
    (broker,), postgres = own_servers.kafka.nodes, own_servers.postgres
    broker.stop()
    postgres.stop()

    worker = deployment.add_worker("--log-format", "json")
    wait_for_complaint(deployment, worker, "waiting for Kafka")
    deployment.wait_until(lambda: f"Waiting for Kafka: Kafka at {broker.address} does not answer" in worker.log)
    assert worker.get("/healthz")[0] == 200
    impatient = deployment.add_worker()
    wait_for_complaint(deployment, impatient, "waiting for Kafka")
    deployment.terminate(impatient)

    broker.start()
    wait_for_complaint(deployment, worker, f"Postgres at 127.0.0.1:{postgres.port}")
    assert f"waiting for Postgres at 127.0.0.1:{postgres.port}" in worker.log
    deployment.load.start()
    deployment.settle()

    postgres.start()
    injections.wait_for_audit(deployment)
    deployment.verify()
    for line in worker.log.splitlines():
        assert json.loads(line).keys() >= {"time", "level", "logger", "message"}


@pytest.mark.long
def test_a_broker_restart_and_a_broker_crash(own_servers, deploy):
    deployment = deploy(own_servers.new_settings())
    (broker,) = own_servers.kafka.nodes
    deployment.start()
    (worker,) = deployment.workers

    broker.stop()
    wait_for_complaint(deployment, worker, "the stream is waiting")
    assert worker.get("/healthz")[0] == 200
    assert worker.metric("eci_ready") == 0
    broker.start()
    deployment.settle()
    injections.wait_for_audit(deployment)

    injections.kill_coordinator_in_a_transaction(deployment, own_servers.kafka, "sending")
    broker.start()
    deployment.settle()
    deployment.verify()


def test_intervals_flow_while_postgres_is_down_and_the_audit_catches_up(own_servers, deploy):
    """`make chaos` keeps it down for a whole minute."""
    deployment = deploy(own_servers.new_settings())
    deployment.start()
    (worker,) = deployment.workers
    injections.wait_for_audit(deployment)

    own_servers.postgres.kill()
    wait_for_complaint(deployment, worker, "Postgres")
    published, lag = worker.metric("eci_intervals_total"), worker.metric("eci_audit_lag_records")
    injections.keep_flowing(deployment, 2)
    deployment.wait_until(lambda: worker.metric("eci_audit_lag_records") > lag)
    assert worker.metric("eci_intervals_total") > published
    assert worker.metric("eci_audit_connected") == 0
    assert worker.get("/healthz")[0] == 200

    own_servers.postgres.start()
    injections.wait_for_audit(deployment)
    deployment.verify()


def test_the_probes_during_a_recovery_and_a_stall(deployment):
    ensure_topics(deployment.settings)
    deployment.load.start()
    worker = deployment.add_worker("--only", "stream", STALL_SECONDS="8")
    worker.set_trap("restoring", "hang")
    deployment.wait_until(lambda: worker.has_sprung)
    assert worker.get("/readyz") == (503, "the stream is waiting for its state to be restored\n")
    assert worker.get("/healthz")[0] == 200

    worker.set_trap("after-commit", "hang")
    deployment.wait_until(lambda: worker.has_sprung)
    deployment.wait_until(lambda: worker.get("/healthz")[0] == 503)
    assert "stalled" in worker.get("/healthz")[1]
    assert worker.get("/readyz")[0] == 503

    worker.release()
    deployment.wait_until(lambda: worker.get("/healthz")[0] == worker.get("/readyz")[0] == 200)
    deployment.catch_up()
