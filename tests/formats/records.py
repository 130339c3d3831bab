"""Records as Debezium's Postgres connector writes them through Kafka Connect's JsonConverter."""

import base64
import json

from eci_stream.engine.events import FORECAST, LABEL
from eci_stream.formats.decoders import decoder_for
from eci_stream.settings import Settings

NOON = 1_772_366_400_000  # 2026-03-01T12:00:00Z
MICROS = {"type": "int64", "name": "io.debezium.time.MicroTimestamp", "version": 1}
CENTS = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
READINGS = {"series": "payload.after.meter_id", "time": "payload.after.read_at", "value": "payload.after.kwh"}


def unscaled(number):
    return base64.b64encode(number.to_bytes(number.bit_length() // 8 + 1, signed=True)).decode()


def change(op="c", meter=17, read_at=NOON * 1000, kwh="MDk=", time_type=MICROS, value_type=CENTS, ts_ms=NOON + 5):
    row = {"meter_id": meter, "read_at": read_at, "kwh": kwh}
    columns = [{"type": "int32", "field": "meter_id"}, time_type | {"field": "read_at"}, value_type | {"field": "kwh"}]
    rows = [{"type": "struct", "fields": columns, "optional": True, "field": name} for name in ("before", "after")]
    fields = [*rows, {"type": "string", "field": "op"}, {"type": "int64", "field": "ts_ms"}]
    payload = {"before": row if op in "ud" else None, "after": row if op in "cur" else None}
    return {
        "schema": {"type": "struct", "fields": fields, "name": "db.public.readings.Envelope"},
        "payload": payload | {"source": {"connector": "postgresql"}, "op": op, "ts_ms": ts_ms},
    }


def decoder(mapping, role="labels", **settings):
    given = Settings(input={role: mapping} if mapping is not None else {}, **settings)
    return decoder_for(given, LABEL if role == "labels" else FORECAST, given.policy().limits)


def read(body, mapping, role="labels", key=None, **settings):
    reader = decoder(mapping, role, **settings)
    raw = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    return reader.event(reader.parse(raw), NOON + 1, None, key)
