import json
from pathlib import Path

import pytest
from jsonschema import Draft7Validator


@pytest.fixture(scope="session")
def folder():
    return Path(__file__).resolve().parents[2] / "schemas"


@pytest.fixture(scope="session")
def schemas(folder):
    return {path.name.partition(".")[0]: json.loads(path.read_text()) for path in folder.glob("*.schema.json")}


@pytest.fixture(scope="session")
def validators(schemas):
    return {name: Draft7Validator(schema) for name, schema in schemas.items()}
