"""Every place that spells out a published event agrees with engine/published.py. A failure names the place."""

from types import NoneType, UnionType
from typing import Literal, Union, get_args, get_origin, get_type_hints

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from eci_stream import IntervalEvent, OutcomeEvent
from eci_stream.audit import layout, rows, verification
from eci_stream.audit.columns import Columns
from eci_stream.audit.quantile_rows import QuantileRows
from eci_stream.audit.records import parse_outcome, parse_rejection
from eci_stream.audit.track_keys import TrackKeys
from eci_stream.engine.published import HealthChange, Interval, JudgedBounds, LabelOutcome, Outcome, Quantile, Rejected

JSON_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean", NoneType: "null"}
NOON, LATER = "2026-03-01T12:00:00Z", "2026-03-01T13:00:00Z"
BOUNDS = JudgedBounds(0.9, 1.0, 3.0, True, None)
OUTCOME = Outcome(1, "settled", "0" * 32, "a", NOON, 1, NOON, 2.0, "eci", "warming", 2.5, NOON, False, False, [BOUNDS])
# Another value for each field that the audit stores.
STORED = {"id": "1" * 32, "series": "b", "horizon": 2, "method": "ogd", "status": "calibrated"}
STORED |= {"time": LATER, "issued_at": LATER, "observed_at": LATER, "issued_after_label": True, "superseded": True}
STORED |= {"forecast": 2.1, "actual": 2.6, "level": 0.8, "lower": 1.1, "upper": 3.1}
STORED |= {"quantiles": [Quantile(0.5, 2.2)]}
FOLLOW_FROM_THE_STORED = {"v", "kind", "intervals", "covered", "missed"}


def shape_of_type(hint, path=""):
    """Each field's path, with each JSON type or constant that it may hold."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return {entry for argument in arguments for entry in shape_of_type(argument, path)}
    if origin is Literal:
        return {f"{path}: {value!r}" for value in arguments}
    if origin is list:
        return shape_of_type(arguments[0], f"{path}[]")
    if origin is dict:
        return {f"{path}: object"}
    if hint in JSON_TYPES:
        return {f"{path}: {JSON_TYPES[hint]}"}
    shape = {entry for name, field in get_type_hints(hint).items() for entry in shape_of_type(field, f"{path}.{name}")}
    if issubclass(hint, msgspec.Struct) and hint.__struct_config__.omit_defaults:  # None is left out, not written
        shape -= {f"{path}.{field.name}: null" for field in msgspec.structs.fields(hint) if field.default is None}
    return shape


def shape_of_schema(node, root, path=""):
    if "$ref" in node:
        return shape_of_schema(root["definitions"][node["$ref"].rpartition("/")[2]], root, path)
    if parts := node.get("allOf") or node.get("oneOf"):
        return {entry for part in parts for entry in shape_of_schema(part, root, path)}
    if "const" in node or "enum" in node:
        values = node.get("enum") or [node["const"]]
        return {f"{path}: {'null' if value is None else repr(value)}" for value in values}
    if "items" in node:
        return shape_of_schema(node["items"], root, f"{path}[]")
    if "properties" in node:
        fields = node["properties"].items()
        return {entry for name, field in fields for entry in shape_of_schema(field, root, f"{path}.{name}")}
    return {f"{path}: {name}" for name in ([node["type"]] if isinstance(node["type"], str) else node["type"])}


@pytest.mark.parametrize(
    ("name", "struct"),
    [("interval", Interval), ("outcome", Outcome | LabelOutcome), ("rejected", Rejected), ("health", HealthChange)],
)
def test_the_schema_and_the_manual_have_every_field(folder, schemas, name, struct):
    shape = shape_of_type(struct)
    assert shape_of_schema(schemas[name], schemas[name]) == shape, f"Update schemas/{name}.schema.json"
    manual = (folder.parent / "docs/events.md").read_text()
    fields = {entry.partition(":")[0].rpartition(".")[2].removesuffix("[]") for entry in shape}
    assert not {f for f in fields if f"`{f}`" not in manual and f'"{f}"' not in manual}, "Update docs/events.md"


@pytest.mark.parametrize(
    ("typed_dict", "struct"),
    [(IntervalEvent, Interval), *zip(get_args(OutcomeEvent), (Outcome, LabelOutcome), strict=True)],
)
def test_the_clients_types_have_every_field(typed_dict, struct):
    assert shape_of_type(typed_dict) == shape_of_type(struct), "Update client/published.py"


def test_the_audit_stores_and_verifies_every_field_of_an_outcome():
    def encode(outcome):
        columns, quantiles, numbers = Columns(TrackKeys(), 1), QuantileRows(), np.ones(1, np.int64)
        layout.read_parsed(columns, {0: outcome})
        quantiles.add(1, numbers, columns)
        return rows.encode_rows(1, numbers, columns), quantiles.encoded.content(), columns.keys.describe([0])

    fields = {*Outcome.__struct_fields__, *JudgedBounds.__struct_fields__}
    assert fields - FOLLOW_FROM_THE_STORED == STORED.keys(), "Give the new field a value in STORED, above"
    readers = {
        "audit/layout.py, rows.py or quantile_rows.py": encode,
        "audit/verification.py": lambda outcome: verification.expected_rows("eci", 1, outcome),
    }
    ignored = []
    for name, value in STORED.items():
        change = {"intervals": [replace(BOUNDS, **{name: value})]} if hasattr(BOUNDS, name) else {name: value}
        changed = replace(OUTCOME, **change)
        ignored += [f"{place} ignores {name}" for place, read in readers.items() if read(changed) == read(OUTCOME)]
    assert not ignored


def test_the_audit_verifies_every_field_of_a_label_outcome():
    label = LabelOutcome(1, "revision", "a", NOON, 2.5, NOON)
    for name in set(LabelOutcome.__struct_fields__) - {"v"}:
        changed = replace(label, **{name: (STORED | {"kind": "late_label"})[name]})
        assert verification.expected_rows("eci", 1, changed) != verification.expected_rows("eci", 1, label), name


@pytest.mark.parametrize(("name", "parse"), [("outcome", parse_outcome), ("rejected", parse_rejection)])
def test_the_audit_reads_the_schemas_examples_whole(schemas, name, parse):
    for example in schemas[name]["examples"]:
        parsed = msgspec.to_builtins(parse(msgspec.json.encode(example)))
        assert parsed.keys() >= example.keys()
        assert all(parsed[field] == example[field] for field in example.keys() - {"timestamp"})
