"""From the bytes of a Kafka record to events, or to the reason why not."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import tzinfo
from itertools import repeat
from math import isnan, nan
from typing import Any, Final

import orjson

from eci_stream.engine.checks import Refused, check_band, check_horizon, check_name, check_number
from eci_stream.engine.events import FORECAST, Event, Horizon
from eci_stream.engine.policy import Limits
from eci_stream.engine.shapes import Columns, shape_of
from eci_stream.engine.times import parse_time
from eci_stream.instants import TimeError

_CACHE_SIZE: Final = 20_000
_NO_TIMESTAMP: Final = -1  # as Kafka writes it
NOT_ALIKE: Final = (Refused, KeyError, TypeError, ValueError, OverflowError)
_SERIES_FIELD: Final = re.compile(rb'"series"\s*:\s*("(?:[^"\\]|\\.)*")')
_JSON_TYPES: Final[dict[type, str]] = {
    dict: "an object",
    list: "an array",
    str: "a string",
    bool: "true or false",
    int: "a number",
    float: "a number",
    type(None): "null",
}


def too_large(size: int, limits: Limits) -> Refused:
    advice = f"keep it to {limits.record_bytes} or raise limits.record_bytes"
    return Refused("record_too_large", f"The record has {size} bytes; {advice}.")


class SchemaPending(Exception):
    """A record cannot be decoded yet. `trouble` is why the registry's last answer was of no use."""

    def __init__(self, schema_id: int, trouble: str | None) -> None:
        super().__init__(f"schema {schema_id} from the schema registry. {trouble or ''}".strip())
        self.trouble = trouble


