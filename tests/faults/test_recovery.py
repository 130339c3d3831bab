"""Logs that are not dense: compacted, with aborted records, or with transaction markers at their end."""

from eci_stream.kafka.topics import ensure_topics
from tests.faults import injections
from tests.support.topics import send

STREAM = ("--only", "stream")


def test_recovery_from_a_compacted_changelog(own_servers, deploy):
    """faust#176. The log also holds an aborted transaction, whose state the cleaner must not bring to light."""
    deployment = deploy(own_servers.new_settings())
    deployment.start(only_stream=True)
    deployment.configure(deployment.topics.changelog, injections.EAGER_COMPACTION | {"delete.retention.ms": 1000})
    injections.abort_transaction(deployment)
    for _ in range(2):  # a later pass removes tombstones and empties transaction markers
        injections.wait_for_compaction(deployment)
    injections.restart_all(deployment, *STREAM)
    deployment.verify()


def test_input_from_a_transactional_producer_that_aborts(deployment):
    """Each aborted record has the series and time of a real one, and another value."""
    deployment.load.transactional = True
    deployment.start(only_stream=True)
    injections.kill_at(deployment, "leader", "after-commit", *STREAM)
    deployment.verify()
    topic = deployment.topics.labels
    assert deployment.count(topic, "read_uncommitted") > 1.5 * deployment.count(topic)


def test_an_idle_worker_restores_all_of_its_state(deployment):
    """faust#47: the changelog ends in a transaction marker, and no later record comes to move recovery on.

    Stock Faust also skips recovery while it knows no last stable offset, and starts with an empty table.
    """
    deployment.start(only_stream=True)
    deployment.load.stop()
    deployment.drain()

    def held():
        (worker,) = deployment.workers
        return worker.metric("eci_series"), worker.metric("eci_waiting_events")

    before = held()
    injections.restart_all(deployment, *STREAM)
    assert held() == before
    assert before[0] == len(deployment.load.history.names) and before[1] > 0
    deployment.verify()


def test_a_backlog_is_merged_by_time_across_a_crash(settings, deploy):
    """Stock Faust reads one topic ahead of the other, and drops fetched records when it pauses a partition.

    Here each topic is several fetches long, and the crash comes with most of them fetched and not yet processed.
    """
    deployment = deploy(settings, partitions=1, series=300)
    ensure_topics(deployment.settings)
    deployment.load.send_steps(50)
    worker = deployment.launch(*STREAM, ECI_BATCH_EVENTS="1000")
    worker.set_trap("after-commit", "SIGKILL")
    deployment.wait_for_exit(worker)
    assert 0 < deployment.count(deployment.topics.intervals) <= 1000
    deployment.add_worker(ECI_BATCH_EVENTS="1000")
    deployment.verify()


def test_a_partition_that_comes_back_is_restored_afresh(deployment):
    """The first owner must not go on from what it remembers. Stock Faust does, for a standby that it has dropped."""
    deployment.start(only_stream=True)
    visitor = deployment.add_worker(*STREAM)
    deployment.settle()
    deployment.wait_until(lambda: visitor.metric("eci_intervals_total"))
    deployment.terminate(visitor)
    deployment.settle()
    deployment.verify()


def test_offsets_are_committed_with_the_transaction_and_not_before(deployment):
    """aiokafka#1004: on Kafka 4, the offsets that a transaction carries must show, and only once it commits."""
    settings, topic = deployment.settings, deployment.topics.forecasts
    ensure_topics(settings)
    worker = deployment.add_worker(*STREAM)
    worker.set_trap("before-commit", "hang")
    send(settings, topic, [{"series": "load", "time": "2026-01-01T00:00:00Z", "value": 1}])

    def read_so_far():
        return sum(offset for (name, _), offset in deployment.committed().items() if name == topic)

    deployment.wait_until(lambda: worker.has_sprung and deployment.committed())
    assert read_so_far() == 0
    worker.release()
    deployment.wait_until(lambda: read_so_far() == 1)
