"""Whether the reader of gathered inputs keeps up, as seen from another partition.

A partition that has nothing to read cannot tell otherwise whether its labels are late, or only still in a backlog.
"""

import asyncio
import math
import time
from collections.abc import Sequence
from typing import Final

from aiokafka import TopicPartition

from eci_stream.kafka.failures import remedy_for
from eci_stream.kafka.fetch import Fetcher
from eci_stream.stream.resuming import Committed

_LOOK_SECONDS: Final = 1
_CURRENT_SECONDS: Final = 10


class ReaderWatch:
    def __init__(self, inputs: Sequence[str], fetcher: Fetcher, committed: Committed) -> None:
        self._inputs = inputs
        self._fetcher = fetcher
        self._committed = committed
        self._passed_on_at = -math.inf  # all that was sent before then has been passed on
        self._round: asyncio.Task[None] | None = None

    def is_current(self) -> bool:
        return time.monotonic() - self._passed_on_at < _CURRENT_SECONDS

    def refresh(self) -> None:
        """Keeps a look going in the background."""
        if self._round is not None and self._round.done():
            finished, self._round = self._round, None
            # A failure of Kafka leaves the reader not current, and the stream's own requests will meet it too.
            if not finished.cancelled() and (error := finished.exception()) and not remedy_for(error):
                raise error
        if self._round is None:
            self._round = asyncio.create_task(self._look())

    def stop(self) -> None:
        if self._round is not None:
            self._round.cancel()

    async def _look(self) -> None:
        fetcher, asked_at = self._fetcher, time.monotonic()
        partitions = [TopicPartition(topic, n) for topic in self._inputs for n in range(fetcher.known_count(topic))]
        ends = await fetcher.stable_ends(partitions)
        is_passed_on = False
        while not is_passed_on and time.monotonic() - asked_at < _CURRENT_SECONDS:
            done = {partition: at.offset for partition, at in (await self._committed(partitions)).items()}
            is_passed_on = all(done.get(partition, 0) >= ends.get(partition, math.inf) for partition in partitions)
            await asyncio.sleep(_LOOK_SECONDS)  # also for the reader's last commit to show on the rerouted topic
        if is_passed_on:
            self._passed_on_at = asked_at
