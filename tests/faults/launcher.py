"""Runs the real `eci` command with traps around aiokafka's calls, so a test can strike at an exact point.

A test sets a trap by writing "POINT ACTION" to the file `trap` in the working directory. At that point the launcher
renames the file to `sprung` and acts: "raise" raises an error, "cancel" raises CancelledError, "hang" blocks the event
loop until `sprung` is removed, and any other action names a signal that it sends itself. The file `role` holds the role
that the broker gave the worker in its group.

Two points have actions of their own. At "delivering", where Faust queues the agent's input, "drop" loses it and
"rebalance" holds it back until a rebalance is over. At "committing", "rebalance" starts one inside the transaction.
With THROUGH_FAUST set, it runs the `faust` command instead.
"""

import asyncio
import os
import signal
import sys
import time
import weakref
from pathlib import Path
from unittest import mock

from aiokafka import AIOKafkaProducer
from aiokafka.conn import AIOKafkaConnection
from aiokafka.consumer.group_coordinator import CoordinatorGroupRebalance
from aiokafka.protocol.transaction import EndTxnRequest
from mode.utils.queues import FlowControlQueue

COMMIT_POINTS = (
    "sending",  # the broker holds the batch's outputs, but not its state
    "before-commit",  # it holds all the records and offsets, and the commit has not been asked for
    "inside-commit",  # the commit request is on the wire, and its answer has not been read
    "after-commit",  # the broker has confirmed the commit, and the worker has not heard yet
)
TAKEOVER_POINTS = (
    "before-fence",  # it was given a partition, and has not fenced the last owner
    "restoring",  # it has fenced the last owner, and has not read the changelog
)
TRAP, SPRUNG, ROLE = "trap", "sprung", "role"


def is_set(point):
    return Path(TRAP).exists() and Path(TRAP).read_text().split()[0] == point


def spring():
    return Path(TRAP).replace(SPRUNG).read_text().split()[1]


def reach(point):
    if is_set(point):
        action = spring()
        if action == "raise":
            raise RuntimeError("A planted bug")
        if action == "cancel":
            raise asyncio.CancelledError
        if action == "hang":
            while Path(SPRUNG).exists():
                time.sleep(0.05)
        else:
            os.kill(os.getpid(), signal.Signals[action])


def wrap(owner, name):
    """Replaces a method. The replacement gets the original as its first argument."""

    def replace(replacement):
        original = getattr(owner, name)
        setattr(owner, name, lambda *args, **options: replacement(original, *args, **options))

    return replace


def set_traps():
    with_intervals = weakref.WeakSet()  # producers whose open transaction publishes an interval
    committing = weakref.WeakSet()
    app = None

    async def start_rebalance():
        app.rejoin()
        while not app.rebalancing:
            await asyncio.sleep(0.05)

    @wrap(FlowControlQueue, "put_nowait_enhanced")
    def deliver(original, queue, value, **options):
        nonlocal app
        app = value.app

        async def after_a_rebalance():
            await start_rebalance()
            while app.rebalancing:
                await asyncio.sleep(0.05)
            value.message.generation_id = app.consumer_generation_id  # past Faust's own check
            original(queue, value, **options)

        if not is_set("delivering"):
            original(queue, value, **options)
        elif spring() == "rebalance":
            app.add_future(after_a_rebalance())

    @wrap(AIOKafkaProducer, "start")
    async def start(original, producer):
        reach("before-fence")
        await original(producer)
        reach("restoring")

    @wrap(AIOKafkaProducer, "send_batch")
    async def send_batch(original, producer, batch, topic, *, partition):
        if topic.endswith(".changelog") and is_set("sending"):
            await asyncio.sleep(0)  # lets the outputs go ahead of the state
            await producer.flush()
            if producer in with_intervals:
                reach("sending")
        if topic.endswith(".intervals"):
            with_intervals.add(producer)
        return await original(producer, batch, topic, partition=partition)

    @wrap(AIOKafkaProducer, "commit_transaction")
    async def commit_transaction(original, producer):
        if producer not in with_intervals:
            return await original(producer)
        with_intervals.discard(producer)
        if is_set("committing") and spring() == "rebalance":
            await start_rebalance()
            await asyncio.sleep(0.5)  # long enough for the revocation to overtake the commit, if it could
        reach("before-commit")
        committing.add(producer)
        try:
            await original(producer)
        finally:
            committing.discard(producer)
        return reach("after-commit")

    @wrap(AIOKafkaConnection, "send")
    def send(original, connection, request, *args, **options):
        answer = original(connection, request, *args, **options)  # it writes to the socket before it returns
        if isinstance(request, EndTxnRequest) and committing:
            reach("inside-commit")
        return answer

    for role in ("leader", "follower"):

        @wrap(CoordinatorGroupRebalance, f"_on_join_{role}")
        def on_join(original, rebalance, *args, role=role):
            if not rebalance.group_id.endswith(".audit"):
                write_whole(Path(ROLE), role)
            return original(rebalance, *args)


def write_whole(path, text):
    draft = path.with_suffix(".draft")
    draft.write_text(text)
    draft.replace(path)


if __name__ == "__main__":
    from eci_stream.cli import main

    set_traps()
    if group := os.environ.get("GROUP_ID"):
        os.setgid(int(group))
    if seconds := os.environ.get("STALL_SECONDS"):
        mock.patch("eci_stream.stream.monitor._STALL_SECONDS", float(seconds)).start()
    if seconds := os.environ.get("COMMIT_SECONDS"):
        mock.patch("eci_stream.kafka.transactions.TIMEOUT_SECONDS", int(seconds)).start()
    if seconds := os.environ.get("REQUEST_SECONDS"):
        for module in ("fetch", "transactions"):
            mock.patch(f"eci_stream.kafka.{module}.REQUEST_SECONDS", int(seconds)).start()
    if ahead := int(os.environ.get("CLOCK_AHEAD_SECONDS", "0")):
        mock.patch("time.time_ns", lambda real=time.time_ns: real() + ahead * 10**9).start()
    if os.environ.get("THROUGH_FAUST"):
        from faust.cli.faust import cli

        sys.argv[1:1] = ["-A", "eci_stream.app"]
        cli(prog_name="faust")
    else:
        main(prog_name="eci")