class Decoder:
    """Decodes one kind of event. `parse` and `event` raise `Refused`."""

    is_mapped = False
    reads_key = False

    def __init__(self, kind: int, limits: Limits, zone: tzinfo | None = None) -> None:
        self._kind = kind
        self._at_field = "issued_at" if kind == FORECAST else "observed_at"
        self._limits = limits
        self._zone = zone
        self._times: dict[str, int] = {}
        self._names: dict[str, str] = {}

    def require_schemas(self, raws: Iterable[bytes | None], keys: Iterable[bytes | None]) -> None:
        """Comes before decoding these records. Raises `SchemaPending`."""

    def parse(self, raw: bytes | None) -> Any:
        """The record's JSON: one event, or a list of them."""
        limits = self._limits
        if raw is None:
            raise Refused("null_record", "The record has no value; send a JSON object.")
        if len(raw) > limits.record_bytes:
            raise too_large(len(raw), limits)
        try:
            body = orjson.loads(raw)
        except orjson.JSONDecodeError:
            body = self._parse_leniently(raw)
        if type(body) is list:
            self._check_count(body)
        return body

    def event(self, body: Any, timestamp: int, origin: Any = None, key: bytes | None = None) -> Event:
        """One event. `timestamp` and `key` are the Kafka record's."""
        if type(body) is not dict:
            raise Refused("wrong_type", f"The event is {_JSON_TYPES[type(body)]}; send a JSON object.")
        series = _typed("series", body.get("series"), (str,), "a string")
        check_name("series", series, self._limits)
        time, value = self._time("time", body.get("time")), self._number("value", body.get("value"))
        given = body.get(self._at_field)
        if given is None and timestamp == _NO_TIMESTAMP:
            raise Refused("missing_field", f'The record has no timestamp; send "{self._at_field}".')
        at = self._time("record timestamp", timestamp) if given is None else self._time(self._at_field, given)
        horizon, lower, upper = self._forecast_options(body) if self._kind == FORECAST else (None, nan, nan)
        if len(body) > 3 + (given is not None) + (horizon is not None):
            self._check_depth(body)
        return Event(at, self._kind, series, time, value, horizon, lower, upper, given is not None, origin)

    def series_in(self, raw: bytes | None, key: bytes | None) -> str | None:
        """The name in a record that was refused, if it can be told. It is not checked."""
        try:
            try:
                name = orjson.loads(raw or b"")["series"]
            except orjson.JSONDecodeError:  # it may hold NaN, or be cut short
                found = _SERIES_FIELD.search(raw or b"")
                name = found and orjson.loads(found[1])
        except (ValueError, KeyError, TypeError):
            return None
        return str(name) if type(name) in (int, str) else None

    def alike_records(self, raws: list[Any], timestamps: Iterable[int], origins: Iterable[Any]) -> list[Event] | None:
        """As `alike_events`, straight from the records' values."""
        try:
            if max(map(len, raws)) > self._limits.record_bytes:
                return None
            shape = shape_of(orjson.loads(raws[0]))
            return self._from_columns(shape.columns_in_json(raws), timestamps, origins)
        except NOT_ALIKE:
            return None

    def alike_events(self, bodies: list[Any], timestamps: Iterable[int], origins: Iterable[Any]) -> list[Event] | None:
        """What `event` gives for each body, far faster, by checking a column at a time.

        None unless they are all valid and have the same flat fields.
        """
        try:
            return self._from_columns(shape_of(bodies[0]).columns_in(bodies), timestamps, origins)
        except NOT_ALIKE:
            return None

    def _from_columns(self, columns: Columns, timestamps: Iterable[int], origins: Iterable[Any]) -> list[Event]:
        """Each column has the type that a `Shape` would give it."""

        def numbers(field: str) -> list[float]:
            column, largest = columns[field], self._limits.magnitude
            # A NaN, which min and max would miss, makes the sum NaN.
            if min(column) < -largest or max(column) > largest or isnan(sum(column)):
                raise ValueError
            return column

        def times(field: str) -> Iterable[int]:
            instants = {given: self._time(field, given) for given in set(columns[field])}
            return map(instants.__getitem__, columns[field])

        names = self._checked_names(columns["series"])
        horizons: Iterable[Horizon] = repeat(None)
        lower: Iterable[float] = repeat(nan)
        upper = lower
        if self._kind == FORECAST and "horizon" in columns:
            checked = {given: self._horizon(given) for given in set(columns["horizon"])}
            horizons = map(checked.__getitem__, columns["horizon"])
        if self._kind == FORECAST and ("lower" in columns or "upper" in columns):
            lower, upper = numbers("lower"), numbers("upper")
        dated = self._at_field in columns
        if not dated:
            columns[self._at_field] = list(timestamps)
            if _NO_TIMESTAMP in columns[self._at_field]:
                raise ValueError
        at, time, kind = times(self._at_field), times("time"), repeat(self._kind)
        return list(map(Event, at, kind, names, time, numbers("value"), horizons, lower, upper, repeat(dated), origins))

    def _checked_names(self, names: list[str]) -> list[str]:
        """With one string for each name, since every later pass over the events reads it."""
        known = self._names
        with suppress(KeyError):
            return list(map(known.__getitem__, names))
        check_name("series", min(names, key=len), self._limits)
        check_name("series", max(names, key=len), self._limits)
        if not "".join(names).isprintable():
            for name in set(names):
                check_name("series", name, self._limits)
        return list(map(known.setdefault, names, names)) if len(known) < _CACHE_SIZE else names

    def _horizon(self, given: Any) -> Horizon:
        if given is None:
            return None
        if type(given) is float and given.is_integer():
            given = int(given)
        horizon: str | int = _typed("horizon", given, (str, int), "a string or an integer")
        check_horizon(horizon, self._limits)
        return horizon

    def _forecast_options(self, body: dict[str, Any]) -> tuple[str | int | None, float, float]:
        horizon, lower, upper = self._horizon(body.get("horizon")), body.get("lower"), body.get("upper")
        if lower is None and upper is None:
            return horizon, nan, nan
        lower = nan if lower is None else self._number("lower", lower)
        upper = nan if upper is None else self._number("upper", upper)
        check_band(lower, upper, self._limits)
        return horizon, lower, upper

    def _number(self, field: str, given: Any) -> float:
        check_number(field, _typed(field, given, (int, float), "a number"), self._limits)
        return float(given)

    def _time(self, field: str, given: Any) -> int:
        if type(given) is str and given in self._times:
            return self._times[given]
        if type(given) is float and given.is_integer():
            given = int(given)
        try:
            time = parse_time(_typed(field, given, (str, int), "RFC 3339 text or whole epoch milliseconds"), self._zone)
        except TimeError as error:
            raise Refused(error.reason, f'"{field}" {error}.') from None
        if type(given) is str and len(given) < 64:
            if len(self._times) >= _CACHE_SIZE:
                self._times.clear()
            self._times[given] = time
        return time

    def _check_count(self, bodies: list[Any]) -> None:
        if len(bodies) > self._limits.events_per_record:
            raise Refused(
                "record_too_large",
                f"The record holds {len(bodies)} events; split it or raise limits.events_per_record.",
            )

    def _check_depth(self, body: dict[str, Any]) -> None:
        level: list[Any] = [body]
        for _ in range(self._limits.json_depth):
            level = [
                child
                for parent in level
                for child in (parent.values() if type(parent) is dict else parent)
                if type(child) is dict or type(child) is list
            ]
            if not level:
                return
        raise self._too_deep()

    def _parse_leniently(self, raw: bytes) -> Any:
        """Python's parser reads NaN and lone surrogates, so the field can be named and its neighbours saved."""
        if raw.startswith(b"\0"):
            advice = "if it is Avro, Protobuf or JSON Schema in Confluent's framing, set schema_registry_url"
            raise Refused("malformed_json", f"The record is not JSON, and starts with a zero byte; {advice}.")
        try:
            return json.loads(raw.decode("utf-8-sig"))
        except RecursionError:
            raise self._too_deep() from None
        except UnicodeDecodeError as error:
            raise Refused("malformed_json", f"The record is not UTF-8 at byte {error.start}; send JSON.") from None
        except ValueError as error:
            raise Refused("malformed_json", f"The record is not JSON ({error}); send a JSON object.") from None

    def _too_deep(self) -> Refused:
        return Refused(
            "too_deep",
            f"The event is nested more than {self._limits.json_depth} deep; flatten it or raise limits.json_depth.",
        )


def _typed(field: str, given: Any, types: tuple[type, ...], wanted: str) -> Any:
    if given is None:
        raise Refused("missing_field", f'"{field}" is missing or null; send {wanted}.')
    if type(given) not in types:
        raise Refused("wrong_type", f'"{field}" is {_JSON_TYPES[type(given)]}; send {wanted}.')
    return given
