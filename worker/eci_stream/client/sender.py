"""Sends events so that a running worker sees each series in the order it was sent."""

from collections.abc import Iterable
from functools import lru_cache
from math import isnan
from time import time_ns
from weakref import finalize

import orjson

from eci_stream.engine.events import FORECAST, Event
from eci_stream.engine.times import EARLIEST, LATEST, format_time
from eci_stream.errors import EciError, InputError
from eci_stream.settings import Settings

_MOST_UNCONFIRMED = 20_000  # which bounds the memory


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
        from eci_stream.client.delivery import Delivery

        self._settings = settings
        self._topics = settings.topics
        self._unconfirmed = 0
        self._kind_in_flight: dict[str, int] = {}
        self._earliest_timestamp = 0
        self._checked_kinds: set[int] = set()
        self._delivery = Delivery(settings)
        self._close = finalize(self, self._delivery.close)  # also for a program that ends without closing

    def send(self, event: Event) -> None:
        """Queues an event. Raises if an earlier one turned out to have failed."""
        self.send_all((event,))

    def send_all(self, events: Iterable[Event]) -> None:
        if self._delivery.is_closed:
            raise EciError("Could not publish. The publisher is closed.")
        self._delivery.check()
        try:
            self._queue(events)
        finally:
            self._delivery.start()

    def _queue(self, events: Iterable[Event]) -> None:
        in_flight, enqueue, topics = self._kind_in_flight, self._delivery.queue.append, self._topics
        for event in events:
            kind, series = event.kind, event.series
            if kind not in self._checked_kinds:
                require_our_fields(self._settings, kind)
                self._checked_kinds.add(kind)
            if in_flight.get(series, kind) != kind or self._unconfirmed >= _MOST_UNCONFIRMED:
                self.flush()
            # Always the present: with a historical timestamp, retention would delete the record at once.
            timestamp = self._earliest_timestamp = max(time_ns() // 1_000_000, self._earliest_timestamp)
            enqueue((topics.forecasts if kind == FORECAST else topics.labels, series, _encode(event), timestamp))
            in_flight[series] = kind
            self._unconfirmed += 1

    def flush(self) -> None:
        """Waits until the brokers hold everything sent so far, and raises if they refused any of it."""
        self._delivery.finish()
        self._delivery.check()
        self._unconfirmed = 0
        if FORECAST in self._kind_in_flight.values():
            # A label with the same timestamp would count as known before these forecasts were made.
            self._earliest_timestamp += 1
        self._kind_in_flight.clear()

    def close(self) -> None:
        """Disconnects. Call `flush` first to learn whether everything arrived."""
        self._close()


@lru_cache(maxsize=4096)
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
