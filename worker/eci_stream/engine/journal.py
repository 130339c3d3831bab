"""The journal: each batch's events in the order they were applied, as JSON with one array per field."""

from dataclasses import dataclass
from math import nan
from typing import Any, Final

import orjson

from eci_stream.engine.events import DROP, FORECAST, LABEL, REPAIRS, SCATTER, SWEEP, Event
from eci_stream.engine.policy import Policy
from eci_stream.engine.stored import check_version, damaged

VERSION: Final = 2  # as 1, but its policy may be one that a reader of format 1 would misread
LARGEST_ENTRY_BYTES: Final = 512 * 1024

_WHAT: Final = "journal entry"
_NONE: Final = type(None)
# In the order of an event's fields.
_COLUMNS: Final[dict[str, set[type]]] = {
    "at": {int},
    "kind": {int},
    "series": {str},
    "time": {int},
    "value": {float},
    "horizon": {str, int, _NONE},
    "lower": {float, _NONE},
    "upper": {float, _NONE},
    "dated": {bool},
}
_EVENTS_PER_ENTRY: Final = 4096


@dataclass(frozen=True)
class Entry:
    """Some of a batch's events, and the wall clock at which they were applied."""

    sequence: int
    now: int
    policy: Policy | None  # given where it differs from the entry before
    events: list[Event]
    fresh: bool = False  # the partition had no state before this entry


def encode_entries(
    first_sequence: int, now: int, policy: Policy | None, events: list[Event], *, fresh: bool = False
) -> list[bytes]:
    """Encode a batch as consecutive entries, each small enough for one Kafka record."""
    entries: list[bytes] = []
    start, size = 0, _EVENTS_PER_ENTRY
    while start < len(events):
        entry: dict[str, Any] = {"v": VERSION, "sequence": first_sequence + len(entries), "now": now}
        if policy is not None and not entries:
            entry["policy"] = policy.to_dict()
        if fresh and not entries:
            entry["fresh"] = True
        some = events[start : start + size]
        entry.update(zip(_COLUMNS, _columns_of(some), strict=True))
        extras = [event.extra for event in some]
        if extras.count(None) < len(extras):
            entry["extra"] = extras
        encoded = orjson.dumps(entry)
        if len(encoded) > LARGEST_ENTRY_BYTES and size > 1:
            size //= 2
        else:
            entries.append(encoded)
            start += size
    return entries


def _columns_of(events: list[Event]) -> tuple[list[Any], ...]:
    """Spelt out, because that takes half the time of any loop over the fields."""
    return (
        [event.known_at for event in events],
        [event.kind for event in events],
        [event.series for event in events],
        [event.time for event in events],
        [event.value for event in events],
        [event.horizon for event in events],
        [event.lower for event in events],
        [event.upper for event in events],
        [event.dated for event in events],
    )


def encode_empty_entry(sequence: int, now: int, first: dict[str, Any], fresh_policy: Policy | None = None) -> bytes:
    """An entry with no events, which begins with fields that the engine passes over."""
    entry = first | {"v": VERSION, "sequence": sequence, "now": now} | dict.fromkeys(_COLUMNS, ())
    return orjson.dumps(entry | ({"policy": fresh_policy.to_dict(), "fresh": True} if fresh_policy else {}))


def decode_entry(value: bytes) -> Entry:
    try:
        entry = orjson.loads(value)
        check_version(_WHAT, entry.get("v"), VERSION)
        for name, types in _COLUMNS.items():
            column = entry[name]
            if type(column) is not list or len(column) != len(entry["at"]) or not set(map(type, column)) <= types:
                raise ValueError(f'column "{name}" is malformed')
        if not set(entry["kind"]) <= {LABEL, FORECAST, SWEEP, DROP, SCATTER, *REPAIRS}:
            raise ValueError("it holds an unknown kind of event")
        if type(entry["sequence"]) is not int or type(entry["now"]) is not int:
            raise ValueError("its sequence or time is malformed")
        for name in ("lower", "upper"):
            entry[name] = [nan if end is None else end for end in entry[name]]
        events = list(map(Event, *(entry[name] for name in _COLUMNS)))
        for event, extra in zip(events, entry["extra"], strict=True) if "extra" in entry else ():
            event.extra = extra if extra is None else {**extra}
        policy = Policy.from_dict(entry["policy"]) if "policy" in entry else None
        return Entry(entry["sequence"], entry["now"], policy, events, entry.get("fresh") is True)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise damaged(_WHAT, error) from error
