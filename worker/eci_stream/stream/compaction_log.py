"""The warnings about compacted inputs."""

import logging
import time
from collections.abc import Iterable, Mapping
from typing import Final

log = logging.getLogger(__name__)

_LOSS_SECONDS: Final = 600
_RISK_SECONDS: Final = 86_400
_ADVICE: Final = "Ask its owner for a min.compaction.lag.ms that is longer than any outage of the workers."


class CompactionLog:
    def __init__(self) -> None:
        self._quiet_until: dict[tuple[str, int], float] = {}

    def write(self, removed: Mapping[str, int], reusing_keys: Iterable[str]) -> None:
        for topic, count in removed.items():
            if self._is_due(topic, _LOSS_SECONDS):
                log.warning(
                    "Compaction removed records from %s before they were read: %d so far. A forecast among them gets "
                    "no interval, and a label is not learned, unless a later record replaced it. %s",
                    topic,
                    count,
                    _ADVICE,
                )
        for topic in reusing_keys:
            if self._is_due(topic, _RISK_SECONDS):
                log.warning(
                    "Topic %s is compacted, and has different events under one key. Compaction keeps only a key's "
                    "last record, so it removes events whenever it gets ahead of the workers. %s",
                    topic,
                    _ADVICE,
                )

    def _is_due(self, topic: str, every: int) -> bool:
        now = time.monotonic()
        if is_due := now >= self._quiet_until.get((topic, every), now):
            self._quiet_until[topic, every] = now + every
        return is_due
