"""Where an event came from, and the two records that carry its original bytes: rejections and reroutes."""

import base64
import json
from math import nan
from typing import Any, Final, NamedTuple, TypeAlias

import msgspec
import orjson
from aiokafka import TopicPartition

from eci_stream.engine import published
from eci_stream.engine.checks import Refused, check_event, check_name
from eci_stream.engine.events import FORECAST, LABEL, MARKS, REPAIRS, Event, plain_fields, upkeep_event
from eci_stream.engine.health.rejections import Marks
from eci_stream.engine.policy import Limits
from eci_stream.engine.repairs import note_of
from eci_stream.engine.stored import check_version
from eci_stream.engine.times import EARLIEST, LATEST, format_time, parse_time
from eci_stream.formats.schemas import Framed
from eci_stream.formats.values import as_json
from eci_stream.kafka.records import LONGEST_KEY, Record

VERSION: Final = 1  # of a rerouted event
ORDER_VERSION: Final = 2  # as 1, with `after`, and it may be a repair: see orders.py
# JSON escapes can make this six times as long, and the result must still fit one record.
LONGEST_ORIGINAL: Final = 128 * 1024
_DEEPEST: Final = 200

# Where the labels and the forecasts ended: in the order's own partition, or in each one if the inputs are gathered.
Fence: TypeAlias = tuple[int, int] | tuple[tuple[int, ...], tuple[int, ...]]


class Element(NamedTuple):
    """One event of a record that holds an array."""

    record: Record
    place: int
    body: Any


class Rerouted(NamedTuple):
    """An event that another partition passed on, or an operator's order."""

    record: Record
    source: dict[str, Any]  # empty for a repair
    after: Fence | None = None  # only an order has one


class Original(msgspec.Struct, array_like=True, gc=False):
    """Enough of an input record for the rejection that its event may yet get."""

    topic: str
    partition: int
    offset: int
    index: int | None
    timestamp: int
    key: bytes | None
    value: bytes | None


class Forwarded(msgspec.Struct, gc=False):
    """An event that the reader of gathered inputs passed on, at its place in a record of many."""

    record: Record
    place: int
    original: Original
    is_scattered: bool
    after: None = None


Origin: TypeAlias = Record | Element | Rerouted | Forwarded
Position: TypeAlias = tuple[int, int]  # a record's offset, and a place in its array


def position_of(origin: Origin) -> Position:
    if isinstance(origin, Element | Forwarded):
        return origin.record.offset, origin.place
    return (origin.record if isinstance(origin, Rerouted) else origin).offset, 0


def is_misplaced(origin: Origin) -> bool:
    """Whether other events of its series may be on other partitions."""
    if isinstance(origin, Rerouted):
        return origin.after is None
    if isinstance(origin, Forwarded):
        return origin.is_scattered
    return (origin.record if isinstance(origin, Element) else origin).key is None


def original_in(origin: Record | Element, partition: TopicPartition, *, with_key: bool) -> Original:
    raw: bytes | None
    if isinstance(origin, Element):
        record, place, raw = origin.record, origin.place, _spell(origin.body)
    else:
        record, place, raw = origin, None, origin.value
    key = record.key[:LONGEST_KEY] if with_key and record.key else None
    return Original(partition.topic, partition.partition, record.offset, place, record.timestamp, key, raw)


def describe_source(origin: Origin, partition: TopicPartition, *, with_key: bool = False) -> dict[str, Any]:
    if isinstance(origin, Rerouted):
        return origin.source
    found = origin.original if isinstance(origin, Forwarded) else original_in(origin, partition, with_key=with_key)
    raw, original, encoding = found.value, None, "utf-8"
    if raw is not None:
        try:
            raw.decode()
            original = raw[:LONGEST_ORIGINAL].decode(errors="ignore")  # the cut may fall inside a character
        except UnicodeDecodeError:
            original, encoding = base64.b64encode(raw[:LONGEST_ORIGINAL]).decode(), "base64"
    key = {"key": base64.b64encode(found.key).decode()} if found.key else {}
    return {
        "topic": found.topic,
        "partition": found.partition,
        "offset": found.offset,
        "index": found.index,
        "timestamp": format_time(min(max(found.timestamp, EARLIEST), LATEST)),
        "original": original,
        "encoding": encoding,
        "truncated": raw is not None and len(raw) > LONGEST_ORIGINAL,
        **key,
    }


