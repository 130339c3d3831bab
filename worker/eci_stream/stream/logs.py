"""The worker's log, as text or as JSON lines, on standard error."""

import json
import logging
import time
from datetime import UTC, datetime
from typing import Final

from eci_stream.settings import Settings

_REPEAT_SECONDS: Final = 15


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
