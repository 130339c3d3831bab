"""A backlog under a quota. `make chaos` runs it with the worker's real deadline, and a backlog to match."""

import asyncio
import os

import pytest
from aiokafka.client import AIOKafkaClient
from kafka.protocol.admin import AlterClientQuotasRequest, AlterClientQuotasResponse

from eci_stream.kafka.topics import ensure_topics
from eci_stream.kafka.wire import Exchange
from tests.stream.running import forecast
from tests.support.topics import read_topic, send

pytestmark = pytest.mark.external

COMMIT_SECONDS = int(os.environ.get("ECI_TEST_COMMIT_SECONDS", "10"))
EVENTS = COMMIT_SECONDS * 1000 // 2


def set_quota(brokers, bytes_per_second):
    """On the worker's client id. None lifts it."""
    entry = AlterClientQuotasRequest.EntryData
    change = entry.OpData(key="producer_byte_rate", value=bytes_per_second or 0, remove=bytes_per_second is None)
    worker = entry.EntityData(entity_type="client-id", entity_name="eci-worker")
    request = AlterClientQuotasRequest(entries=[entry(entity=[worker], ops=[change])])

    async def alter():
        client = AIOKafkaClient(bootstrap_servers=brokers)
        await client.bootstrap()
        try:
            return await client.send(client.get_random_node(), Exchange(request, AlterClientQuotasResponse, 0, 1))
        finally:
            await client.close()

    assert [answer.error_code for answer in asyncio.run(alter()).entries] == [0]


@pytest.fixture
def limited(own_servers):
    set_quota(own_servers.kafka.brokers, 65_536)
    yield own_servers
    set_quota(own_servers.kafka.brokers, None)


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
