"""State that cannot be trusted stops the worker, and the way on that it names works."""

import json

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from eci_stream.settings import Settings
from tests.faults import injections
from tests.faults.deployment import problems_of
from tests.faults.injections import refusal
from tests.faults.verifier import read
from tests.support.commands import eci
from tests.support.services import new_database
from tests.support.topics import send

STREAM = ("--only", "stream")


@pytest.fixture
def stopped(deployment):
    """A deployment that has done all of its input, with no worker and the load at rest."""
    deployment.start(only_stream=True)
    deployment.load.stop()
    deployment.drain()
    deployment.terminate(*deployment.workers)
    return deployment


def resume_once(deployment, source):
    """The flag is needed for one start only."""
    injections.scale_to(deployment, 1, *STREAM, "--resume-from", source)
    deployment.drain()
    injections.restart_all(deployment, *STREAM)


def lost_intervals(deployment):
    """Checks that nothing was doubled or made up."""
    deployment.finish()
    problems = deployment.problems(bounds=False)
    assert {problem.kind for problem in problems if problem.place != "eci.coverage"} <= {"lost"}
    return [problem.key for problem in problems if problem.place == "intervals topic"]


def test_reset_offsets_resumed_from_the_state(deployment):
    deployment.start(only_stream=True)
    injections.reset_offsets_and_resume(deployment, *STREAM)
    deployment.verify()


@pytest.mark.long
def test_expired_offsets_resumed_from_the_state(stopped):
    group = stopped.settings.group
    stopped.admin.delete_consumer_groups([group])[group].result()
    stopped.load.send_steps(3)
    assert "the offsets were reset or have expired" in refusal(stopped)
    resume_once(stopped, "state")
    stopped.verify()


@pytest.mark.long
def test_offsets_moved_forward_skip_just_those_events(stopped):
    before = stopped.count(stopped.topics.forecasts)
    stopped.load.send_steps(2)
    skipped = stopped.count(stopped.topics.forecasts) - before
    stopped.set_offsets(stopped.end_offsets(stopped.topics.forecasts))
    stopped.load.send_steps(5)
    assert "--resume-from offsets" in refusal(stopped)
    resume_once(stopped, "offsets")
    assert len(lost_intervals(stopped)) == skipped


def test_events_that_retention_deleted_unread(stopped):
    topic = stopped.topics.forecasts
    before = stopped.count(topic)
    stopped.load.send_steps(2)
    deleted = stopped.count(topic) - before
    places = [TopicPartition(*place, end) for place, end in stopped.end_offsets(topic).items()]
    for deletion in stopped.admin.delete_records(places).values():
        deletion.result()
    stopped.load.send_steps(5)
    message = refusal(stopped)
    assert "retention deleted events" in message and "--resume-from offsets" in message
    resume_once(stopped, "offsets")
    assert len(lost_intervals(stopped)) == deleted


def test_a_lost_changelog(stopped):
    topic = stopped.topics.changelog
    stopped.admin.delete_topics([topic])[topic].result()
    stopped.wait_until(lambda: topic not in stopped.admin.list_topics().topics)
    stopped.load.send_steps(5)
    for flags in ((), ("--resume-from", "state")):
        message = refusal(stopped, *flags)
        assert "its state is lost" in message and "--resume-from offsets" in message
    resume_once(stopped, "offsets")
    assert lost_intervals(stopped) == []
    eci("verify", settings=stopped.settings)


def test_state_from_a_newer_release_is_refused_and_left_intact(stopped):
    topic = stopped.topics.changelog
    stored = {r.key(): r.value() for r in read(stopped.settings.brokers, topic) if r.partition() == 0}
    snapshot = next(key for key, value in stored.items() if key.startswith(b"series/0/") and value)
    newer = {key: json.dumps(json.loads(stored[key]) | {"v": 99}).encode() for key in (b"progress", b"checkpoint")}
    newer[snapshot] = stored[snapshot][:12] + bytes([99]) + stored[snapshot][13:]  # the version follows a header
    for key, value in newer.items():
        send(stopped.settings, topic, [value], key=key, partition=0)
        message = refusal(stopped)
        assert "from a newer release" in message and "Upgrade eci-stream" in message
        send(stopped.settings, topic, [stored[key]], key=key, partition=0)
    stopped.load.send_steps(5)
    stopped.add_worker(*STREAM)
    stopped.verify()


@pytest.mark.long
def test_added_partitions(deployment, deploy, tmp_path):
    def grow(*topics):
        for growth in deployment.admin.create_partitions([NewPartitions(topic, 4) for topic in topics]).values():
            growth.result()

    deployment.start(only_stream=True)
    deployment.load.finish()
    (worker,) = deployment.workers
    first = deployment.topics.rerouted
    others = set(vars(deployment.topics).values()) - {first}
    deployment.forget(worker)
    grow(first)
    assert deployment.wait_for_exit(worker) == 1
    assert "has 4 partitions, but the state was built for 3" in worker.log
    assert "must all have the same number of partitions" in refusal(deployment)

    grow(*others)
    assert "ECI_PARTITIONS is 3" in refusal(deployment)
    deployment.settings = deployment.settings.model_copy(update={"partitions": None})
    message = refusal(deployment)
    assert "the state was built for 3" in message and "`eci repartition 4`" in message
    deployment.terminate(*deployment.audit_writers)

    # The old app's rows stay in its database, so the new one gets its own.
    history = deployment.load.history
    history.write(tmp_path / "history.csv")
    with new_database(deployment.settings.require_database_url()) as url:
        settings = Settings(app=f"{deployment.settings.app}-2", brokers=deployment.settings.brokers, database_url=url)
        successor = deploy(settings, partitions=4)
        successor.add_worker()
        eci("feed", tmp_path / "history.csv", settings=successor.settings)
        successor.wait_until(lambda: successor.stored() >= len(history.forecasts))
        successor.terminate(*successor.workers)
        assert problems_of(successor.settings, history, tmp_path) == []


def test_a_faust_transport_url_is_refused():
    """Faust's confluent:// transport has no transactions, so there must be no way to choose it."""
    result = eci("worker", *STREAM, "--brokers", "confluent://127.0.0.1:9092", check=False)
    assert result.returncode == 2
    assert "host:port" in result.stderr
