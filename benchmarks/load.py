"""The input events. An event is a function of its series and step, so any part of a load can be made again."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

from confluent_kafka import Producer

from eci_stream.engine.events import Event, forecast_event, label_event
from eci_stream.engine.times import format_time
from eci_stream.kafka.partitioning import home_partition
from eci_stream.settings import Settings

PARTITIONS = 4
STEP_MS = 300_000

_START_MS = 946_684_800_000  # Kafka refuses timestamps in the future, and one hot series covers years.
_NOTICE_MS = 240_000
_STEPS_PER_DAY = 288
_CURVE_STEPS = 347 * _STEPS_PER_DAY
_SERIES_SHIFT = 7919
_PATIENCE_SECONDS = 300
_FORECAST = b'{"series":"%s","time":"%s","value":%s,"issued_at":"%s"}'
_LABEL = b'{"series":"%s","time":"%s","value":%s,"observed_at":"%s"}'

Record = tuple[bytes, bytes, int, int]  # key, value, partition, timestamp


@cache
def curve() -> tuple[list[float], list[float]]:
    """Forecasts with a daily cycle, and their actuals. Each series starts at another point of it."""
    noise = random.Random(1)
    cycle = (1000 + 200 * math.sin(math.tau * step / _STEPS_PER_DAY) for step in range(_CURVE_STEPS))
    forecasts = [round(noise.gauss(level, 10), 2) for level in cycle]
    return forecasts, [round(noise.gauss(forecast, 20), 2) for forecast in forecasts]


@cache
def _curve_as_text() -> list[list[bytes]]:
    return [[repr(value).encode() for value in values] for values in curve()]


def time_of(step: int) -> int:
    return _START_MS + step * STEP_MS


@dataclass(frozen=True)
class Load:
    """At each step every series gets a forecast and then a label. `ahead` more forecasts are waiting all the while."""

    series: int = 1000
    ahead: int = 0
    prefix: str = "grid/load"
    step_ms: ClassVar[int] = STEP_MS
    issues_per_time: ClassVar[int] = 1

    def name(self, number: int) -> str:
        return f"{self.prefix}/{number:06}"

    def steps_for(self, events: int) -> int:
        return math.ceil(events / ((self.issues_per_time + 1) * self.series))

    def forecasts_in(self, steps: range) -> int:
        return self.series * len(self._issues(steps))

    def events_in(self, steps: range) -> int:
        return self.forecasts_in(steps) + self.series * len(steps)

    def outcomes_after(self, steps: int) -> int:
        return self.series * sum(step < steps for step, _ in self._issues(range(steps)))

    def homes(self) -> list[int]:
        return [home_partition(self.name(number), PARTITIONS) for number in range(self.series)]

    def forecasts(self, steps: range) -> Iterator[Record]:
        return self._records(_FORECAST, _curve_as_text()[0], iter(self._issues(steps)))

    def labels(self, steps: range) -> Iterator[Record]:
        return self._records(_LABEL, _curve_as_text()[1], ((step, self._time(step)) for step in steps))

    def first_series(self, steps: int) -> list[Event]:
        """Series 0 as the engine's events, in event-time order."""
        name, (forecasts, actuals), time = self.name(0), curve(), self._time
        events = [
            forecast_event(name, time(step), forecasts[step % _CURVE_STEPS], issued_at)
            for step, issued_at in self._issues(range(steps))
        ]
        events += [label_event(name, time(step), actuals[step % _CURVE_STEPS], time(step)) for step in range(steps)]
        return sorted(events, key=lambda event: (event.known_at, event.kind))

    def _issued_before(self, step: int) -> range:
        """The steps that are forecast just before this one's label."""
        return range(step + self.ahead, step + self.ahead + 1)

    def _issues(self, steps: range) -> list[tuple[int, int]]:
        """Each forecast's step and `issued_at`. The first steps bring the forecasts that were waiting before them."""
        moments = range(steps.start or -self.ahead, steps.stop)
        return [(step, self._time(now) - _NOTICE_MS) for now in moments for step in self._issued_before(now)]

    def _time(self, step: int) -> int:
        return _START_MS + step * self.step_ms

    def _records(self, form: bytes, values: list[bytes], times: Iterator[tuple[int, int]]) -> Iterator[Record]:
        series = [(self.name(n).encode(), home, n * _SERIES_SHIFT) for n, home in enumerate(self.homes())]
        for step, at in times:
            time_text, at_text = format_time(self._time(step)).encode(), format_time(at).encode()
            for key, home, shift in series:
                yield key, form % (key, time_text, values[(step + shift) % _CURVE_STEPS], at_text), home, at


@dataclass(frozen=True)
class DayAhead(Load):
    """Hourly. At noon every series gets the next day's 24 forecasts."""

    ahead: int = 12
    step_ms: ClassVar[int] = 3_600_000

    def _issued_before(self, step: int) -> range:
        first = step + self.ahead
        return range(first, first + 24 * (first % 24 == 0))


@dataclass(frozen=True)
class Rolling(Load):
    """At each step every series gets forecasts for that step and the next 47."""

    series: int = 100
    issues_per_time: ClassVar[int] = 48

    def _issued_before(self, step: int) -> range:
        return range(step, step + self.issues_per_time)


def publish(settings: Settings, load: Load, steps: range) -> None:
    """The record's timestamp is the event's, because the peers merge their inputs by it."""
    producer = Producer(
        {
            "bootstrap.servers": settings.brokers,
            "enable.idempotence": True,
            "log_level": 3,  # a new broker makes it retry, and say so
            "linger.ms": 100,
            "queue.buffering.max.messages": 0,
            "delivery.report.only.error": True,
        }
    )
    produce, topics = producer.produce, settings.topics
    for topic, records in ((topics.forecasts, load.forecasts(steps)), (topics.labels, load.labels(steps))):
        producer.list_topics(topic, _PATIENCE_SECONDS)
        for key, value, partition, timestamp in records:
            produce(topic, value, key, partition, None, None, timestamp)
    if producer.flush(_PATIENCE_SECONDS):
        raise RuntimeError("Kafka did not take the whole load.")
