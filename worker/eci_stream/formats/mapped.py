"""Decodes records in someone else's shape. Each is put into ours, and then passes the same checks as any other."""

import logging
from collections.abc import Callable, Iterable
from datetime import UTC, timedelta, tzinfo
from functools import cache, partial
from itertools import chain, repeat
from operator import contains, itemgetter
from typing import Any, Final

import orjson

from eci_stream.engine.checks import Refused, Skipped
from eci_stream.engine.decode import NOT_ALIKE, Decoder
from eci_stream.engine.events import FORECAST, Event
from eci_stream.engine.policy import Limits
from eci_stream.engine.shapes import typed
from eci_stream.formats import envelopes, values
from eci_stream.formats.logical import ColumnTime, Instant, WallTime
from eci_stream.formats.names import joined_names
from eci_stream.formats.paths import Absent, follow, steps_in
from eci_stream.formats.schemas import ProtobufMessage
from eci_stream.settings.mapping import KEY, TIMESTAMP, FieldPath, Mapping

log = logging.getLogger(__name__)

LONGEST_KEY: Final = 4095  # a fetch may cut a longer one short
LONGEST_EXTRA: Final = 4096

_DEEPEST_EXTRA: Final = 200
_TIMES: Final = ("time", "issued_at", "observed_at")
_REQUIRED: Final = ("series", "time", "value")
_UNSET: Final[dict[str, tuple[Any, ...]]] = {"horizon": ("",)} | dict.fromkeys(_TIMES, ("", 0))
_NO_TIMESTAMP: Final = -1
_CACHE_SIZE: Final = 20_000
_ZONE_ASSUMED: Final = (
    "The {role}' {source} comes from a column with no time zone, and is read as {zone}. "
    "Set tz under [input.{role}] to the zone that the database means, even if it is that one."
)
_TZ_UNUSED: Final = (
    "The {role}' {source} is read as UTC, and tz does not apply to it. If it comes from a column that holds the clock "
    'time of {zone}, set local_times = ["time"] under [input.{role}]. If UTC is right, set local_times = [].'
)


