"""The schemas, the AsyncAPI document, the Python types and the manual describe the same events."""

import json
import re
from functools import reduce
from typing import get_args

import yaml
from jsonschema import Draft7Validator

from eci_stream import IntervalEvent, OutcomeEvent
from eci_stream.engine.policy import Limits
from eci_stream.settings import Settings


def references(node):
    if isinstance(node, dict):
        for key, value in node.items():
            yield from [value] if key == "$ref" else references(value)


def test_each_schema_is_valid_and_fits_its_examples(schemas, validators):
    assert schemas.keys() == {"forecast", "label", "interval", "outcome", "rejected", "health"}
    for name, schema in schemas.items():
        Draft7Validator.check_schema(schema)
        for example in schema["examples"]:
            validators[name].validate(example)


def test_asyncapi_names_the_default_topics_and_every_schema(folder, schemas):
    document = yaml.safe_load((folder / "asyncapi.yaml").read_text())
    addresses = {role: channel["address"] for role, channel in document["channels"].items()}
    public = ("forecasts", "labels", "intervals", "outcomes", "rejected", "health")
    assert addresses == {role: getattr(Settings().topics, role) for role in public}
    inner = {reference for reference in references(document) if reference.startswith("#/")}
    assert all(reduce(dict.get, reference.split("/")[1:], document) for reference in inner)
    assert set(references(document)) - inner == {f"./{name}.schema.json" for name in schemas}
    assert document["components"]["messages"]["labelArray"]["payload"]["maxItems"] == Limits().events_per_record


def test_the_python_types_have_the_schemas_fields(schemas):
    kinds = schemas["outcome"]["definitions"]
    assert IntervalEvent.__required_keys__ == set(schemas["interval"]["required"])
    assert [kind.__required_keys__ for kind in get_args(OutcomeEvent)] == [
        set(kinds[kind]["required"]) for kind in ("settled", "revision")
    ]


def test_every_reason_code_is_documented(folder, schemas):
    source = "".join(path.read_text() for path in (folder.parent / "worker").rglob("*.py"))
    raised = set(re.findall(r'(?:Refused|TimeError)\(\s*"(\w+)"', source))
    manual = (folder.parent / "docs/events.md").read_text()
    assert raised == set(schemas["rejected"]["properties"]["reason"]["examples"])
    assert raised == set(re.findall(r"^\| `(\w+)`", manual.partition("### Reasons")[2].partition("\n## ")[0], re.M))


def test_each_event_in_the_manual_fits_a_schema(folder, validators):
    blocks = re.findall(r"```json\n(.*?)```", (folder.parent / "docs/events.md").read_text(), re.S)
    assert len(blocks) >= 5
    for block in blocks:
        assert any(validator.is_valid(json.loads(block)) for validator in validators.values()), block
