"""The faults. Each strikes a settled deployment under load, checks what must hold meanwhile, and mends it."""

import signal
import time
from contextlib import suppress

import psycopg
from confluent_kafka import KafkaException, Producer
from kafka import KafkaAdminClient, TopicPartition

from tests.faults import verifier
from tests.stream.their_topics import grow

_BLOCKED_WRITERS = """
    SELECT application_name FROM pg_stat_activity
    WHERE datname = current_database() AND wait_event = 'relation' AND backend_xid IS NOT NULL
"""
LATE_REQUESTS = ("EndTxn", "InitProducerId", "TxnOffsetCommit", "AddPartitionsToTxn", "Produce")
EAGER_COMPACTION = {"segment.ms": 1000, "min.cleanable.dirty.ratio": 0.01, "delete.retention.ms": 30_000}


def with_role(deployment, role):
    """A worker that has partitions, and that the broker made the group's leader or a follower."""

    def find():
        if [worker.role for worker in deployment.workers].count("leader") == 1:
            return next((w for w in deployment.workers if w.role == role and w.metric("eci_partitions")), None)
        return None

    return deployment.wait_until(find)


def kill_at(deployment, role, point, *replacement):
    victim = with_role(deployment, role)
    deployment.forget(victim)
    victim.set_trap(point, "SIGKILL")
    assert deployment.wait_for_exit(victim) == -signal.SIGKILL and victim.has_sprung, victim.log
    deployment.add_worker(*replacement)
    deployment.settle()


def kill_during_takeover(deployment, point, *replacement):
    """A worker dies as it takes its partitions. Their last owners may already be fenced."""
    victim = deployment.launch(*replacement)
    victim.set_trap(point, "SIGKILL")
    assert deployment.wait_for_exit(victim) == -signal.SIGKILL and victim.has_sprung, victim.log
    deployment.settle()


def gather(deployment):
    """The labels gain partitions, and a worker dies before it has handed its part of the input over."""
    victim, topic = with_role(deployment, "follower"), deployment.topics.labels
    deployment.forget(victim)
    victim.set_trap("restoring", "SIGKILL")
    with deployment.load.pause():  # until the workers know: order is not promised before that
        grow(deployment.settings, topic, deployment.settings.partitions + 3)
        assert deployment.wait_for_exit(victim) == -signal.SIGKILL and victim.has_sprung, victim.log
        deployment.load.find_partitions(topic)
    deployment.add_worker()
    deployment.wait_until(lambda: any("gathers the inputs" in worker.log for worker in deployment.workers))


def freeze(deployment, victim, point):
    victim.set_trap(point, "SIGSTOP")
    deployment.wait_until(lambda: victim.has_sprung and victim.is_frozen)


def freeze_until_replaced(deployment, victim, point):
    """Returns once the others have taken the frozen worker's partitions and caught up."""
    freeze(deployment, victim, point)
    deployment.forget(victim)
    deployment.settle()


def thaw(deployment, victim):
    victim.thaw()
    deployment.workers.append(victim)
    deployment.settle()


def freeze_past_the_session(deployment, role, point):
    victim = with_role(deployment, role)
    freeze_until_replaced(deployment, victim, point)
    thaw(deployment, victim)


def freeze_during_takeover(deployment, point, *arguments):
    """It wakes believing that it owns partitions, and may fence their real owners."""
    victim = deployment.add_worker(*arguments)
    freeze_until_replaced(deployment, victim, point)
    thaw(deployment, victim)
    deployment.terminate(victim)
    deployment.settle()


def scale_to(deployment, size, *arguments):
    while len(deployment.workers) < size:
        deployment.add_worker(*arguments)
    deployment.terminate(*deployment.workers[: len(deployment.workers) - size])
    deployment.settle()


def abort_transaction(deployment):
    """Kafka aborts the open transactions of a worker that stays in the group, with its memory ahead of the log."""
    victim = with_role(deployment, "leader")
    freeze(deployment, victim, "before-commit")
    for number in range(deployment.settings.partitions):
        options = {"bootstrap.servers": deployment.settings.brokers, "log_level": 0}
        Producer(options | {"transactional.id": f"{deployment.settings.group}-{number}"}).init_transactions(120)
    victim.thaw()
    deployment.settle()


