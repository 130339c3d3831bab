"""Reads JSON that has a JSON Schema. Of the schema, only Connect's types count: a record is not validated."""

import json
from typing import Any, Final

import orjson

from eci_stream.formats.logical import typed
from eci_stream.formats.schemas import Reader, Schema

_CONNECTS_NAMES: Final = ("org.apache.kafka.connect.data.", "io.debezium.time.")


def reader_for(schema: Schema) -> Reader:
    if not any(name in text for name in _CONNECTS_NAMES for text in (schema.text, *schema.references.values())):
        return orjson.loads
    root, others = json.loads(schema.text), {name: json.loads(text) for name, text in schema.references.items()}

    def with_types(value: Any, node: Any, document: Any) -> Any:
        if type(node) is not dict or value is None:
            return value
        if "$ref" in node:
            name, _, pointer = node["$ref"].partition("#")
            target = document = others[name] if name else document
            for step in pointer.split("/")[1:]:
                target = target[step.replace("~1", "/").replace("~0", "~")]
            return with_types(value, target, document)
        branches = [one for one in node.get("oneOf") or node.get("anyOf") or () if one.get("type") != "null"]
        if len(branches) == 1:  # an optional field
            value = with_types(value, branches[0], document)
        if type(value) is dict:
            fields = node.get("properties", {})
            return {name: with_types(item, fields.get(name), document) for name, item in value.items()}
        if type(value) is list:
            return [with_types(item, node.get("items"), document) for item in value]
        return typed(value, node.get("title"), node.get("connect.parameters"))

    return lambda raw: with_types(orjson.loads(raw), root, root)
