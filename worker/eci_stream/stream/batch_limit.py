"""How many events a batch may take. Under a quota or on a slow link, a full one would never commit in time."""

import logging
from typing import Final

from eci_stream.kafka.transactions import TIMEOUT_SECONDS

log = logging.getLogger(__name__)

_SLOW_SECONDS: Final = TIMEOUT_SECONDS / 4
# A throttled commit's time is all in its bytes, so small batches lose nothing and keep the intervals coming.
_SLOW_THROTTLED_SECONDS: Final = TIMEOUT_SECONDS / 20
_AFTER_A_FAILURE: Final = 1 / 8
_LEAST_THAT_PAYS: Final = 64  # below this a transaction's own cost prevails, so only a failure goes there


class BatchLimit:
    """One limit for all of a worker's partitions, since they share its link and its quota."""

    def __init__(self, most: int) -> None:
        self.events = self._most = most

    def adapt(self, events: int, seconds: float, *, failed: bool, throttled: bool) -> None:
        """Learn from commits that ran side by side, of which the largest had that many events."""
        before, slow = self.events, _SLOW_THROTTLED_SECONDS if throttled else _SLOW_SECONDS
        if failed and seconds > _SLOW_SECONDS:
            self.events = min(before, max(int(events * _AFTER_A_FAILURE), 1))
        elif not failed and seconds > slow and events > _LEAST_THAT_PAYS:
            self.events = min(before, max(int(events * slow / 2 / seconds), _LEAST_THAT_PAYS))
        elif not failed and seconds < slow / 3 and events >= before // 2:  # one input can fill only half
            self.events = min(2 * before, self._most)
        if self.events < before:
            outcome = "failed after" if failed else "took"
            log.warning(
                "A commit of %d events %s %.1f s, so batches now take at most %d", events, outcome, seconds, self.events
            )
        elif before < self.events == self._most:
            log.info("Batches are back at %d events", self.events)
