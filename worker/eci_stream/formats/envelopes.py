"""Kafka Connect's JSON envelope, and Debezium's change events."""

from typing import Any, Final

from eci_stream.engine.checks import Skipped
from eci_stream.formats.logical import typed

PAYLOAD: Final = "payload"
MARKS: Final = frozenset({"schema", "op", "__op", "__deleted"})  # a record with none of these needs nothing from here

_NO_ROW: Final = {"d": "delete", "t": "truncate", "m": "message"}


class Envelope(dict[str, Any]):
    """Holds only the payload, with the types that its schema gave it."""


def opened(body: Any) -> Any:
    """An `Envelope` if the body is one, or else the body."""
    if type(body) is dict and len(body) == 2 and PAYLOAD in body:
        schema = body.get("schema", "")
        if schema is None or (type(schema) is dict and "type" in schema):
            return Envelope(payload=_typed(body[PAYLOAD], schema))
    return body


def skip_unless_row(body: Any) -> None:
    """Raises `Skipped` for a change that leaves no row: a deleted row's last value is no new label."""
    change = body[PAYLOAD] if type(body) is Envelope else body
    if change is None and type(body) is Envelope:
        raise Skipped("tombstone")
    if not isinstance(change, dict):
        return
    if len(change) == 1 and type(change.get(PAYLOAD)) is dict:
        change = change[PAYLOAD]
    is_change = "before" in change or "after" in change or type(change.get("source")) is dict
    operation = change.get("op") if is_change else change.get("__op")
    if type(operation) is str and operation in _NO_ROW:
        raise Skipped(_NO_ROW[operation])
    if change.get("__deleted") in ("true", True):
        raise Skipped("delete")


def _typed(value: Any, schema: Any) -> Any:
    if type(schema) is not dict:
        return value
    if type(value) is list:
        return [_typed(item, schema.get("items")) for item in value]
    if type(value) is not dict:
        return typed(value, schema.get("name"), schema.get("parameters"))
    if type(fields := schema.get("fields")) is not list:
        return {name: _typed(item, schema.get("values")) for name, item in value.items()}
    return value | {
        name: _typed(value[name], field)
        for field in fields
        if type(field) is dict and type(name := field.get("field")) is str and name in value
    }
