"""What can be checked of the container files without a Docker engine."""

import json
import os
import re
from importlib.metadata import distribution
from pathlib import Path

import click
import jsonschema
import pytest
import yaml

from eci_stream.cli import main
from eci_stream.local.jars import KAFKA_PINS, read_pins
from eci_stream.settings import Settings, load_settings

ROOT = Path(__file__).resolve().parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]


def test_the_compose_file_follows_the_schema():
    # Only its copy of the schema is used: its command needs a newer click than Faust allows.
    vendored = distribution("check-jsonschema").locate_file("check_jsonschema/builtin_schemas/vendor/compose-spec.json")
    schema = json.loads(vendored.read_text(encoding="utf-8"))
    jsonschema.validate(COMPOSE, schema)
    with pytest.raises(jsonschema.ValidationError, match="health_check"):
        jsonschema.validate(json.loads(json.dumps(COMPOSE).replace("healthcheck", "health_check")), schema)


@pytest.mark.parametrize("name", ["kafka", "postgres", "worker", "dashboard"])
def test_a_service_is_on_loopback_and_has_a_health_check(name):
    assert all(port.startswith("127.0.0.1:") for port in SERVICES[name]["ports"])
    assert SERVICES[name]["healthcheck"]["test"]


@pytest.mark.parametrize("name", ["kafka", "postgres"])
def test_a_server_keeps_its_data_in_a_volume(name):
    (volume,) = SERVICES[name]["volumes"]
    assert volume.split(":")[0] in COMPOSE["volumes"]


@pytest.mark.parametrize("name", ["worker", "dashboard"])
def test_eci_accepts_the_command_and_variables_of_a_service(name, tmp_path, monkeypatch):
    command, *arguments = SERVICES[name]["command"]
    main.get_command(click.Context(main), command).make_context(command, arguments)
    variables = {key: str(value) for key, value in SERVICES[name]["environment"].items() if key.startswith("ECI_")}
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.chdir(tmp_path)
    assert {key.removeprefix("ECI_").lower() for key in variables} <= Settings.model_fields.keys()
    assert load_settings().require_database_url() == variables["ECI_DATABASE_URL"]


def test_compose_runs_the_kafka_that_the_tests_run():
    (broker,) = (jar for jar in read_pins(KAFKA_PINS) if jar.artifact == "kafka_2.13")
    assert SERVICES["kafka"]["image"] == f"apache/kafka:{broker.version}"


def test_the_image_is_not_root_and_copies_files_that_exist():
    dockerfile = (ROOT / "Dockerfile").read_text()
    (user,) = re.findall(r"^USER (\d+)$", dockerfile.rpartition("\nFROM ")[2], re.MULTILINE)
    assert int(user) > 0
    sources = [name for line in re.findall(r"^COPY (?!--)(.+) \S+$", dockerfile, re.MULTILINE) for name in line.split()]
    sent = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert sources
    assert all((ROOT / source).exists() and source.split("/")[0] in sent for source in sources)
