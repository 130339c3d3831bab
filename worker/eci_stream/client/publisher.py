"""Publishing forecasts and labels from a user's own code."""

from collections.abc import Mapping, Sequence
from datetime import datetime, tzinfo
from math import isnan
from numbers import Integral
from pathlib import Path
from time import time_ns
from typing import Any, Self, SupportsFloat

from eci_stream.client.connection import require_topics
from eci_stream.client.sender import Sender
from eci_stream.engine.checks import Refused, check_event
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, LABEL, Event
from eci_stream.errors import InputError
from eci_stream.instants import SECONDS_FROM, Time, TimeError, check_not_seconds, epoch_ms
from eci_stream.settings import load_settings
from eci_stream.zones import zone_named

_NEAR_SECONDS = 366 * 86_400


class Publisher:
    """Publishes forecasts and labels, keyed by series, so that the worker sees them in the order of the calls.

    Settings that are not given come from `ECI_*` and eci.toml. A time is a datetime, a date, a pandas or numpy time,
    ISO 8601 text or epoch milliseconds. One with no zone, as numpy's always are, is read in the `tz` setting's, and
    is invalid without that. An invalid event raises InputError and is not sent. Sending goes on in the background:
    a failure raises EciError from a later call, at the latest from `flush` or `close`. Use one per thread.

        with Publisher() as publisher:
            publisher.forecast("nsw/demand", "2026-03-01T12:30:00Z", 7312.5)
            publisher.label("nsw/demand", "2026-03-01T12:30:00Z", 7401.0)
    """

    def __init__(self, *, brokers: str | None = None, app: str | None = None, config: Path | str | None = None) -> None:
        settings = load_settings(config, brokers=brokers, app=app)
        require_topics(settings, settings.topics.forecasts, settings.topics.labels)
        limits = self._limits = settings.policy().limits
        self._zone = settings.zone()
        self._decoders = {kind: Decoder(kind, limits) for kind in (FORECAST, LABEL)}
        self._counting_from_zero: set[str] = set()
        self._sender = Sender(settings)

    def forecast(
        self,
        series: str,
        time: Time,
        value: float,
        *,
        horizon: str | int | None = None,
        issued_at: Time | None = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> None:
        """Publishes the forecast for the instant `time`. `lower` and `upper` are the forecaster's own band."""
        self._send(
            FORECAST,
            series=series,
            time=time,
            value=value,
            horizon=horizon,
            issued_at=issued_at,
            lower=lower,
            upper=upper,
        )

    def label(self, series: str, time: Time, value: float, *, observed_at: Time | None = None) -> None:
        """Publishes the actual value at the instant `time`."""
        self._send(LABEL, series=series, time=time, value=value, observed_at=observed_at)

    def frame(self, frame: Any, *, models: str | Sequence[str] | None = None, tz: str | None = None) -> None:
        """Publishes a data frame's forecasts and labels in event-time order, or none if any row is invalid.

        The columns are those of `replay`, Nixtla's included, and a model's name becomes its forecasts' horizon.
        `tz` is the zone of times that have none, in place of the setting. A frame with both forecasts and actuals is
        a history, and is dated as `replay` dates it. In any other, an event with no date of its own is made now.
        """
        from eci_stream.client.frames import events_in

        events = events_in(frame, models, self._zone if tz is None else zone_named(tz))
        for event in events:
            try:
                self._check(event)
            except InputError as error:
                what = "forecast" if event.kind == FORECAST else "actual"
                raise InputError(f"Row {event.origin}, {what}: {error}") from None
        self._sender.send_all(events)

    def flush(self) -> None:
        """Waits until Kafka holds everything published so far."""
        self._sender.flush()

    def close(self) -> None:
        """Flushes, then disconnects."""
        try:
            self._sender.flush()
        finally:
            self._sender.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(self, kind: int, **fields: object) -> None:
        self._sender.send(self._checked(kind, fields))

    def _check(self, event: Event) -> None:
        """Only an event that fails the quick check is decoded, so that the message is the worker's."""
        try:
            check_event(event, self._limits)
        except Refused:
            fields = {"series": event.series, "time": event.time, "value": event.value, "horizon": event.horizon}
            fields |= {name: end for name, end in (("lower", event.lower), ("upper", event.upper)) if not isnan(end)}
            if event.dated:
                fields["issued_at" if event.kind == FORECAST else "observed_at"] = event.known_at
            self._checked(event.kind, fields)
        self._check_unit(event)

    def _checked(self, kind: int, fields: Mapping[str, object]) -> Event:
        body = {name: _as_json(name, value, self._zone) for name, value in fields.items() if value is not None}
        try:
            event = self._decoders[kind].event(body, timestamp=0)
        except Refused as refusal:
            raise InputError(str(refusal)) from None
        self._check_unit(event)
        return event

    def _check_unit(self, event: Event) -> None:
        """Only the worker knows all of a series' times, so this refuses just seconds that would be about now."""
        if event.time < SECONDS_FROM:
            self._counting_from_zero.add(event.series)
        elif abs(event.time - time_ns() // 10**9) < _NEAR_SECONDS:
            try:
                check_not_seconds(event.time, None, lambda: event.series in self._counting_from_zero)
            except TimeError as error:
                raise InputError(f'"time" {error}.') from None


def _as_json(name: str, value: object, zone: tzinfo | None) -> Any:
    """Lets numpy's and pandas' scalars through as the plain values they stand for."""
    if name in ("time", "issued_at", "observed_at"):
        try:
            return epoch_ms(value, zone)
        except TimeError as error:
            raise InputError(f'"{name}" {error}.') from None
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, bool):
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, SupportsFloat) and name in ("value", "lower", "upper", "horizon"):
        return float(value)
    raise InputError(f'"{name}" cannot be a {type(value).__name__}; give a plain number, a string or a datetime.')
