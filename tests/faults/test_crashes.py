"""Workers die, hang, come and go while events flow."""

import pytest

from tests.faults import injections
from tests.faults.launcher import COMMIT_POINTS, TAKEOVER_POINTS
from tests.faults.verifier import read

STREAM = ("--only", "stream")


def doomed_worker(deployment):
    """Starts one worker, whose exit is expected."""
    deployment.start(only_stream=True)
    (worker,) = deployment.workers
    deployment.forget(worker)
    return worker


def aborted_intervals(deployment):
    topic = deployment.topics.intervals
    return deployment.count(topic, "read_uncommitted") - deployment.count(topic)


@pytest.mark.parametrize("role", ["leader", pytest.param("follower", marks=pytest.mark.long)])
def test_kill_9_before_inside_and_after_a_commit(deployment, role):
    """faust#177 and faust#606: outputs outside the transaction, or state ahead of its offsets, would show twice."""
    deployment.start(workers=2, only_stream=True)
    for point in COMMIT_POINTS:
        injections.kill_at(deployment, role, point, *STREAM)
    deployment.verify()
    assert aborted_intervals(deployment) > 0


@pytest.mark.long
def test_a_worker_that_dies_or_hangs_while_taking_over(deployment):
    """faust#596: events keep arriving during each recovery, and every offset is still committed."""
    deployment.start(only_stream=True)
    injections.kill_during_takeover(deployment, "restoring", *STREAM)
    for point in TAKEOVER_POINTS:
        injections.freeze_during_takeover(deployment, point, *STREAM)
    deployment.verify()


def test_a_worker_frozen_past_its_session_is_fenced_and_writes_nothing(deployment):
    deployment.start(workers=2, only_stream=True)
    injections.freeze_past_the_session(deployment, "leader", "before-commit")

    # This one wakes with records still to send. With no input meanwhile, any new record would be its own.
    zombie = injections.with_role(deployment, "follower")
    injections.freeze_until_replaced(deployment, zombie, "sending")
    with deployment.load.pause():
        deployment.drain()
        before = progress_and_outputs(deployment)
        injections.thaw(deployment, zombie)
        assert progress_and_outputs(deployment) == before
    assert "rejoining the group" in zombie.log
    deployment.verify()
    assert aborted_intervals(deployment) > 0


def progress_and_outputs(deployment):
    """Counted with aborted records, so a write that Kafka took and then rolled back would show too."""
    topics = deployment.topics
    counts = [deployment.count(topic, "read_uncommitted") for topic in (topics.intervals, topics.outcomes)]
    records = read(deployment.settings.brokers, topics.changelog, "read_uncommitted")
    return counts, sum(record.key() == b"progress" for record in records), deployment.committed()


@pytest.mark.long
def test_scaling_from_one_to_three_and_back(deployment):
    """faust#323: a graceful rebalance repeats nothing."""
    deployment.start()
    injections.scale_to(deployment, 3)
    assert [worker.metric("eci_partitions") for worker in deployment.workers] == [1, 1, 1]
    injections.scale_to(deployment, 1)
    deployment.verify()


def test_sigterm_inside_a_transaction_finishes_the_batch_and_exits_0(deployment):
    worker = doomed_worker(deployment)
    worker.set_trap("sending", "SIGTERM")
    assert deployment.wait_for_exit(worker) == 0 and worker.has_sprung
    assert aborted_intervals(deployment) == 0
    deployment.add_worker(*STREAM)
    deployment.verify()


def test_input_that_faust_drops_or_a_rebalance_overtakes_is_processed_once(deployment):
    deployment.start(only_stream=True)
    (worker,) = deployment.workers
    for point, action in (("delivering", "drop"), ("delivering", "rebalance"), ("committing", "rebalance")):
        readies = worker.log.count("Ready") + (action == "rebalance")
        worker.set_trap(point, action)
        deployment.wait_until(lambda readies=readies: worker.has_sprung and worker.log.count("Ready") >= readies)
        deployment.settle()
    deployment.verify()
    assert aborted_intervals(deployment) == 0
    assert worker.log.count("Restored partition") == deployment.settings.partitions  # no memory was thrown away


@pytest.mark.long
def test_the_faust_command_through_kill_9_sigterm_and_a_refusal(deployment):
    """Its audit writer is the only one, and it shares the group with `eci worker`."""
    first = deployment.launch(THROUGH_FAUST="1")
    deployment.wait_until(lambda: first.get("/readyz")[0] == 200)  # so it has made the topics
    deployment.load.start()
    deployment.catch_up()
    first.set_trap("before-commit", "SIGKILL")
    assert deployment.wait_for_exit(first) == -9

    second = deployment.add_worker(THROUGH_FAUST="1")
    deployment.settle()
    deployment.forget(second)
    second.set_trap("sending", "SIGTERM")
    assert deployment.wait_for_exit(second) == 0 and second.has_sprung

    deployment.add_worker(THROUGH_FAUST="1")
    deployment.add_worker(*STREAM)
    deployment.settle()
    deployment.verify()
    assert aborted_intervals(deployment) > 0

    deployment.set_offsets({(deployment.topics.forecasts, number): 0 for number in range(3)})
    refused = deployment.launch(THROUGH_FAUST="1")
    assert deployment.wait_for_exit(refused) == 1
    assert refused.log.splitlines()[-1].startswith("Error: Group") and "--resume-from state" in refused.log


def test_memory_is_rolled_back_after_an_abort_or_a_cancelled_request(deployment):
    """aiokafka can leak the cancellation of one of its own tasks, which an asyncio task group passes over."""
    deployment.start(only_stream=True)
    (worker,) = deployment.workers
    injections.abort_transaction(deployment)
    for point in ("sending", "restoring"):  # the second comes in the recovery from the first
        worker.set_trap(point, "cancel")
        deployment.wait_until(lambda: worker.has_sprung)
    deployment.settle()
    deployment.verify()
    assert aborted_intervals(deployment) > 0


def test_an_exception_in_the_agent_commits_nothing(deployment):
    """faust#315 and faust#527: the events of the batch must not count as done."""
    worker = doomed_worker(deployment)
    worker.set_trap("before-commit", "raise")
    assert deployment.wait_for_exit(worker) == 1
    assert "A planted bug" in worker.log
    deployment.add_worker(*STREAM)
    deployment.verify()


def test_a_send_that_the_broker_refuses_commits_nothing(deployment):
    worker = doomed_worker(deployment)
    deployment.configure(deployment.topics.intervals, {"max.message.bytes": 100})
    assert deployment.wait_for_exit(worker) == 1
    assert "Kafka refused the worker's transaction" in worker.log
    assert "Raise it to Kafka's default, 1048588" in injections.refusal(deployment)
    deployment.configure(deployment.topics.intervals, {"max.message.bytes": 1048588})
    deployment.add_worker(*STREAM)
    deployment.verify()
