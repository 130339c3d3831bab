"""Reads Avro by its writer's schema."""

import json
from collections.abc import Callable
from io import BytesIO
from typing import Any, Final
from uuid import UUID

import fastavro
from fastavro import _read_py
from fastavro.read import LOGICAL_READERS

from eci_stream.formats.logical import DECIMALS, TEXT_TIME_TYPES, TIME_TYPES, decimal_of
from eci_stream.formats.schemas import Reader, Renamed, Schema

_OURS: Final = "eci-"  # fastavro's own readers give datetimes, which are slow, and fail a record for any one field
_OLD_NAMES: Final = f"{_OURS}old-names"
_NAMED: Final = ("record", "error", "enum", "fixed")


def _decimal(raw: bytes, schema: dict[str, Any], _: Any) -> Any:
    return decimal_of(raw, schema["scale"])


def _reading(convert: Callable[[Any], Any]) -> Callable[[Any, Any, Any], Any]:
    return lambda value, _writer, _reader: convert(value)


_READERS: Final[dict[str, Any]] = {
    **{f"{base}-{_OURS}{name}": _reading(convert) for name, convert in TIME_TYPES.items() for base in ("int", "long")},
    **{f"{base}-{_OURS}{name}": _decimal for name in DECIMALS for base in ("bytes", "fixed")},
    **{f"string-{_OURS}{name}": _reading(convert) for name, convert in TEXT_TIME_TYPES.items()},
    f"record-{_OURS}renamed": lambda fields, schema, _: Renamed(fields, schema[_OLD_NAMES]),
    f"fixed-{_OURS}uuid": _reading(lambda raw: str(UUID(bytes=raw))),
}
LOGICAL_READERS.update(_READERS)


def reader_for(schema: Schema) -> Reader:
    named: dict[str, Any] = {}
    for text in schema.references.values():
        fastavro.parse_schema(_with_our_types(json.loads(text)), named)
    parsed = fastavro.parse_schema(_with_our_types(json.loads(schema.text)), named)
    if not isinstance(parsed, dict) or parsed["type"] != "record":  # only a record carries its named types along
        wrapper = {"type": "record", "name": "eci.Wrapper", "fields": [{"name": "it", "type": parsed}]}
        inner = _reader(wrapper | {"__fastavro_parsed": True, "__named_schemas": named}, named)
        return lambda raw: inner(raw)["it"]
    return _reader(parsed, named)


def codec_for(schema: Schema) -> tuple[Reader, Callable[[dict[str, Any]], bytes]]:
    """For a schema of ours. A later release may add fields at its end, so bytes may be left over."""
    parsed = fastavro.parse_schema(_with_our_types(json.loads(schema.text)))

    def write(fields: dict[str, Any]) -> bytes:
        fastavro.schemaless_writer(stream := BytesIO(), parsed, {"intervals": (), "quantiles": ()} | fields)
        return stream.getvalue()

    return lambda raw: fastavro.schemaless_reader(BytesIO(raw), parsed, None), write


def _reader(parsed: Any, named: dict[str, Any]) -> Reader:
    # The compiled reader would overflow the C stack on a deep enough record. Python's raises.
    read = _read_py.schemaless_reader if _is_recursive(parsed, named, ()) else fastavro.schemaless_reader

    def read_whole(raw: bytes) -> Any:
        body = read(stream := BytesIO(raw), parsed, None)
        if stream.tell() != len(raw):
            raise ValueError("bytes are left over")
        return body

    return read_whole


def _with_our_types(node: Any) -> Any:
    """Connect's name for a type comes first, since Avro's cannot say that a column has no zone."""
    if isinstance(node, list):
        return list(map(_with_our_types, node))
    if not isinstance(node, dict):
        return node
    # Reading uses no default, and other people's are often invalid.
    node = {key: value for key, value in node.items() if key != "default"}
    for key in node.keys() & {"type", "fields", "items", "values"}:
        node[key] = _with_our_types(node[key])
    logical = node.pop("logicalType", None)
    if old_names := {old: field["name"] for field in node.get("fields", ()) for old in field.get("aliases", ())}:
        return node | {"logicalType": f"{_OURS}renamed", _OLD_NAMES: old_names}
    for name in (node.get("connect.name"), logical):
        if f"{node['type']}-{_OURS}{name}" in _READERS:
            # Avro's scale is 0 unless given. Connect's must be given.
            scale = node.get("connect.parameters", {}).get("scale", 0 if logical == "decimal" else None)
            return {"scale": scale} | node | {"logicalType": f"{_OURS}{name}"}
    return node


def _is_recursive(node: Any, named: dict[str, Any], within: tuple[str, ...]) -> bool:
    """Also refuses an array whose items take no bytes, of which ten bytes could claim any number."""
    if isinstance(node, str):
        return node in within or (node in named and _is_recursive(named[node], named, within))
    if isinstance(node, list):
        return any([_is_recursive(branch, named, within) for branch in node])  # noqa: C419 - all must be checked
    if node["type"] in _NAMED:
        return _is_recursive([field["type"] for field in node.get("fields", ())], named, (*within, node["name"]))
    if node["type"] == "array" and _takes_no_bytes(node["items"], named):
        raise ValueError("it has an array of items that hold nothing")
    return _is_recursive(node.get("items") or node.get("values") or node["type"], named, within)


def _takes_no_bytes(node: Any, named: dict[str, Any]) -> bool:
    node = named.get(node, node) if isinstance(node, str) else node
    if not isinstance(node, dict):
        return bool(node == "null")
    if "fields" in node:
        return all(_takes_no_bytes(field["type"], named) for field in node["fields"])
    return bool(node["type"] == "null" or node.get("size") == 0)
