"""From the bytes of a Kafka record to events, or to the reason why not."""

import json
from datetime import tzinfo
from math import nan
from typing import Any, Final

import orjson

from eci_stream.engine.checks import Refused, check_band, check_horizon, check_name, check_number
from eci_stream.engine.events import FORECAST, Event
from eci_stream.engine.policy import Limits
from eci_stream.engine.times import EARLIEST, LATEST, TimeError, parse_time

_CACHE_SIZE: Final = 20_000
_JSON_TYPES: Final[dict[type, str]] = {
    dict: "an object",
    list: "an array",
    str: "a string",
    bool: "true or false",
    int: "a number",
    float: "a number",
    type(None): "null",
}


class Decoder:
    """Decodes one kind of event. Both steps raise `Refused`."""

    def __init__(self, kind: int, limits: Limits, zone: tzinfo | None = None) -> None:
        self._kind = kind
        self._at_field = "issued_at" if kind == FORECAST else "observed_at"
        self._limits = limits
        self._zone = zone
        self._times: dict[str, int] = {}

    def parse(self, raw: bytes | None) -> Any:
        """The record's JSON: one event, or a list of them."""
        limits = self._limits
        if raw is None:
            raise Refused("null_record", "The record has no value; send a JSON object.")
        if len(raw) > limits.record_bytes:
            raise Refused(
                "record_too_large",
                f"The record has {len(raw)} bytes; keep it to {limits.record_bytes} or raise limits.record_bytes.",
            )
        try:
            body = orjson.loads(raw)
        except orjson.JSONDecodeError:
            body = self._parse_leniently(raw)
        if type(body) is list and len(body) > limits.events_per_record:
            raise Refused(
                "record_too_large",
                f"The record holds {len(body)} events; split it or raise limits.events_per_record.",
            )
        return body

    def event(self, body: Any, timestamp: int, origin: Any = None) -> Event:
        """One event. `timestamp` is the Kafka record's."""
        if type(body) is not dict:
            raise Refused("wrong_type", f"The event is {_JSON_TYPES[type(body)]}; send a JSON object.")
        limits, times, get = self._limits, self._times, body.get

        series: Any = get("series")
        if not (type(series) is str and 0 < len(series) <= limits.name_length and series.isprintable()):
            check_name("series", _typed("series", series, (str,), "a string"), limits)
        given = get("time")
        time = times.get(given) if type(given) is str else None
        if time is None:
            time = self._time("time", given)
        value = get("value")
        if not (type(value) is float and abs(value) <= limits.magnitude):
            value = self._number("value", value)

        known = 3
        given = get(self._at_field)
        dated = given is not None
        if dated:
            known = 4
            at = times.get(given) if type(given) is str else None
            if at is None:
                at = self._time(self._at_field, given)
        elif EARLIEST <= timestamp <= LATEST:
            at = timestamp
        else:
            at = self._time("record timestamp", timestamp)
        if len(body) == known:
            return (at, self._kind, series, time, value, None, nan, nan, dated, origin)

        horizon, lower, upper = self._forecast_options(body) if self._kind == FORECAST else (None, nan, nan)
        if len(body) > known + (horizon is not None):
            self._check_depth(body)
        return (at, self._kind, series, time, value, horizon, lower, upper, dated, origin)

    def _forecast_options(self, body: dict[str, Any]) -> tuple[str | int | None, float, float]:
        horizon, lower, upper = body.get("horizon"), body.get("lower"), body.get("upper")
        if type(horizon) is float and horizon.is_integer():
            horizon = int(horizon)
        if horizon is not None:
            check_horizon(_typed("horizon", horizon, (str, int), "a string or an integer"), self._limits)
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
