"""`dying.py POINT ARGUMENTS` runs `eci ARGUMENTS`, and kills it at one transaction.

before-repair   the broker holds all of the transaction that repairs series "a", which is not committed
after-repair    that transaction is committed
third-lot       a redrive has committed two lots of ten events, and the broker holds the third
"""

import os
import signal
import sys
from unittest import mock

from aiokafka import AIOKafkaProducer

from eci_stream.cli import main
from eci_stream.engine.core import Engine
from eci_stream.engine.events import REPAIRS

if __name__ == "__main__":
    point, commit, commits = sys.argv.pop(1), AIOKafkaProducer.commit_transaction, []
    apply, repaired = Engine.apply, set()

    def noting_repairs(engine, events, *arguments, **named):
        output = apply(engine, events, *arguments, **named)
        repaired.update(event.series for event in events if event.kind in REPAIRS)
        return output

    async def commit_or_die(producer):
        commits.append(producer)
        is_due = len(commits) == 3 if point == "third-lot" else "a" in repaired
        if point == "after-repair" or not is_due:
            await commit(producer)
        if is_due:
            os.kill(os.getpid(), signal.SIGKILL)

    with (
        mock.patch.object(Engine, "apply", noting_repairs),
        mock.patch.object(AIOKafkaProducer, "commit_transaction", commit_or_die),
        mock.patch("eci_stream.stream.redrive_queue._EVENTS_PER_LOT", 10),
    ):
        main(prog_name="eci")