def original_of(source: dict[str, Any]) -> tuple[bytes | None, int]:
    """The bytes and the record timestamp that `describe_source` was given."""
    original, timestamp = source["original"], parse_time(source["timestamp"])
    if original is None:
        return None, timestamp
    return base64.b64decode(original) if source["encoding"] == "base64" else original.encode(), timestamp


def key_of(source: dict[str, Any]) -> bytes | None:
    return base64.b64decode(key) if (key := source.get("key")) else None


def _spell(body: Any) -> bytes:
    try:
        body = as_json(body, _DEEPEST) if isinstance(body, Framed) else body  # a typed time must not become a number
        return json.dumps(body, separators=(",", ":")).encode()  # orjson would turn NaN into null
    except (RecursionError, ValueError, TypeError, Refused):
        return b"(nested too deeply or too large to write out)"


def encode_rejection(source: dict[str, Any], reason: str, message: str) -> bytes:
    return msgspec.json.encode(published.Rejected(published.VERSION, reason, message, **source))


def encode_reroute(event: Event, source: dict[str, Any]) -> bytes:
    body = {"v": VERSION, "event": plain_fields(event), "source": source}
    return orjson.dumps(body if event.extra is None else body | {"extra": event.extra})


def decode_reroute(record: Record, limits: Limits) -> Event:
    """A redriven event comes unchecked, as its sender read it."""
    try:
        body = orjson.loads(record.value or b"")
        at, kind, series, time, value, horizon, lower, upper, dated = body["event"]
        check_version("rerouted event", int(body["v"]), ORDER_VERSION)
        if kind == MARKS:
            return _marks_event(record, at, series, body["marks"], limits)
        after = _fence(*body["after"]) if body["v"] == ORDER_VERSION else None
        kinds = (LABEL, FORECAST, *(REPAIRS if after else ()))
        if kind not in kinds or type(series) is not str or type(horizon) not in (str, int, type(None)):
            raise TypeError
        lower, upper = (nan, nan) if lower is None else (float(lower), float(upper))
        origin = Rerouted(record, {} if kind in REPAIRS else dict(body["source"]), after)
        event = Event(int(at), int(kind), series, int(time), float(value), horizon, lower, upper, bool(dated), origin)
        if kind in REPAIRS:
            _check_repair(event)
        else:
            published.Rejected(published.VERSION, "", "", **origin.source)  # or its later rejection would fail
            if after:
                original_of(origin.source)
                key_of(origin.source)
            if "extra" in body:
                event.extra = {**body["extra"]}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise not_the_workers() from None
    if after is None:
        check_event(event, limits)
    return event


def not_the_workers() -> Refused:
    return Refused("malformed_json", "The record is on a topic that only the worker writes; send it to an input topic.")


def encode_marks(marks: Marks, now: int) -> bytes:
    """Tells a series' home of its events that were rejected elsewhere."""
    event = plain_fields(upkeep_event(MARKS, marks.series, now))
    return orjson.dumps({"v": ORDER_VERSION, "event": event, "marks": tuple(marks)})


def _marks_event(record: Record, at: int, series: str, marks: Any, limits: Limits) -> Event:
    origin = Rerouted(record, {"marks": msgspec.convert(marks, Marks)})
    check_name("series", origin.source["marks"].series, limits)
    return Event(int(at), MARKS, str(series), 0, 0.0, origin=origin)


def _fence(labels: Any, forecasts: Any) -> Fence:
    if isinstance(labels, list):
        return tuple(map(int, labels)), tuple(map(int, forecasts))
    return int(labels), int(forecasts)


def _check_repair(event: Event) -> None:
    """The audit must be able to store it. Its series may be from before limits.name_length was lowered."""
    any_length = Limits(name_length=LONGEST_ORIGINAL)
    check_event(event, any_length)
    check_name("by", note_of(event).by, any_length)
