"""Sends events so that a running worker sees each series in the order it was sent."""

from collections import deque
from math import isnan
from time import time_ns
from typing import Any

import orjson

from eci_stream.client.connection import client_options, kafka_errors
from eci_stream.engine.events import FORECAST, Event
from eci_stream.engine.times import EARLIEST, LATEST, format_time
from eci_stream.errors import InputError
from eci_stream.settings import Settings

# kafka-python does not bound its own buffer.
_MOST_UNCONFIRMED = 5000


def require_our_fields(settings: Settings, kind: int) -> None:
    """A mapped topic is someone else's, and the worker would reject our records there, or miss a field of them."""
    role = "forecasts" if kind == FORECAST else "labels"
    if (mapping := getattr(settings.input, role)) and (moved := mapping.moved_fields()):
        raise InputError(
            f"No {role} were sent: [input.{role}] reads {', '.join(moved)} from other fields than eci-stream writes. "
            "Publish them as that topic's own producers do."
        )


class Sender:
    """Kafka keeps order within one topic only. So before a series switches topic, its earlier events are confirmed."""

    def __init__(self, settings: Settings) -> None:
        from kafka import KafkaProducer

        self._settings = settings
        self._topics = settings.topics
        self._unconfirmed: deque[Any] = deque()
        self._kind_in_flight: dict[str, int] = {}
        self._earliest_timestamp = 0
        self._checked_kinds: set[int] = set()
        with kafka_errors(settings, "connect"):
            self._producer = KafkaProducer(
                **client_options(settings), acks="all", enable_idempotence=True, linger_ms=5, batch_size=256 * 1024
            )

    def send(self, event: Event) -> None:
        """Queues an event. Raises if an earlier one turned out to have failed."""
        kind, series = event.kind, event.series
        if kind not in self._checked_kinds:
            require_our_fields(self._settings, kind)
            self._checked_kinds.add(kind)
        unconfirmed = self._unconfirmed
        if self._kind_in_flight.get(series, kind) != kind or len(unconfirmed) >= _MOST_UNCONFIRMED:
            self.flush()
        # Always the present: with a historical timestamp, retention would delete the record at once.
        timestamp = max(time_ns() // 1_000_000, self._earliest_timestamp)
        topic = self._topics.forecasts if kind == FORECAST else self._topics.labels
        with kafka_errors(self._settings, f"publish to {topic}"):
            while unconfirmed and unconfirmed[0].is_done:
                unconfirmed.popleft().get()
            unconfirmed.append(self._producer.send(topic, _encode(event), series.encode(), timestamp_ms=timestamp))
        self._kind_in_flight[series] = kind
        self._earliest_timestamp = timestamp

    def flush(self) -> None:
        """Waits until the brokers hold everything sent so far, and raises if they refused any of it."""
        with kafka_errors(self._settings, "publish"):
            self._producer.flush()
            while self._unconfirmed:
                self._unconfirmed.popleft().get()
        if FORECAST in self._kind_in_flight.values():
            # A label with the same timestamp would count as known before these forecasts were made.
            self._earliest_timestamp += 1
        self._kind_in_flight.clear()

    def close(self) -> None:
        """Disconnects. Call `flush` first to learn whether everything arrived."""
        from kafka.errors import KafkaTimeoutError

        try:
            self._producer.close(timeout=5)
        except KafkaTimeoutError:
            self._producer.close(timeout=0)


def _time(time: int) -> str | int:
    """A time out of range may have no text form. As a number it still reaches the worker, which rejects it."""
    return format_time(time) if EARLIEST <= time <= LATEST else time


def _encode(event: Event) -> bytes:
    record: dict[str, object] = {"series": event.series, "time": _time(event.time), "value": event.value}
    if event.dated:
        record["issued_at" if event.kind == FORECAST else "observed_at"] = _time(event.known_at)
    if event.horizon is not None:
        record["horizon"] = event.horizon
    if not isnan(event.lower):
        record["lower"] = event.lower
    if not isnan(event.upper):
        record["upper"] = event.upper
    return orjson.dumps(record)
