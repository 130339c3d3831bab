"""What only a cluster shows: leaders that move, and brokers that are missing."""

import asyncio

import pytest
from aiokafka import TopicPartition
from confluent_kafka import Producer

from eci_stream.kafka.fetch import Cursor, Fetcher
from eci_stream.kafka.topics import admin_client, ensure_topics
from tests.faults import injections
from tests.faults.servers import servers
from tests.stream.running import forecast
from tests.support.topics import send

pytestmark = pytest.mark.external


@pytest.fixture(scope="module")
def three_brokers(tmp_path_factory):
    with servers(tmp_path_factory.mktemp("three"), brokers=3, default_replication_factor=1) as running:
        yield running


@pytest.fixture
def cluster(three_brokers):
    """Whatever a test left stopped is started for the next."""
    for node in three_brokers.kafka.nodes:
        if not node.is_running:
            node.start()
    return three_brokers


def test_the_first_answer_after_an_election_holds_all_that_was_acknowledged(cluster, deploy):
    """An old leader answers from a copy that lags. Inputs, restores and look-ups all rest on these two calls."""
    deployment = deploy(cluster.new_settings(), partitions=1)
    ensure_topics(deployment.settings)
    partition = TopicPartition(deployment.topics.changelog, 0)
    producer = Producer({"bootstrap.servers": cluster.kafka.brokers, "enable.idempotence": True, "log_level": 0})

    def append():
        producer.produce(partition.topic, b"value", b"key")
        assert producer.flush(60) == 0

    async def read():
        fetcher, cursor = Fetcher(deployment.settings), Cursor(partition, 0)
        await fetcher.start([partition.topic])
        try:
            for count in range(1, 13):
                if count % 3 == 0:
                    injections.move_leaders(deployment, partition.topic)
                append()
                if count % 2 == 0:
                    assert await fetcher.extent(partition) == (0, count)
                await fetcher.fetch([cursor])
                while not cursor.at_end:
                    await fetcher.fetch([cursor])
                assert len(cursor.records) == count
        finally:
            await fetcher.stop()

    injections.wait_for_replicas(deployment)
    asyncio.run(read())


def test_the_loss_of_one_broker_of_three(cluster, deploy):
    """aiokafka#905: the broker is lost in the middle of a transaction that it coordinates. It never comes back."""
    deployment = deploy(cluster.new_settings())
    deployment.start()
    injections.wait_for_replicas(deployment)
    injections.kill_coordinator_in_a_transaction(deployment, cluster.kafka, "before-commit")
    injections.keep_flowing(deployment, 1)
    deployment.verify()


def test_topics_made_while_a_broker_is_down_get_three_replicas(three_brokers, deploy):
    cluster = three_brokers
    if all(node.is_running for node in cluster.kafka.nodes):
        cluster.kafka.nodes[-1].kill()
    deployment = deploy(cluster.new_settings().model_copy(update={"replication": None}))
    deployment.wait_until(lambda: len(deployment.admin.list_topics(timeout=30).brokers) == 2)
    ensure_topics(deployment.settings)
    with admin_client(deployment.settings) as admin:
        topics = admin.describe_topics([*vars(deployment.topics).values()])
    assert {len(partition["replica_nodes"]) for topic in topics for partition in topic["partitions"]} == {3}


def test_too_few_replicas_make_even_an_idle_worker_not_ready(three_brokers, deploy):
    if all(node.is_running for node in three_brokers.kafka.nodes):
        three_brokers.kafka.nodes[-1].kill()
    deployment = deploy(three_brokers.new_settings(), partitions=1)
    worker, topic = deployment.add_worker("--only", "stream"), deployment.topics.intervals
    deployment.wait_until(lambda: worker.get("/readyz")[0] == 200)
    deployment.configure(topic, {"min.insync.replicas": 3})
    deployment.wait_until(lambda: "min.insync.replicas is 3" in worker.get("/readyz")[1])

    send(deployment.settings, deployment.topics.forecasts, [forecast(0)])
    deployment.wait_until(lambda: f"NOT_ENOUGH_REPLICAS to Produce for {topic}" in worker.get("/readyz")[1])
    deployment.configure(topic, {"min.insync.replicas": 2})
    deployment.wait_until(lambda: worker.get("/readyz")[0] == 200 and deployment.count(topic) == 1)
