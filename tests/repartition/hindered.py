"""`hindered.py HOW ARGUMENTS` runs `eci ARGUMENTS` with a fault.

a number   it is killed at that step of a move: see `stopping_at`
behind     a worker applies nothing but partition 0's input, so what that passes on stays unread
handover   the reader of gathered inputs never takes the other partitions' inputs over
"""

import asyncio
import os
import signal
import sys
from contextlib import contextmanager
from itertools import count
from unittest import mock

from aiokafka import AIOKafkaProducer

from eci_stream.cli import main
from eci_stream.stream import app_topics
from eci_stream.stream.batch import Batch
from eci_stream.stream.inputs import PartitionInput


@contextmanager
def stopping_at(step, stop):
    """A step is a topic's growth, a transaction that the broker holds all of, or its commit. They count from 1.

    Transactions and journal entries are small, so that a few series take several of each.
    """
    steps, commit, add_partitions = count(1), AIOKafkaProducer.commit_transaction, app_topics.add_partitions

    def take_step():
        if next(steps) == step:
            stop()

    async def commit_in_steps(producer):
        take_step()
        await commit(producer)
        take_step()

    def grow(*arguments, only_try):
        add_partitions(*arguments, only_try=only_try)
        if not only_try:
            take_step()

    with (
        mock.patch.object(AIOKafkaProducer, "commit_transaction", commit_in_steps),
        mock.patch.object(app_topics, "add_partitions", grow),
        mock.patch("eci_stream.stream.move_lots._BYTES_PER_LOT", 40_000),
        mock.patch("eci_stream.audit.moves._BYTES_PER_ENTRY", 20_000),
    ):
        yield


def _only_partition_0():
    decode = PartitionInput.decode
    return mock.patch.object(
        PartitionInput,
        "decode",
        lambda self: Batch(self.number, [], [0] * len(self.queues)) if self.number else decode(self),
    )


def _fault(how):
    if how == "behind":
        return _only_partition_0()
    if how == "handover":
        return mock.patch("eci_stream.stream.recovery.await_handovers", lambda *_: asyncio.Event().wait())
    return stopping_at(int(how), lambda: os.kill(os.getpid(), signal.SIGKILL))


if __name__ == "__main__":
    with _fault(sys.argv.pop(1)):
        main(prog_name="eci")
