"""Writes framed records as a producer would, with confluent-kafka's serializers."""

import json
import subprocess
import sys
import uuid
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import confluent_kafka.schema_registry
import google.type.date_pb2
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from eci_stream.engine.checks import Refused, Skipped
from eci_stream.formats.decoders import wait_for_schemas
from tests.formats.records import NOON, decoder

METER_PROTO = (
    'syntax = "proto3"; package shop; message Meter { int64 id = 1; enum Kind { GAS = 0; POWER = 1; } Kind kind = 2; }'
)
READING_PROTO = """
syntax = "proto3";
package shop;
import "shop_meter.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "google/type/date.proto";
import "confluent/type/decimal.proto";

message Plain {
  string series = 1; int64 time = 2; double value = 3; int64 issued_at = 4;
  string horizon = 5; double lower = 6; double upper = 7;
}
message Outer {
  message First { string unused = 1; }
  message Reading {
    Meter meter = 1;
    google.protobuf.Timestamp at = 2;
    confluent.type.Decimal kwh = 3;
    optional double spare = 4;
    google.protobuf.DoubleValue wrapped = 5;
    google.type.Date day = 6;
    map<string, int32> tags = 7;
    repeated Meter others = 8;
  }
}
"""


def record(name="Row", /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


class Producer:
    def __init__(self, url):
        self.url, self.client = url, SchemaRegistryClient({"url": url, "timeout": 120})

    def register(self, text, kind="AVRO", references=()):
        """Gives a function from a name to a reference, and the header of a record."""
        subject = uuid.uuid4().hex
        schema_id = self.client.register_schema(subject, Schema(text, kind, list(references)))
        return lambda name: SchemaReference(name, subject, 1), schema_id.to_bytes(5)

    def avro(self, schema, references=(), topic=None):
        return self._writer(AvroSerializer(self.client, Schema(json.dumps(schema), "AVRO", list(references))), topic)

    def json(self, schema, references=()):
        return self._writer(JSONSerializer(Schema(json.dumps(schema), "JSON", list(references)), self.client))

    def protobuf(self, kind):
        return self._writer(ProtobufSerializer(kind, self.client))

    def read(self, raw, mapping=None, role="labels", key=None, **settings):
        reader = decoder(mapping, role, **{"schema_registry_url": self.url} | settings)
        wait_for_schemas(reader, [raw], [key])
        body = reader.parse(raw)
        by_column = reader.alike_events(reader.parse_all([raw]) or [body], [NOON + 1], [None])
        try:
            event = reader.event(body, NOON + 1, None, key)
        except (Refused, Skipped):
            assert by_column is None
            raise
        assert repr(by_column or [event]) == repr([event])
        return event

    def refusal(self, *arguments, **more):
        with pytest.raises(Refused) as caught:
            self.read(*arguments, **more)
        return caught.value.reason

    def _writer(self, serializer, topic=None):
        context = SerializationContext(topic or uuid.uuid4().hex, MessageField.VALUE)
        return lambda body: serializer(body, context)


@contextmanager
def generated_classes(folder):
    """Classes that protoc generates, as a producer has them."""
    decimal = import_module("confluent_kafka.schema_registry.confluent.type.decimal_pb2")
    (folder / "shop_meter.proto").write_text(METER_PROTO)
    (folder / "shop_reading.proto").write_text(READING_PROTO)
    known = FileDescriptorSet()
    for module in (decimal, google.type.date_pb2):
        known.file.add().ParseFromString(module.DESCRIPTOR.serialized_pb)
    (folder / "known").write_bytes(known.SerializeToString())
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_in=known", "--python_out=."]
    subprocess.run([*command, "shop_meter.proto", "shop_reading.proto"], cwd=folder, check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.syspath_prepend(Path(confluent_kafka.schema_registry.__file__).parent)  # for `import confluent.type`
        yield import_module("shop_reading_pb2")
