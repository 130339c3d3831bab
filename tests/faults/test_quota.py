"""A backlog under a quota. `make chaos` runs it with the worker's real deadline, and a backlog to match."""

import os

import pytest

from eci_stream.kafka.topics import ensure_topics
from tests.faults.quotas import set_quota
from tests.stream.running import forecast
from tests.support.topics import read_topic, send

pytestmark = pytest.mark.external

COMMIT_SECONDS = int(os.environ.get("ECI_TEST_COMMIT_SECONDS", "10"))
EVENTS = COMMIT_SECONDS * 1000 // 2
# The first batch is one fetch, which makes about 4 MB of output. That must take well over the deadline.
BYTES_PER_SECOND = min(65_536, 2_000_000 // COMMIT_SECONDS)


@pytest.fixture
def limited(own_servers):
    set_quota(own_servers.kafka.brokers, BYTES_PER_SECOND)
    yield own_servers
    set_quota(own_servers.kafka.brokers, None)


@pytest.mark.long
def test_batches_shrink_until_they_commit_and_grow_again(limited, deploy):
    deployment = deploy(limited.new_settings(), partitions=1)
    settings, topics = deployment.settings, deployment.topics
    ensure_topics(settings)
    events = [forecast(number // 50, f"meter/{number % 50:0200}") for number in range(EVENTS)]
    send(settings, topics.forecasts, [events[start : start + 500] for start in range(0, EVENTS, 500)])

    worker = deployment.add_worker("--only", "stream", COMMIT_SECONDS=str(COMMIT_SECONDS))
    deployment.wait_until(lambda: worker.metric("eci_intervals_total"))
    assert "over its quota" in worker.log and "events failed after" in worker.log
    assert worker.metric("eci_throttled_seconds_total") > 0
    shrunk = worker.metric("eci_batch_limit_events")
    assert shrunk < EVENTS / 4

    set_quota(settings.brokers, None)
    deployment.wait_until(lambda: worker.metric("eci_intervals_total") == EVENTS)
    assert worker.metric("eci_batch_limit_events") > shrunk
    published = [interval["id"] for interval in read_topic(settings, topics.intervals)]
    assert len(published) == len(set(published)) == EVENTS
