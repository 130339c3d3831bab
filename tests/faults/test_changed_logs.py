"""A topic that is no longer the log that was read is refused, and the way on that the refusal names skips nothing."""

import json

import pytest
from confluent_kafka.admin import NewTopic

from eci_stream.kafka.topics import ensure_topics
from tests.audit.filling import outcome, sql
from tests.audit.writing import count, writing
from tests.faults.injections import refusal
from tests.faults.verifier import read
from tests.stream.running import forecast
from tests.support.commands import eci
from tests.support.topics import send
from tests.support.waiting import wait_until

pytestmark = pytest.mark.external

STREAM = ("--only", "stream")


def publish(deployment, hours):
    send(deployment.settings, deployment.topics.forecasts, map(forecast, hours))


def process(deployment, hours, *flags):
    """Returns a running worker, once there is exactly one interval for each of those hours."""
    worker = deployment.workers[0] if deployment.workers else deployment.add_worker(*STREAM, *flags)
    ends = deployment.end_offsets(deployment.topics.forecasts)
    deployment.wait_until(lambda: worker.get("/readyz")[0] == 200 and ends.items() <= deployment.committed().items())
    deployment.wait_until(lambda: deployment.count(deployment.topics.intervals) >= 1)
    intervals = [json.loads(r.value()) for r in read(deployment.settings.brokers, deployment.topics.intervals)]
    assert len({interval["time"] for interval in intervals}) == len(intervals) == len(hours)
    return worker


def started(deploy, settings):
    deployment = deploy(settings, partitions=1)
    ensure_topics(deployment.settings)
    publish(deployment, range(100))
    return deployment, process(deployment, range(100))


def recreate(deployment, topic, **config):
    deployment.admin.delete_topics([topic])[topic].result()
    deployment.wait_until(lambda: topic not in deployment.admin.list_topics().topics)
    deployment.admin.create_topics([NewTopic(topic, 1, config=config)])[topic].result()


def test_a_topic_recreated_under_a_running_worker_and_then_at_its_start(settings, deploy):
    deployment, worker = started(deploy, settings)
    deployment.forget(worker)
    with worker.frozen():  # so that it never sees the topic missing, or shorter than its position
        recreate(deployment, deployment.topics.forecasts)
        publish(deployment, range(100, 250))
    assert deployment.wait_for_exit(worker) == 1
    for message in (worker.log, refusal(deployment)):
        assert f"{deployment.topics.forecasts} was deleted and created again" in message
        assert "--resume-from state" in message
    deployment.terminate(process(deployment, range(250), "--resume-from", "state"))
    publish(deployment, [250])
    process(deployment, range(251))


def test_a_topic_recreated_after_a_release_that_stored_no_ids(settings, deploy):
    deployment, worker = started(deploy, settings)
    deployment.terminate(worker)
    changelog = deployment.topics.changelog
    stored = json.loads({r.key(): r.value() for r in read(settings.brokers, changelog)}[b"progress"])
    released = {name: stored[name] for name in ("partitions", "positions", "sequence", "has_checkpoint")}
    send(settings, changelog, [released | {"v": 1}], key=b"progress", partition=0)
    recreate(deployment, deployment.topics.forecasts)
    publish(deployment, range(100, 250))
    assert "was deleted and created again" in refusal(deployment)
    process(deployment, range(250), "--resume-from", "state")


def test_a_changelog_recreated_under_a_running_worker(settings, deploy):
    deployment, worker = started(deploy, settings)
    deployment.forget(worker)
    with worker.frozen():
        recreate(deployment, deployment.topics.changelog, **{"cleanup.policy": "compact"})
        publish(deployment, [100])
    assert deployment.wait_for_exit(worker) == 1
    assert "its state is lost" in worker.log
    assert deployment.count(deployment.topics.intervals) == 100


def test_a_log_that_lost_its_end_and_grew_past_the_position(own_servers, deploy):
    """As after a power cut, or an unclean election."""
    deployment, worker = started(deploy, own_servers.new_settings())
    (broker,) = own_servers.kafka.nodes
    (segment,) = (broker.directory / "data" / f"{deployment.topics.forecasts}-0").glob("*.log")
    flushed = segment.read_bytes()
    publish(deployment, range(100, 120))
    process(deployment, range(120))
    deployment.forget(worker)
    with worker.frozen():
        broker.kill()
        segment.write_bytes(flushed)
        broker.start()
        publish(deployment, range(120, 170))
    assert deployment.wait_for_exit(worker) == 1
    for message in (worker.log, refusal(deployment)):
        assert "was truncated to offset 100" in message and "--resume-from state" in message
    process(deployment, range(170), "--resume-from", "state")


def test_the_audit_is_not_skipped_into_a_log_that_lost_its_end_and_grew(own_servers):
    settings = own_servers.new_settings().model_copy(update={"partitions": 1})
    url, topic = settings.require_database_url(), settings.topics.outcomes
    (broker,) = own_servers.kafka.nodes
    ensure_topics(settings)
    send(settings, topic, [outcome(hour, 0.0) for hour in range(10)])
    (segment,) = (broker.directory / "data" / f"{topic}-0").glob("*.log")
    flushed = segment.read_bytes()
    send(settings, topic, [outcome(hour, 0.0) for hour in range(10, 15)])
    with writing(settings) as status:
        wait_until(lambda: status.written == 15)
    broker.kill()
    segment.write_bytes(flushed)
    broker.start()
    send(settings, topic, [outcome(hour, 0.0) for hour in range(15, 35)])
    with writing(settings) as status:
        wait_until(lambda: "cut back to offset 10 after the audit stored it to 15" in (status.waiting_for or ""))
        eci("audit", "--accept-gaps", settings=settings)
        wait_until(lambda: count(url) == 35)
    gaps = sql(url, "SELECT reason, stopped_at_offset, resumed_at_offset FROM eci.gaps")
    assert gaps == [{"reason": "truncated", "stopped_at_offset": 15, "resumed_at_offset": 10}]


@pytest.mark.long
def test_a_changelog_that_lost_its_end(own_servers, deploy):
    deployment, worker = started(deploy, own_servers.new_settings())
    (broker,) = own_servers.kafka.nodes
    deployment.terminate(worker)
    (segment,) = (broker.directory / "data" / f"{deployment.topics.changelog}-0").glob("*.log")
    flushed = segment.read_bytes()
    publish(deployment, range(100, 120))
    deployment.terminate(process(deployment, range(120)))
    broker.kill()
    segment.write_bytes(flushed)
    broker.start()
    assert "has lost its latest records" in refusal(deployment)
    process(deployment, range(120), "--resume-from", "offsets")
