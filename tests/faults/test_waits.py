"""A worker that cannot go on says what Kafka answered. It waits if that can pass, and exits if it cannot."""

import pytest

from eci_stream.kafka.topics import ensure_topics
from tests.faults.injections import refusal
from tests.faults.servers import servers

pytestmark = pytest.mark.external


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    """One broker with Kafka's own defaults, which suppose three."""
    defaults = {"transaction_state_log_replication_factor": 3, "group_min_session_timeout_ms": 6000}
    with servers(tmp_path_factory.mktemp("stock"), **defaults) as running:
        yield running


def test_a_missing_transaction_coordinator_is_named(stock, deploy):
    deployment = deploy(stock.new_settings())
    worker = deployment.add_worker("--only", "stream", ECI_SESSION_TIMEOUT_SECONDS="6")
    deployment.wait_until(lambda: "transaction.state.log.replication.factor" in worker.log)
    status, reason = worker.get("/readyz")
    assert status == 503 and "COORDINATOR_NOT_AVAILABLE" in reason
    assert worker.get("/healthz")[0] == 200
    deployment.terminate(worker)


def test_a_session_timeout_that_the_broker_forbids(stock, deploy):
    message = refusal(deploy(stock.new_settings()))
    assert "INVALID_SESSION_TIMEOUT" in message and "session_timeout_seconds" in message


def test_a_clock_that_is_two_hours_ahead(deployment):
    ensure_topics(deployment.settings)
    worker = deployment.launch("--only", "stream", CLOCK_AHEAD_SECONDS="7200")
    assert deployment.wait_for_exit(worker) == 1
    assert "INVALID_TIMESTAMP" in worker.log and "clock" in worker.log
    assert "rejoining" not in worker.log


def test_a_missing_output_topic_makes_an_idle_worker_not_ready(deployment):
    worker, topic = deployment.add_worker("--only", "stream"), deployment.topics.intervals
    deployment.wait_until(lambda: worker.get("/readyz")[0] == 200)
    deployment.admin.delete_topics([topic])[topic].result()
    deployment.wait_until(lambda: f"topic {topic} does not exist" in worker.get("/readyz")[1])
    ensure_topics(deployment.settings)
    deployment.wait_until(lambda: worker.get("/readyz")[0] == 200)


def test_a_first_start_says_that_it_compiles(deployment, tmp_path):
    worker = deployment.add_worker("--only", "stream", NUMBA_CACHE_DIR=str(tmp_path / "nothing-compiled"))
    deployment.wait_until(lambda: "Waiting for its methods to be compiled" in worker.log)
    assert "compiled" in worker.get("/readyz")[1] and worker.get("/healthz")[0] == 200
