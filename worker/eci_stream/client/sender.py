"""Sends events so that a running worker sees each series in the order it was sent."""

from math import isnan
from typing import Any

import orjson

from eci_stream.client.connection import kafka_errors
from eci_stream.engine.events import FORECAST, Event
from eci_stream.engine.times import format_time
from eci_stream.kafka.options import kafka_python_options
from eci_stream.settings import Settings

# kafka-python does not bound its own buffer.
_MAX_UNCONFIRMED = 5000


class Sender:
    """Kafka keeps order within one topic only. So before a series switches topic, its earlier events are confirmed."""

    def __init__(self, settings: Settings) -> None:
        from kafka import KafkaProducer

        self._settings = settings
        self._topics = settings.topics
        self._unconfirmed: list[Any] = []
        self._kind_in_flight: dict[str, int] = {}
        with kafka_errors(settings, "connect"):
            self._producer = KafkaProducer(
                **kafka_python_options(settings),
                acks="all",
                enable_idempotence=True,
                # The broker's default partition count would not match the other topics'.
                allow_auto_create_topics=False,
                linger_ms=5,
                batch_size=256 * 1024,
                metrics_enabled=False,
            )

    def send(self, event: Event) -> None:
        kind, series = event[1], event[2]
        if self._kind_in_flight.get(series, kind) != kind or len(self._unconfirmed) >= _MAX_UNCONFIRMED:
            self.flush()
        topic = self._topics.forecasts if kind == FORECAST else self._topics.labels
        # The record keeps today's timestamp: with a historical one, retention would delete it at once.
        with kafka_errors(self._settings, f"publish to {topic}"):
            self._unconfirmed.append(self._producer.send(topic, key=series.encode(), value=encode(event)))
        self._kind_in_flight[series] = kind

    def flush(self) -> None:
        """Waits until the brokers hold everything sent so far, and raises if they refused any of it."""
        unconfirmed, self._unconfirmed = self._unconfirmed, []
        self._kind_in_flight.clear()
        with kafka_errors(self._settings, "publish"):
            self._producer.flush()
            for receipt in unconfirmed:
                receipt.get()

    def close(self) -> None:
        """Disconnects. Call `flush` first to learn whether everything arrived."""
        with kafka_errors(self._settings, "publish"):
            self._producer.close(timeout=5)


def encode(event: Event) -> bytes:
    at, kind, series, time, value, horizon, lower, upper, _, _ = event
    record: dict[str, object] = {"series": series, "time": format_time(time), "value": value}
    record["issued_at" if kind == FORECAST else "observed_at"] = format_time(at)
    if horizon is not None:
        record["horizon"] = horizon
    if not isnan(lower):
        record["lower"] = lower
    if not isnan(upper):
        record["upper"] = upper
    return orjson.dumps(record)
