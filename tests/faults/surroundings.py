"""The long run's faults in what surrounds the workers: the network, the brokers, the clock and the disks."""

import os
import signal
import time
from contextlib import contextmanager

from tests.faults import injections, sandbox
from tests.faults.quotas import set_quota

_WRITE_FAILED = "No space left on device"


@contextmanager
def extra_worker(deployment, **variables):
    worker = deployment.add_worker(**variables)
    deployment.settle()
    yield worker
    deployment.settle()
    deployment.wait_until(lambda: worker.get("/readyz")[0] == 200)
    deployment.terminate(worker)


def wait(deployment, seconds):
    end = time.monotonic() + seconds
    deployment.wait_until(lambda: time.monotonic() > end)


def cut_from_brokers(deployment, nodes, ways, seconds):
    """The worker must say that it is not ready, and must come back by itself."""
    with (
        extra_worker(deployment, GROUP_ID=str(sandbox.MARKED_GROUP)) as victim,
        sandbox.cut([node.port for node in nodes], ways),
    ):
        wait(deployment, seconds)
        if len(nodes) > 1:
            assert victim.get("/readyz")[0] == 503


def cut_from_postgres(deployment, postgres, ways, seconds):
    with extra_worker(deployment, GROUP_ID=str(sandbox.MARKED_GROUP)) as victim:
        deployment.wait_until(lambda: victim.metric("eci_audit_records_total"))
        with sandbox.cut([postgres.port], ways):
            injections.keep_flowing(deployment, seconds)


def delay(deployment, cluster, seconds):
    with (
        cluster.relay(deployment.settings, delay_seconds=seconds) as (_, variables),
        extra_worker(deployment, ECI_SESSION_TIMEOUT_SECONDS="10", **variables),
    ):
        injections.keep_flowing(deployment, 3)


def deliver_late(deployment, cluster, request):
    with cluster.relay(deployment.settings) as (relay, variables):
        injections.deliver_late(deployment, relay, variables, request)


def run_with_a_clock_behind(deployment):
    with extra_worker(deployment, CLOCK_AHEAD_SECONDS="-7200"):
        injections.keep_flowing(deployment, 2)


def run_with_a_clock_ahead(deployment):
    worker = deployment.launch(CLOCK_AHEAD_SECONDS="7200")
    assert deployment.wait_for_exit(worker) == 1 and "INVALID_TIMESTAMP" in worker.log, worker.log


def throttle(deployment, seconds):
    def throttled():
        return sum(worker.metric("eci_throttled_seconds_total") for worker in deployment.workers)

    before = throttled()
    set_quota(deployment.settings.brokers, 32_768)
    deployment.wait_until(lambda: throttled() > before)
    wait(deployment, seconds)
    set_quota(deployment.settings.brokers, None)


def force_an_election(deployment, node):
    """A broker freezes until the others have taken its partitions, and wakes believing that it still leads them."""

    def is_replaced():
        topics = deployment.describe_topics()
        return topics and all(p["leader_id"] != node.node_id for topic in topics for p in topic["partitions"])

    os.kill(node.process.pid, signal.SIGSTOP)
    try:
        deployment.wait_until(is_replaced)
    finally:
        os.kill(node.process.pid, signal.SIGCONT)
    injections.wait_for_replicas(deployment)


def fill_a_brokers_disk(deployment, node, disk):
    """Kafka stops a broker whose only log directory fails."""
    with disk.full():
        deployment.wait_until(lambda: disk.fill() or not node.is_running)
        injections.keep_flowing(deployment, 0.5)
    node.kill()
    node.start()
    injections.wait_for_replicas(deployment)


def fill_postgres_disk(deployment, postgres, disk):
    """A full disk fails a statement, or, if the write-ahead log needs room, stops the server."""

    def is_noticed():
        disk.fill()
        return not postgres.is_running or any(_WRITE_FAILED in w.get("/readyz")[1] for w in deployment.workers)

    with disk.full():
        deployment.wait_until(is_noticed)
        injections.keep_flowing(deployment, 3)
    if not postgres.is_running:
        postgres.start()
    deployment.wait_until(lambda: all(worker.get("/readyz")[0] == 200 for worker in deployment.workers))
    injections.wait_for_audit(deployment)
