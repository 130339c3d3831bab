"""Publishing forecasts and labels from a user's own code."""

from datetime import datetime, tzinfo
from numbers import Integral
from pathlib import Path
from time import time_ns
from typing import Any, Self, SupportsFloat

from eci_stream.client.connection import require_topics
from eci_stream.client.sender import Sender
from eci_stream.engine.checks import Refused
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, LABEL, Event
from eci_stream.errors import InputError
from eci_stream.instants import SECONDS_FROM, Time, TimeError, check_not_seconds, epoch_ms
from eci_stream.settings import load_settings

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
        limits = settings.policy().limits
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
        body = {name: _as_json(name, value, self._zone) for name, value in fields.items() if value is not None}
        try:
            event = self._decoders[kind].event(body, timestamp=0)
        except Refused as refusal:
            raise InputError(str(refusal)) from None
        self._check_unit(event)
        self._sender.send(event)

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