class MappedDecoder(Decoder):
    """`parse` and `event` also raise `Skipped`."""

    is_mapped = True

    def __init__(self, kind: int, limits: Limits, zone: tzinfo | None, mapping: Mapping) -> None:
        super().__init__(kind, limits, zone)
        self._mapping, self._role = mapping, "forecasts" if kind == FORECAST else "labels"
        self._name_parts, self._paths, self._kept = mapping.name_parts(), mapping.paths(), mapping.kept()
        paths = [part for part in self._name_parts if isinstance(part, FieldPath)]
        self._sources = {"series": ", ".join(path.text for path in paths)}
        self._sources |= {field: path.text for field, path in self._paths.items()}
        roots = {path.root for path in (*paths, *self._paths.values(), *self._kept.values())}
        self.reads_key, self._reads_only_value = KEY in roots, roots == {None}
        self._joined_names = joined_names(kind, tuple(self._name_parts))
        scale = mapping.decimal_scale
        as_number = values.as_number if scale is None else partial(values.as_scaled, scale)
        self._readers: dict[str, Callable[[Any], Any]] = dict.fromkeys(self._paths, as_number)
        self._readers |= {field: partial(self._instant, field) for field in _TIMES} | {"horizon": values.as_horizon}
        self._instants: dict[tuple[str, type, Any], int] = {}

    def parse(self, raw: bytes | None) -> Any:
        if raw is None:
            raise Skipped("tombstone")
        return super().parse(raw)

    def event(self, body: Any, timestamp: int, origin: Any = None, key: bytes | None = None) -> Event:
        body = self._opened(body)
        envelopes.skip_unless_row(body)
        roots = self._roots(body, timestamp, key)
        pieces = self._name_pieces(roots)
        ours: dict[str, Any] = {"series": "".join(pieces)}
        for field, path in self._paths.items():
            if (value := self._read(field, path, roots, self._readers[field])) is not None:
                ours[field] = value
        if type(body) is ProtobufMessage and ours.get("lower") == ours.get("upper") == 0:
            del ours["lower"], ours["upper"]
        try:
            event = super().event(ours, timestamp, origin)
        except Refused as refusal:
            field, _, rest = str(refusal).removeprefix('"').partition('" ')
            raise (_at(field, self._sources[field], refusal.reason, rest) if field in ours else refusal) from None
        if self._joined_names:
            self._joined_names.check(pieces)
        if self._kept:
            event.extra = self._extra(roots)
        return event

    def series_in(self, raw: bytes | None, key: bytes | None) -> str | None:
        try:
            body = self._opened(self.parse(raw))
        except (Refused, Skipped):
            body = {}  # the key alone may name it
        try:
            return "".join(self._name_pieces(self._roots(body, _NO_TIMESTAMP, key)))
        except Refused:
            return None

    def parse_all(self, raws: list[Any]) -> list[Any] | None:
        """The JSON of many records, or None if any of them needs `parse`."""
        try:
            return list(map(orjson.loads, raws)) if max(map(len, raws)) <= self._limits.record_bytes else None
        except (orjson.JSONDecodeError, TypeError):
            return None

    def alike_records(self, raws: list[Any], timestamps: Iterable[int], origins: Iterable[Any]) -> list[Event] | None:
        bodies = self.parse_all(raws)
        return bodies and self.alike_events(bodies, timestamps, origins)

    def alike_events(self, bodies: list[Any], timestamps: Iterable[int], origins: Iterable[Any]) -> list[Event] | None:
        kinds = set(map(type, bodies))
        if not self._reads_only_value or not all(issubclass(kind, dict) for kind in kinds):
            return None
        try:
            names = set(chain.from_iterable(bodies))
            if envelopes.PAYLOAD in names or not names.isdisjoint(envelopes.MARKS):
                bodies = list(map(self._opened, bodies))
                for body in bodies:
                    envelopes.skip_unless_row(body)
                if len({(type(body), envelopes.PAYLOAD in body) for body in bodies}) > 1:
                    return None
            pieces = self._name_columns(bodies)
            columns = {"series": list(map("".join, zip(*pieces, strict=True)))} | self._columns(bodies)
            if ProtobufMessage in kinds and any(0 in columns.get(field, ()) for field in ("lower", *_TIMES)):
                return None
            events = self._from_columns(typed(columns), timestamps, origins)
            if self._joined_names:
                for one in dict.fromkeys(zip(*pieces, strict=True)):
                    self._joined_names.check(one)
            for event, body in zip(events, bodies, strict=True) if self._kept else ():
                event.extra = self._extra({None: body})
        except (Skipped, *NOT_ALIKE):
            return None
        return events

    def _name_columns(self, bodies: list[Any]) -> list[list[str]]:
        pieces = [
            [part] * len(bodies) if isinstance(part, str) else _all_read(_column(bodies, part), values.as_name, str)
            for part in self._name_parts
        ]
        if any("" in column for column in pieces):
            raise TypeError
        return pieces

    def _columns(self, bodies: list[Any]) -> dict[str, list[Any]]:
        columns: dict[str, list[Any]] = {}
        for field, path in self._paths.items():
            column = _column(bodies, path)
            if field in _REQUIRED or column.count(None) < len(bodies):
                columns[field] = _all_read(
                    column, self._readers[field], None if field in (*_TIMES, "horizon") else float
                )
        return columns

    def _opened(self, body: Any) -> Any:
        try:
            return envelopes.opened(body)
        except RecursionError:
            raise self._too_deep() from None

    def _roots(self, body: Any, timestamp: int, key: bytes | None) -> dict[str | None, Any]:
        if not isinstance(body, dict):
            raise Refused("wrong_type", f"The event is {values.describe(body)}; a mapping reads an object.")
        if self._reads_only_value:
            return {None: body}
        sent_at = None if timestamp == _NO_TIMESTAMP else Instant(timestamp)
        return {None: body, TIMESTAMP: sent_at, KEY: self._key(key) if self.reads_key and key is not None else None}

    def _key(self, raw: bytes) -> Any:
        """Text, unless it is a JSON object or string: 007 and 1.10 are names."""
        if len(raw) > LONGEST_KEY:
            raise Refused("record_too_large", f"The record's key is over {LONGEST_KEY} bytes; map a field instead.")
        try:
            return self._opened(orjson.loads(raw)) if raw.startswith((b"{", b'"')) else raw.decode()
        except ValueError:
            try:
                return raw.decode()
            except UnicodeDecodeError:
                return raw

    def _name_pieces(self, roots: dict[str | None, Any]) -> tuple[str, ...]:
        parts = self._name_parts
        return tuple(part if isinstance(part, str) else self._read("series", part, roots, _name_part) for part in parts)

    def _read(self, field: str, path: FieldPath, roots: dict[str | None, Any], read: Callable[[Any], Any]) -> Any:
        try:
            found = _find(roots, path)
            is_unset = type(roots[None]) is ProtobufMessage and found in _UNSET.get(field, ())
            if found is not None and not is_unset:
                return read(found)
        except Absent as absent:
            if not path.may_be_absent:
                raise _at(field, path.text, "missing_field", f"is missing: {absent}.") from None
        except Refused as refusal:
            raise _at(field, path.text, refusal.reason, str(refusal)) from None
        if field in _REQUIRED:
            raise _at(field, path.text, "missing_field", "is null; every event needs one.")
        return None

    def _instant(self, field: str, given: Any) -> int:
        if not isinstance(given, int | str):
            return self._new_instant(field, given)
        if (time := self._instants.get(key := (field, type(given), given))) is None:
            time = self._new_instant(field, given)
            if len(self._instants) >= _CACHE_SIZE:
                self._instants.clear()
            if type(given) is not str or len(given) < 64:
                self._instants[key] = time
        return time

    def _new_instant(self, field: str, given: Any) -> int:
        mapping, zone, unit = self._mapping, self._zone, self._mapping.unit_of(field)
        time = values.as_time(given, unit, zone, f"{field}_unit")
        if values.counts_in_utc(given, unit):
            if field in (mapping.local_times or ()):
                return values.as_time(WallTime(time), unit, zone, f"{field}_unit")
            # With Connect's schemas off, a column with no zone looks like any other count since the epoch.
            may_be_local = type(given) is not str and (mapping.tz is not None or "after" in self._paths[field].steps)
            if field == "time" and may_be_local and mapping.local_times is None and not _is_utc(zone):
                _warn_once(_TZ_UNUSED.format(role=self._role, source=self._sources[field], zone=zone))
        elif type(given) is ColumnTime and mapping.tz is None:
            _warn_once(_ZONE_ASSUMED.format(role=self._role, source=self._sources[field], zone=zone or UTC))
        return time

    def _extra(self, roots: dict[str | None, Any]) -> dict[str, Any]:
        extra = {}
        for name, path in self._kept.items():
            try:
                extra[name] = values.as_json(_find(roots, path), min(self._limits.json_depth, _DEEPEST_EXTRA))
            except Absent:
                continue
            except Refused as refusal:
                raise _at("keep", path.text, refusal.reason, str(refusal)) from None
        if (size := len(orjson.dumps(extra))) > LONGEST_EXTRA:
            raise Refused("record_too_large", f"The fields in keep have {size} bytes; keep at most {LONGEST_EXTRA}.")
        return extra


