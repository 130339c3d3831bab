"""What other people's formats cost. The workers stand side by side, and take turns."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from io import BytesIO

import fastavro
import orjson
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from benchmarks.cost import versus
from benchmarks.load import Load, Record
from benchmarks.results import Result
from benchmarks.session import Session
from benchmarks.turns import Entrant, in_turns
from benchmarks.workers import running_workers
from eci_stream.engine.times import parse_time
from tests.formats.registries import running_registry

_INSTANT = {"type": "long", "logicalType": "timestamp-millis"}
_MAPPING = {"series": "id", "time": "ds", "value": "y"}


def _schema(known_at: str) -> dict:
    fields = {"series": "string", "time": _INSTANT, "value": "double", known_at: _INSTANT}
    return {"type": "record", "name": "Event", "fields": [{"name": name, "type": t} for name, t in fields.items()]}


@dataclass(frozen=True)
class _AvroLoad(Load):
    registry_url: str = ""

    def forecasts(self, steps: range) -> Iterator[Record]:
        return self._in_avro(super().forecasts(steps), "issued_at")

    def labels(self, steps: range) -> Iterator[Record]:
        return self._in_avro(super().labels(steps), "observed_at")

    def _in_avro(self, records: Iterator[Record], known_at: str) -> Iterator[Record]:
        with SchemaRegistryClient({"url": self.registry_url}) as client:
            header = client.register_schema(known_at, Schema(json.dumps(_schema(known_at)), "AVRO")).to_bytes(5)
        schema = fastavro.parse_schema(_schema(known_at))
        for key, value, partition, at in records:
            event, out = orjson.loads(value), BytesIO()
            fastavro.schemaless_writer(out, schema, event | {"time": parse_time(event["time"]), known_at: at})
            yield key, header + out.getvalue(), partition, at


@dataclass(frozen=True)
class _RenamedLoad(Load):
    def _records(self, form: bytes, *more: object) -> Iterator[Record]:
        for ours, theirs in _MAPPING.items():
            form = form.replace(f'"{ours}"'.encode(), f'"{theirs}"'.encode())
        return super()._records(form, *more)


def cost(session: Session) -> Iterator[Result]:
    """CPU per event with Avro input and with a mapping, against plain JSON."""
    with ExitStack() as cleanup:
        url = cleanup.enter_context(running_registry(session.directory))
        kinds = {
            "JSON": (Load(), {}),
            "Avro input": (_AvroLoad(registry_url=url), {"schema_registry_url": url}),
            "mapped JSON": (_RenamedLoad(), {"input": {"forecasts": _MAPPING, "labels": _MAPPING}}),
        }
        entrants = [
            Entrant(cleanup.enter_context(running_workers(session, audit=False, **settings)), load)
            for load, settings in kinds.values()
        ]
        plain, *others = in_turns(session, *entrants)
    for name, ours in zip(list(kinds)[1:], others, strict=True):
        yield versus(f"CPU per event, {name}, stream only", ours, "Plain JSON", plain)
