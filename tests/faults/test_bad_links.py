"""A network that holds a request back, loses one kind of request, or is slow."""

import pytest

from eci_stream.kafka.topics import ensure_topics
from tests.faults import injections
from tests.stream.running import forecast
from tests.support.topics import read_topic, send

pytestmark = pytest.mark.external


def test_requests_that_arrive_during_a_later_transaction_tear_nothing(own_servers, deploy):
    """KIP-890. The worker aborts by fencing, so InitProducerId is its abort."""
    deployment = deploy(own_servers.new_settings(), partitions=1)
    deployment.start(workers=0, only_stream=True, settle=False)
    with own_servers.relay(deployment.settings) as (relay, variables):
        for request in injections.LATE_REQUESTS:
            injections.deliver_late(deployment, relay, variables, request)
    deployment.add_worker("--only", "stream")
    deployment.verify()


@pytest.mark.long
def test_an_idle_worker_that_could_not_commit_is_not_ready(own_servers, deploy):
    deployment = deploy(own_servers.new_settings(), partitions=1)
    with own_servers.relay(deployment.settings) as (relay, variables):
        worker = deployment.add_worker("--only", "stream", REQUEST_SECONDS="2", **variables)
        deployment.wait_until(lambda: worker.get("/readyz")[0] == 200)
        relay.swallowed = "AddPartitionsToTxn"
        deployment.wait_until(lambda: "did not answer AddPartitionsToTxn" in worker.get("/readyz")[1])
        relay.swallowed = None
        deployment.wait_until(lambda: worker.get("/readyz")[0] == 200)


@pytest.mark.long
def test_a_backlog_gets_through_a_link_that_is_too_slow_for_a_full_fetch(own_servers, deploy):
    deployment = deploy(own_servers.new_settings(), partitions=1)
    settings, topics = deployment.settings, deployment.topics
    ensure_topics(settings)
    events = [forecast(number // 50, f"meter/{number % 50:0200}") for number in range(5000)]
    send(settings, topics.forecasts, [events[start : start + 100] for start in range(0, len(events), 100)])

    with own_servers.relay(settings, bytes_per_second=200_000) as (relay, variables):
        worker = deployment.add_worker("--only", "stream", REQUEST_SECONDS="3", COMMIT_SECONDS="10", **variables)
        deployment.wait_until(lambda: worker.metric("eci_intervals_total"))
        assert "so fetches now take at most" in worker.log
        relay.bytes_per_second = None
        deployment.wait_until(
            lambda: worker.metric("eci_series") == 50 and not worker.metric("eci_consumer_lag_records")
        )
        deployment.terminate(worker)
    published = [interval["id"] for interval in read_topic(settings, topics.intervals)]
    assert len(published) == len(set(published)) == len(events)
