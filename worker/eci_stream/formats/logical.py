"""What a schema says that a number or some bytes mean. Kafka Connect, Debezium and Avro each have their own names."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Final

from eci_stream.engine.times import DAY_MS, parse_time
from eci_stream.instants import TimeError

DECIMALS: Final = ("org.apache.kafka.connect.data.Decimal", "decimal")

_LONGEST_DECIMAL_BYTES: Final = 256
_LARGEST_SCALE: Final = 1000


class Instant(int):
    """Epoch milliseconds."""

    __slots__ = ()


class WallTime(int):
    """What a clock in an unstated zone showed, as milliseconds since it showed 1970."""

    __slots__ = ()


class ColumnTime(WallTime):
    """From a database column with no zone. Connect and Debezium define it as UTC, but cannot know."""

    __slots__ = ()


class Span(int):
    """A time of day, a duration or a year: a number, and no instant in any unit."""

    __slots__ = ()


@dataclass(frozen=True)
class Unusable:
    """A value that does not fit its type. It rejects the event only if a mapping reads it."""

    what: str


def _counted(kind: type[int], times: int = 1, per: int = 1) -> Callable[[int], int]:
    return kind if times == per else lambda count: kind(count * times // per)


TIME_TYPES: Final[dict[str, Callable[[int], int]]] = {
    "org.apache.kafka.connect.data.Timestamp": Instant,
    "org.apache.kafka.connect.data.Date": _counted(ColumnTime, times=DAY_MS),
    "org.apache.kafka.connect.data.Time": Span,
    "io.debezium.time.Date": _counted(ColumnTime, times=DAY_MS),
    "io.debezium.time.Timestamp": ColumnTime,
    "io.debezium.time.MicroTimestamp": _counted(ColumnTime, per=1000),
    "io.debezium.time.NanoTimestamp": _counted(ColumnTime, per=1_000_000),
    **{f"io.debezium.time.{name}": Span for name in ("Time", "MicroTime", "NanoTime", "MicroDuration", "Year")},
    "timestamp-millis": Instant,
    "timestamp-micros": _counted(Instant, per=1000),
    "timestamp-nanos": _counted(Instant, per=1_000_000),
    "local-timestamp-millis": WallTime,
    "local-timestamp-micros": _counted(WallTime, per=1000),
    "local-timestamp-nanos": _counted(WallTime, per=1_000_000),
    "date": _counted(WallTime, times=DAY_MS),
    "time-millis": Span,
    "time-micros": Span,
}


def _column_time(text: str) -> ColumnTime | Unusable:
    try:
        return ColumnTime(parse_time(text if "T" in text else text.replace("Z", "T00:00Z")))
    except TimeError:
        return Unusable("a date that is invalid or out of range")


# With time.precision.mode=isostring, Debezium puts a Z on columns that have no zone.
TEXT_TIME_TYPES: Final = dict.fromkeys(("io.debezium.time.IsoTimestamp", "io.debezium.time.IsoDate"), _column_time)


def decimal_of(unscaled: bytes | str, scale: Any) -> Decimal | Unusable:
    """From a big-endian two's-complement integer, as bytes or in base64, and the digits after its point."""
    try:
        raw = base64.b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
        digits = int(str(scale))
    except ValueError:
        return Unusable("a decimal with no scale, or whose digits are not base64")
    if not 0 < len(raw) <= _LONGEST_DECIMAL_BYTES or abs(digits) > _LARGEST_SCALE:
        return Unusable("a decimal with no digits, or far too many")
    return Decimal(f"{int.from_bytes(raw, signed=True)}e{-digits}")


def typed(value: Any, name: Any, parameters: Any) -> Any:
    """A JSON value under the name and parameters of its type in Kafka Connect."""
    if type(name) is not str:
        return value
    if type(value) is int and name in TIME_TYPES:
        return TIME_TYPES[name](value)
    if type(value) is str and name in TEXT_TIME_TYPES:
        return TEXT_TIME_TYPES[name](value)
    if type(value) is str and name == DECIMALS[0]:  # with decimal.format=NUMERIC it is a number already
        return decimal_of(value, parameters.get("scale") if type(parameters) is dict else None)
    return value
