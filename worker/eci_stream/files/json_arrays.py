"""Finds the rows in JSON: one object to a line, or the objects of an array at any depth."""

import json
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

from eci_stream.errors import InputError
from eci_stream.files import limits
from eci_stream.files.cells import Grid, Rows, cell_of

Record = dict[str, Any]
# An object, and the fields of the array elements that enclose it.
_Nested = tuple[Record, Record]

_DEEPEST = 16
_MOST_ARRAYS = 100


def json_grids(name: str, text: str, guessed_encoding: str | None, wanted: str | None) -> Iterator[Grid]:
    """The outermost objects, then each array inside them by its path. Arrays with one path are joined."""

    def grid(records: list[_Nested], lines: list[int] | None = None, path: str | None = None) -> Grid:
        return Grid(partial(_rows, name, records, lines), None, guessed_encoding, path, is_typed=True)

    lines, values = _values(name, text.lstrip("\ufeff"))
    is_envelope = len(values) == 1 and isinstance(values[0], dict)
    if any(isinstance(value, list) for value in values):
        values = [each for value in values for each in (value if isinstance(value, list) else [value])]
        lines = list(range(1, len(values) + 1))
    records = _objects(name, values, lines)
    if not is_envelope and wanted is None:
        yield grid(records, lines)
    paths = []
    for path, inner in _arrays(name, records, is_envelope):
        paths.append(path)
        if wanted is None or wanted.casefold() == path.casefold():
            yield grid(inner, path=path)
    if wanted is not None and paths and wanted.casefold() not in map(str.casefold, paths):
        raise InputError(f"{name} has no array {wanted!r}. Give --sheet one of {paths}.")
    if is_envelope or wanted is not None:
        yield grid(records, lines)


def _values(name: str, text: str) -> tuple[list[int], list[Any]]:
    lines, values = [], []
    decoder = json.JSONDecoder()
    line, counted, at = 1, 0, 0
    while (found := limits.JSON_GAP.match(text, at)) and (at := found.end()) < len(text):
        line, counted = line + text.count("\n", counted, at), at
        try:
            value, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise InputError(f"{name}, line {error.lineno}: this is not valid JSON ({error.msg}).") from None
        except (RecursionError, ValueError):
            raise InputError(f"{name}, line {line}: the JSON is nested too deeply or has a huge number.") from None
        if not isinstance(value, dict | list):
            raise InputError(f"{name}, line {line}: expected a JSON object.")
        lines.append(line)
        values.append(value)
    return lines, values


def _objects(name: str, values: list[Any], lines: list[int]) -> list[_Nested]:
    outside: Record = {}
    for line, value in zip(lines, values, strict=True):
        if not isinstance(value, dict):
            raise InputError(f"{name}, line {line}: expected a JSON object.")
    return [(_flat(value), outside) for value in values]


def _flat(record: Record, depth: int = 0) -> Record:
    """The fields of inner objects get dotted names."""
    if depth == _DEEPEST or dict not in map(type, record.values()):
        return record
    flat = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update({f"{key[:100]}.{inner}": each for inner, each in _flat(value, depth + 1).items()})
        else:
            flat[key] = value
    return flat


def _arrays(name: str, records: list[_Nested], is_envelope: bool) -> Iterator[tuple[str, list[_Nested]]]:
    """Outermost first. An enclosing element's fields are named after its array, so that none passes for a row's own."""
    waiting = deque([("", records)])
    for _ in range(_MOST_ARRAYS):
        if not waiting:
            return
        path, records = waiting.popleft()
        if path:
            yield path, records
        prefix = path.rpartition(".")[2] or "parent"
        inner: dict[str, list[_Nested]] = {}
        for record, outside in records:
            arrays = {key: value for key, value in record.items() if _holds_objects(value)}
            if arrays and (path or not is_envelope):
                limits.check_shape(name, 0, len(outside) + len(record))
                outside = outside | {f"{prefix}.{key}": value for key, value in record.items() if key not in arrays}
            for key, array in arrays.items():
                rows = inner.setdefault(f"{path}.{key}" if path else key, [])
                rows += [(_flat(each), outside) for each in array if each is not None]
        waiting += inner.items()


def _holds_objects(value: object) -> bool:
    return isinstance(value, list) and set(map(type, value)) - {type(None)} == {dict}


def _rows(name: str, records: list[_Nested], lines: list[int] | None) -> Rows:
    keys: Record = {}
    for record, _ in records:
        keys.update(record)
    for outside in {id(outside): outside for _, outside in records}.values():
        keys.update(outside)
    limits.check_shape(name, len(records), len(keys))
    yield 1, list(keys)
    for line, (record, outside) in zip(lines or range(1, len(records) + 1), records, strict=True):
        fields = outside | record if outside else record
        yield line, ["[...]" if isinstance(value, list) else cell_of(value) for value in map(fields.get, keys)]
