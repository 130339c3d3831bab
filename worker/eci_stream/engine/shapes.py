"""Many events with the same flat fields, as columns. msgspec checks each field's type as it parses."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Final, TypeAlias

import msgspec

Columns: TypeAlias = dict[str, list[Any]]

_MOST_FIELDS: Final = 64
_TIME: Final = str | int | float
_TYPES: Final[dict[str, Any]] = {
    "series": str,
    "horizon": str | int | float | None,
    **dict.fromkeys(("time", "issued_at", "observed_at"), _TIME),
    **dict.fromkeys(("value", "lower", "upper"), float),
}
_LISTS: Final[dict[str, Any]] = {field: list[kind] for field, kind in _TYPES.items()}  # type: ignore[valid-type]
_FLAT: Final = str | int | float | bool | None
# Spelt out, because that takes a third of the time of an attrgetter.
_COLUMN_OF: Final[dict[str, Callable[[list[Any]], list[Any]]]] = {
    "series": lambda events: [event.series for event in events],
    "horizon": lambda events: [event.horizon for event in events],
    "time": lambda events: [event.time for event in events],
    "issued_at": lambda events: [event.issued_at for event in events],
    "observed_at": lambda events: [event.observed_at for event in events],
    "value": lambda events: [event.value for event in events],
    "lower": lambda events: [event.lower for event in events],
    "upper": lambda events: [event.upper for event in events],
}


class Shape:
    """Events with just these fields. Its methods raise ValueError for any other."""

    def __init__(self, fields: tuple[str, ...]) -> None:
        # Their own fields' names may be any text.
        names = {field if field in _TYPES else f"field_{place}": field for place, field in enumerate(fields)}
        kinds = [(name, _TYPES.get(field, _FLAT)) for name, field in names.items()]
        self._struct: Any = msgspec.defstruct("Event", kinds, rename=names, forbid_unknown_fields=True, gc=False)
        self._parse = msgspec.json.Decoder(self._struct).decode
        self._known = [field for field in fields if field in _TYPES]

    def columns_in_json(self, raws: list[bytes]) -> Columns:
        return self._columns(list(map(self._parse, raws)))

    def columns_in(self, bodies: list[Any]) -> Columns:
        if set(map(type, bodies)) != {dict}:
            raise ValueError("they are not all JSON objects")
        return self._columns(msgspec.convert(bodies, list[self._struct]))  # type: ignore[name-defined]

    def _columns(self, structs: list[Any]) -> Columns:
        return {field: _COLUMN_OF[field](structs) for field in self._known}


_cached_shape: Final = lru_cache(maxsize=64)(Shape)


def shape_of(body: Any) -> Shape:
    if type(body) is not dict or len(body) > _MOST_FIELDS:
        raise ValueError("it is no event of a usual size")
    return _cached_shape(tuple(body))


def typed(columns: Columns) -> Columns:
    """Columns from another source, as a `Shape` would give them."""
    return {field: msgspec.convert(column, _LISTS[field]) for field, column in columns.items()}