def deliver_late(deployment, relay, variables, request):
    """A new worker's request is held back until half of a later transaction is written. Then that worker dies."""
    victim = deployment.add_worker("--only", "stream", **variables)
    if request != "InitProducerId":  # which is sent only in a takeover
        deployment.settle()
    for _ in range(deployment.settings.partitions // len(deployment.workers)):
        relay.hold_next(request)
    deployment.wait_until(lambda: relay.held)
    deployment.settle()
    freeze(deployment, victim, "sending")
    assert relay.deliver_held()
    deployment.forget(victim)
    victim.kill()


def send_aborted_input(deployment, rounds=4):
    load = deployment.load
    target = load.aborted + rounds * len(load.history.names)
    with load.pause():
        load.transactional = True
    deployment.wait_until(lambda: load.ends() and load.aborted >= target)
    with load.pause():
        load.transactional = False
    deployment.catch_up()


def kill_coordinator_in_a_transaction(deployment, kafka, point):
    """Kills the broker that coordinates an open transaction, and returns it."""
    victim = with_role(deployment, "leader")
    freeze(deployment, victim, point)
    with KafkaAdminClient(bootstrap_servers=deployment.settings.brokers) as admin:
        ids = [f"{deployment.settings.group}-{number}" for number in range(deployment.settings.partitions)]
        open_ones = [found for found in admin.describe_transactions(ids).values() if found.topic_partitions]
    node = kafka.nodes[min(open_ones, key=lambda found: found.transaction_start_time_ms).coordinator_id - 1]
    node.kill()
    victim.thaw()
    return node


def wait_for_replicas(deployment):
    """Waits until every broker has caught up, so that losing another one loses no majority."""

    def in_sync():
        with suppress(KafkaException):
            topics = deployment.admin.list_topics(timeout=5).topics.values()
            return all(len(p.isrs) == len(p.replicas) for topic in topics for p in topic.partitions.values())

    deployment.wait_until(in_sync)


def move_leaders(deployment, *topics):
    """A preferred election that hands each partition to its next replica. The old leader stays up, as a follower."""

    def partitions():
        described = admin.describe_topics(list(topics))
        return {TopicPartition(t["name"], p["partition_index"]): p for t in described for p in t["partitions"]}

    with KafkaAdminClient(bootstrap_servers=deployment.settings.brokers) as admin:
        orders = {}
        for place, partition in partitions().items():
            replicas = partition["replica_nodes"]
            after = replicas.index(partition["leader_id"]) + 1
            orders[place] = replicas[after:] + replicas[:after]
        admin.alter_partition_reassignments(orders)
        deployment.wait_until(lambda: all(p["replica_nodes"] == orders[place] for place, p in partitions().items()))
        admin.elect_leaders(0, {topic: [number for name, number in orders if name == topic] for topic in topics})
        deployment.wait_until(lambda: all(p["leader_id"] == orders[place][0] for place, p in partitions().items()))


def keep_flowing(deployment, seconds):
    """Checks, again and again for that long, that new input is still being committed."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        before = deployment.load.sent
        deployment.wait_until(lambda before=before: deployment.load.sent > before)
        deployment.catch_up()
        time.sleep(0.2)


def wait_for_audit(deployment):
    """Waits until every audit writer is connected, and Postgres has gained rows."""
    before = deployment.stored()
    writers = deployment.workers + deployment.audit_writers
    deployment.wait_until(lambda: all(w.get("/readyz")[0] == 200 for w in writers) and deployment.stored() > before)


def kill_audit_writer_in_mid_batch(deployment):
    """The roll-up is a batch's last write, so a lock on it holds a writer with its rows and offsets uncommitted."""
    with psycopg.connect(deployment.settings.require_database_url()) as blocker:
        blocker.execute("LOCK eci_private.totals")
        names = deployment.wait_until(lambda: deployment.sql(_BLOCKED_WRITERS))
        victim = next(worker for worker in deployment.workers if (worker.name,) in names)
        deployment.forget(victim)
        victim.kill()
    deployment.add_worker()
    deployment.settle()


def run_a_rival_audit_writer(deployment):
    """In a group of its own it reads every partition, so only Postgres keeps it and the others apart."""
    rival = deployment.add_audit_writer(ECI_CONSUMER_GROUP=f"{deployment.settings.group}-rival")
    deployment.wait_until(lambda: rival.metric("eci_audit_records_total"))
    keep_flowing(deployment, 2)
    deployment.terminate(rival)


def wait_for_compaction(deployment):
    """Waits until the cleaner has removed, from every partition, a progress record that is the latest now."""
    brokers, topic = deployment.settings.brokers, deployment.topics.changelog

    def progress_records():
        return [(r.partition(), r.offset()) for r in verifier.read(brokers, topic) if r.key() == b"progress"]

    latest = set(dict(progress_records()).items())
    assert len(latest) == deployment.settings.partitions
    deployment.wait_until(lambda: latest.isdisjoint(progress_records()))


def restart_all(deployment, *arguments):
    size = len(deployment.workers)
    deployment.terminate(*deployment.workers)
    scale_to(deployment, size, *arguments)


def refusal(deployment, *arguments):
    """The message with which a new worker refuses to run."""
    worker = deployment.launch("--only", "stream", *arguments)
    assert deployment.wait_for_exit(worker) == 1, worker.log
    assert "Traceback" not in worker.log, worker.log
    return worker.log.partition("Error: ")[2]


def reset_offsets_and_resume(deployment, *arguments):
    size = len(deployment.workers)
    deployment.terminate(*deployment.workers)
    deployment.set_offsets(dict.fromkeys(deployment.end_offsets(deployment.topics.forecasts), 0))
    assert "--resume-from state" in refusal(deployment)
    scale_to(deployment, 1, "--only", "stream", "--resume-from", "state")
    deployment.terminate(*deployment.workers)
    scale_to(deployment, size, *arguments)