def _find(roots: dict[str | None, Any], path: FieldPath) -> Any:
    found = follow(roots[path.root], path)
    if path.root == KEY and not path.steps and isinstance(found, dict) and len(found) == 1:
        (found,) = found.values()  # a table's key of one column
    return found


def _name_part(given: Any) -> str:
    if not (name := values.as_name(given)):
        raise Refused("bad_name", "is empty; give it a name.")
    return name


def _column(bodies: list[Any], path: FieldPath) -> list[Any]:
    """Raises KeyError or TypeError where `follow` is needed."""
    column, steps = bodies, steps_in(bodies[0], path)
    for step in steps:
        if path.may_be_absent and not any(map(contains, column, repeat(step))) and not step.isdecimal():
            return [None] * len(bodies)
        column = list(map(itemgetter(step), column))
    return column


def _all_read(column: list[Any], read: Callable[[Any], Any], ready: type | None) -> list[Any]:
    """`ready` is the type that needs no reading. Without one, values repeat, and each is read once."""
    types = set(map(type, column))
    if types == {ready}:
        return column
    if ready is None and len(types) == 1:
        return list(map({given: read(given) for given in set(column)}.__getitem__, column))
    return list(map(read, column))


def _at(field: str, source: str, reason: str, rest: str) -> Refused:
    return Refused(reason, f'"{field}" {rest}' if source == field else f'"{field}", mapped to {source}, {rest}')


def _is_utc(zone: tzinfo | None) -> bool:
    return zone is None or zone.utcoffset(None) == timedelta(0)


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
