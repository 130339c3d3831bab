"""The worker's log, as text or as JSON lines, on standard error."""

import json
import logging
import time
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Final

from eci_stream.errors import FeedWarning
from eci_stream.settings import Settings

log = logging.getLogger("eci_stream.feeds")

_REPEAT_SECONDS: Final = 15
_SERIES_PER_MINUTE: Final = 20


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")[:-6] + "Z",
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


class _NoRepeats(logging.Filter):
    """In an outage the Kafka clients say the same thing many times a second."""

    def __init__(self) -> None:
        super().__init__()
        self._said_at: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.startswith("eci_stream"):
            return True
        if "because it is rebalancing" in str(record.msg):  # aiokafka warns of every normal rebalance
            return False
        place = (record.pathname, record.lineno)
        if record.created - self._said_at.get(place, 0) < _REPEAT_SECONDS:
            return False
        self._said_at[place] = record.created
        return True


class WarningLog:
    """Warnings about feeds. A whole fleet may have one fault, so each reason names only so many series a minute."""

    def __init__(self) -> None:
        self._minute = 0.0
        self._said: Counter[str] = Counter()

    def write(self, warnings: Iterable[FeedWarning]) -> None:
        for warning in warnings:
            if (minute := time.monotonic() // 60) != self._minute:
                self._minute, self._said = minute, Counter()
            self._said[warning.reason] += 1
            if self._said[warning.reason] <= _SERIES_PER_MINUTE:
                log.warning("%s", warning)
            elif self._said[warning.reason] == _SERIES_PER_MINUTE + 1:
                log.warning("More series have that fault (%s); eci_feed_warnings_total counts them.", warning.reason)


def configure_logging(settings: Settings) -> None:
    handler = logging.StreamHandler()
    text = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    text.converter = time.gmtime
    handler.setFormatter(_Json() if settings.log_format == "json" else text)
    handler.addFilter(_NoRepeats())
    # Other libraries stay at warnings whatever the level: their debug output holds SASL exchanges.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("eci_stream").setLevel(settings.log_level.upper())
    logging.getLogger("eci_stream.stream.faust_hooks").setLevel(logging.WARNING)  # Faust logs under its name
    logging.getLogger("kafka").setLevel(logging.CRITICAL)  # its failures reach us as exceptions
    logging.getLogger("mode.timers").setLevel(logging.ERROR)  # a large batch makes Faust's timers late
