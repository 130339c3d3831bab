"""Framed input: confluent-kafka's serializers write it, by way of a real registry."""

import json
import runpy
import subprocess
import sys
import uuid
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import islice

import pytest
from confluent_kafka.schema_registry import Schema
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from eci_stream import subscribe_outcomes
from eci_stream.engine.checks import Skipped
from eci_stream.errors import EciError, InputError
from eci_stream.formats import registry_client
from eci_stream.formats.published import schema_of
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.ports import free_port
from eci_stream.settings import Settings, load_settings
from tests.formats.producers import METER_PROTO, READING_PROTO, Producer, generated_classes, record
from tests.formats.records import NOON, READINGS
from tests.formats.registries import PASSWORD, Door, running_registry
from tests.repairs.operating import intervals_by_engine, run
from tests.stream.running import forecast, get, label, query, wait_for
from tests.support.commands import Worker, eci
from tests.support.tls import make_certificate
from tests.support.topics import read_records, read_topic, send

pytestmark = [pytest.mark.external, pytest.mark.slow]

HOUR = 3_600_000
MOMENT = datetime(2026, 3, 1, 12, tzinfo=UTC)
MILLIS = {"type": "long", "logicalType": "timestamp-millis"}
CENTS = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}


@pytest.fixture(scope="module")
def producer(tmp_path_factory):
    with running_registry(tmp_path_factory.mktemp("registry")) as url:
        yield Producer(url)


@pytest.fixture
def door(producer, tmp_path):
    with Door(producer.url, make_certificate(tmp_path)) as opened:
        yield opened


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with generated_classes(tmp_path_factory.mktemp("proto")) as classes:
        yield classes


@pytest.mark.parametrize(
    ("kind", "given", "time"),
    [
        (MILLIS, MOMENT, NOON),
        ({"type": "long", "logicalType": "timestamp-micros"}, MOMENT + timedelta(microseconds=1999), NOON + 1),
        ({"type": "long", "logicalType": "timestamp-nanos"}, NOON * 10**6, NOON),
        ({"type": "long", "logicalType": "local-timestamp-micros"}, MOMENT.replace(tzinfo=None), NOON - 10 * HOUR),
        ({"type": "int", "logicalType": "date"}, date(2026, 3, 1), NOON - 22 * HOUR),
        ({"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}, NOON * 1000, NOON - 10 * HOUR),
        ({"type": "string", "connect.name": "io.debezium.time.IsoDate"}, "2026-03-01Z", NOON - 22 * HOUR),
        (["null", "string", MILLIS], MOMENT, NOON),
        ("long", NOON // 1000, NOON),
    ],
)
def test_avros_times(producer, kind, given, time):
    raw = producer.avro(record(series="int", time=kind, value="float"))({"series": 7, "time": given, "value": 1.5})
    event = producer.read(raw, {"time_unit": "s"}, tz="Australia/Brisbane")
    assert (event.series, event.time, event.value) == ("7", time, 1.5)
    if "local" in str(kind):
        assert producer.refusal(raw) == "no_time_zone"


def test_avros_decimals_unions_references_and_keys(producer):
    site, _ = producer.register(json.dumps(record("shop.Site", region="string")))
    meter, _ = producer.register(json.dumps(record("shop.Meter", site="shop.Site")), references=[site("shop.Site")])
    fixed = {"type": "fixed", "name": "Price", "size": 8, "logicalType": "decimal", "precision": 12, "scale": 4}
    schema = record(
        meter="shop.Meter", time=MILLIS, value=["null", CENTS], lower=fixed, upper="Price", horizon=["null", "int"]
    )
    write = producer.avro(schema, [meter("shop.Meter")])
    body = {"meter": {"site": {"region": "nsw"}}, "time": MOMENT, "value": Decimal("-123.45"), "horizon": None}
    body |= {"lower": Decimal("-200.0001"), "upper": Decimal("0.5")}
    mapping = {"series": ["meter.site.region", "$key"], "keep": ["time", "value"]}
    for key in (
        producer.avro(record("Key", id="long"))({"id": 17}),
        producer.register('{"type": "string"}')[1] + b"\x0417",
    ):
        event = producer.read(write(body), mapping, "forecasts", key)
        assert (event.series, event.value, event.horizon) == ("nsw/17", -123.45, None)
        assert (event.lower, event.upper) == (-200.0001, 0.5)
        assert event.extra == {"time": "2026-03-01T12:00:00Z", "value": -123.45}
    assert producer.refusal(write(body | {"value": None}), mapping, "forecasts", key) == "missing_field"


def test_a_mapping_outlives_an_avro_rename(producer):
    def renamed(name, /, **fields):
        schema = record(name, **fields)
        schema["fields"][0] |= {"name": "new", "aliases": [schema["fields"][0]["name"]]}
        return schema

    key = producer.avro(renamed("Key", id="long"))({"new": 17})
    write = producer.avro(renamed("Row", time=MILLIS, inner=["null", renamed("Inner", kwh=CENTS)], series="string"))
    raw = write({"new": MOMENT, "inner": {"new": Decimal("1.28")}, "series": "17"})
    for series, value in (("series", "inner.kwh"), ("$key", "inner.new"), ("$key.id", "inner.kwh")):
        event = producer.read(raw, {"series": series, "value": value}, key=key)
        assert (event.series, event.time, event.value) == ("17", NOON, 1.28)


def test_a_tombstone_among_framed_records_is_skipped_with_no_mapping(producer):
    with pytest.raises(Skipped):
        producer.read(None)


def test_debezium_in_avro(producer):
    kwh = CENTS | {"connect.name": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}}
    read_at = {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}
    row = record(
        "Value", meter_id="int", read_at=read_at, kwh=kwh, loose=record("Variable", scale="int", value="bytes")
    )
    write = producer.avro(record("Envelope", before=["null", row], after=["null", "Value"], op="string"))
    after = {
        "meter_id": 17,
        "read_at": NOON * 1000,
        "kwh": Decimal("1.28"),
        "loose": {"scale": 3, "value": b"\x30\x39"},
    }
    raw = write({"before": None, "after": after, "op": "c"})
    event = producer.read(raw, READINGS)
    assert (event.series, event.time, event.value) == ("17", NOON, 1.28)
    assert producer.read(raw, READINGS | {"value": "after.loose"}).value == 12.345
    with pytest.raises(Skipped):
        producer.read(write({"before": after, "after": None, "op": "d"}), READINGS)


def test_protobuf_from_a_descriptor_and_from_source(producer, shop):
    reading = shop.Outer.Reading(meter={"id": 17, "kind": 1}, wrapped={"value": 0}, tags={"a": 1}, others=[{"id": 2}])
    reading.at.FromMilliseconds(NOON + 7)
    reading.kwh.value, reading.kwh.scale = (-12345).to_bytes(2, signed=True), 2
    reading.day.year, reading.day.month, reading.day.day = 2026, 3, 1
    raw = producer.protobuf(shop.Outer.Reading)(reading)
    meter, _ = producer.register(METER_PROTO, "PROTOBUF")
    _, header = producer.register(READING_PROTO, "PROTOBUF", [meter("shop_meter.proto")])
    assert "message Outer" in producer.client.get_schema(int.from_bytes(header)).schema_str

    mapping = {"series": ["meter.kind", "meter.id"], "time": "at", "value": "kwh", "keep": ["tags", "others", "spare"]}
    for one in (raw, header + raw[5:]):
        event = producer.read(one, mapping, "forecasts")
        assert (event.series, event.time, event.value) == ("POWER/17", NOON + 7, -123.45)
        assert event.extra == {"tags": {"a": 1}, "others": [{"id": 2, "kind": "GAS"}], "spare": None}
        event = producer.read(one, mapping | {"time": "day", "value": "wrapped"}, "forecasts", tz="+10:00")
        assert (event.time, event.value) == (NOON - 22 * HOUR, 0)
        assert producer.refusal(one, mapping | {"value": "spare"}, "forecasts") == "missing_field"


def test_protobufs_zero_is_a_value_but_no_band_or_time(producer, shop):
    write = producer.protobuf(shop.Plain)
    for horizon in ("", "h"):
        event = producer.read(
            write(shop.Plain(series="a", time=NOON, horizon=horizon)), {"time_unit": "ms"}, "forecasts"
        )
        assert (event.value, event.horizon, event.dated, repr(event.lower)) == (0, horizon or None, False, "nan")
    assert producer.read(write(shop.Plain(series="a", time=NOON, upper=2)), None, "forecasts").lower == 0
    timeless = write(shop.Plain(series="a", issued_at=NOON, horizon="h", lower=1, upper=2))
    assert producer.refusal(timeless, {"time_unit": "ms"}, "forecasts") == "missing_field"


def test_json_schema_with_connects_types_behind_a_reference(producer):
    micros = {"type": "integer", "title": "io.debezium.time.MicroTimestamp"}
    cents = {"title": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}}
    row = {"type": "object", "properties": {"read_at": {"oneOf": [{"type": "null"}, micros]}, "kwh": cents}}
    reference, _ = producer.register(json.dumps(row), "JSON")
    schema = {"title": "Change", "type": "object", "properties": {"after": {"$ref": "row.json"}}}
    write = producer.json(schema, [reference("row.json")])
    for kwh in ("MDk=", 123.45):
        event = producer.read(write({"after": {"meter_id": 17, "read_at": NOON * 1000, "kwh": kwh}}), READINGS)
        assert (event.series, event.time, event.value) == ("17", NOON, 123.45)


def test_bad_records_and_schemas_are_refused(producer, shop):
    good = producer.avro(record(series="string", time=MILLIS, value="double"))(label(0))
    _, chain = producer.register(json.dumps(record("Link", next=["null", "Link"])))
    _, nothings = producer.register(json.dumps(record(items={"type": "array", "items": "null"})))
    plain = producer.protobuf(shop.Plain)(shop.Plain(series="a"))
    reasons = {
        good[:-1]: "malformed_record",
        good + b"\0": "malformed_record",
        plain[:5] + b"\x02\x7e": "malformed_record",
        plain[:-1]: "malformed_record",
        chain + b"\x02" * 500_000 + b"\0": "too_deep",
        nothings + b"\xfe" * 8 + b"\x01": "bad_schema",
        **{number.to_bytes(5) + good[5:]: "unknown_schema" for number in (0, 2**31 - 1, 2**32 - 1)},
        b"\0\0": "malformed_json",
        json.dumps(label(0, value="1")).encode(): "wrong_type",  # plain JSON is as strict as with no registry
    }
    assert [producer.refusal(raw) for raw in reasons] == list(reasons.values())


@pytest.mark.parametrize(
    ("answer", "change", "said"),
    [
        (None, {"schema_registry_password": "wrong"}, "HTTP 401. Check schema_registry_username"),
        (None, {"schema_registry_cafile": None}, "schema_registry_cafile"),
        (404, {}, "HTTP 404. Check the path"),
        (200, {}, "no usable answer"),
        (503, {}, "HTTP 503"),
    ],
)
def test_no_unclear_answer_is_taken_for_an_unknown_schema(door, answer, change, said):
    door.answer = answer
    with pytest.raises(EciError, match=said):
        registry_client.fetch_schema(Settings(**door.settings | change), 2**31 - 1)


def test_wrong_settings_are_refused_at_the_start(monkeypatch):
    url = {"schema_registry_url": "https://127.0.0.1:1"}
    for given, said in (
        ({"schema_registry_url": "https://me:secret@127.0.0.1"}, "Put the registry's login"),
        ({"schema_registry_url": "127.0.0.1:8081"}, "must be like"),
        ({"schema_registry_username": "me"}, "unused"),
        (url | {"schema_registry_username": "me"}, "needs schema_registry_password"),
        (url | {"schema_registry_cafile": "/no/such.pem"}, "TLS files"),
    ):
        with pytest.raises(InputError, match=said):
            registry_client.require_usable(load_settings(**given))
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(InputError, match=r"eci-stream\[registry\]"):
        registry_client.require_usable(Settings(**url))


def test_a_worker_reads_mixed_formats_and_waits_for_the_registry(settings, producer, door, shop):
    topics, port, framed = settings.topics, free_port(), Settings(**dict(settings) | door.settings)
    fields = {"series": "string", "time": MILLIS, "value": "double", "issued_at": MILLIS}
    as_protobuf = producer.protobuf(shop.Plain)
    writers = [
        producer.avro(record(**fields), topic=topics.forecasts),
        lambda event: as_protobuf(shop.Plain(**event)),
        producer.json({"title": "Forecast", "type": "object", "properties": {"series": {"type": "string"}}}),
        lambda event: json.dumps(event).encode(),
    ]
    as_label = producer.avro(record(series="string", time=MILLIS, value="double", observed_at=MILLIS))
    ensure_topics(settings)
    send(settings, topics.forecasts, [writers[hour % 4](forecast(hour)) for hour in range(20)], key="a")
    send(settings, topics.labels, [as_label(label(hour)) for hour in range(20)], key="a")
    tried = eci("try", "--json", settings=framed).stdout
    assert [json.loads(line)["event"]["value"] for line in tried.splitlines()[:4]] == [100, 101, 102, 103]

    with Worker(framed, "--metrics-port", port) as worker:
        wait_for(worker, settings, topics.outcomes, 20)
        door.answer = "nothing"
        evolved = producer.avro(record(note=["null", "string"], **fields), topic=topics.forecasts)
        later = [evolved(forecast(hour) | {"note": "new"}) for hour in range(20, 40)]
        send(settings, topics.forecasts, [*later, (2**31 - 1).to_bytes(5) + later[0][5:]], key="a")
        worker.wait_until(lambda: "from the schema registry" in get(port, "/readyz")[1], 120)
        send(settings, topics.labels, [as_label(label(hour)) for hour in range(20, 40)], key="a")
        asked = door.requests
        worker.wait_until(lambda: door.requests > asked + 2, 60)
        assert get(port, "/healthz")[0] == 200 and not read_topic(settings, topics.rejected)
        assert len(read_topic(settings, topics.intervals)) == 20

        door.answer = None
        wait_for(worker, settings, topics.outcomes, 40)
        assert [one["reason"] for one in wait_for(worker, settings, topics.rejected, 1)] == ["unknown_schema"]
        worker.wait_until(lambda: get(port, "/readyz")[0] == 200, 60)
    assert PASSWORD not in worker.log

    door.answer, asked = "nothing", door.requests
    with Worker(framed) as worker:
        send(settings, topics.forecasts, [forecast(40)])
        send(settings, topics.labels, [label(40)])
        worker.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(41,)], 240)
    assert eci("verify", settings=framed).stdout.startswith("Verified: all 41 rows") and door.requests == asked
    assert read_topic(settings, topics.intervals) == intervals_by_engine(settings, range(41))


def test_what_was_rejected_for_want_of_a_registry_is_redriven(settings, producer):
    topics, mapping = settings.topics, {"forecasts": {"series": "$key", "keep": "model"}}
    framed = Settings(**dict(settings) | {"schema_registry_url": producer.url, "input": mapping})
    write = producer.avro(record(time=MILLIS, value="double", model="string"))
    ensure_topics(settings)
    key = producer.avro(record("Key", id="long"))({"id": 17})
    send(settings, topics.forecasts, [write(forecast(hour, model="ets")) for hour in range(3)], key=key)
    with Worker(settings, "--only", "stream") as worker:
        assert "set schema_registry_url" in wait_for(worker, settings, topics.rejected, 3)[0]["message"]
    assert "schema_registry_url" in eci("redrive", "--dry-run", settings=settings).stdout
    eci("redrive", settings=framed)
    with Worker(framed, "--only", "stream") as worker:
        intervals = wait_for(worker, settings, topics.intervals, 3)
    assert [(one["series"], one["extra"]) for one in intervals] == [("17", {"model": "ets"})] * 3


def test_output_is_read_by_others_and_by_us_through_a_change_of_format(settings, producer, door, tmp_path):
    topics, port, door.answer = settings.topics, free_port(), 503
    expected = intervals_by_engine(settings, range(21))
    ensure_topics(settings)

    def publishing(format_, hours):
        send(settings, topics.forecasts, map(forecast, hours))
        send(settings, topics.labels, map(label, hours[:-1]))
        return Worker(Settings(**dict(settings) | door.settings | {"output_format": format_}), "--metrics-port", port)

    def is_audited(outcomes, waiting):
        counts = "select (select count(*) from eci.outcomes), (select count(*) from eci.latest)"
        return query(settings, counts) == [(outcomes, waiting)]

    with publishing("avro", range(11)) as worker:
        worker.wait_until(lambda: "to register its schemas" in get(port, "/readyz")[1], 120)
        door.answer = None
        worker.wait_until(lambda: is_audited(10, 1), 240)
    with publishing("protobuf", range(10, 21)) as worker:
        worker.wait_until(lambda: is_audited(20, 1), 240)
        door.answer = "nothing"
        upper = expected[20]["intervals"][0]["upper"]
        worker.wait_until(lambda: query(settings, "select upper from eci.latest") == [(upper,)], 60)
        status = json.loads(run(settings, "status", "--json"))
        assert status["complete"] and status["stream"] and status["audit"]
        assert run(settings, "verify").startswith("Verified: all 20 rows")
        assert "Erased 21 rows." in run(settings, "series", "delete", "a", "--history", "--yes", "--wait", 120)
        worker.wait_until(lambda: query(settings, "select count(*) from eci.latest") == [(0,)], 60)

    tailed = eci("tail", "--from-start", "--count", 21, "--json", settings=settings).stdout
    assert list(map(json.loads, tailed.splitlines())) == expected
    with subscribe_outcomes(brokers=settings.brokers, app=settings.app, from_start=True, idle_seconds=60) as outcomes:
        assert [(one["id"], one["actual"]) for one in islice(outcomes, 20)] == [
            (one["id"], label(hour)["value"]) for hour, one in enumerate(expected[:20])
        ]
    assert "Erased: 21 rows" in run(settings, "verify")
    assert query(settings, "select count(*) from eci.rejected") == [(0,)]

    raws = [one.value for one in read_records(settings, topics.intervals)]
    context, bounds = SerializationContext(topics.intervals, MessageField.VALUE), expected[10]["intervals"]
    theirs = AvroDeserializer(producer.client)(raws[10], context)
    assert (theirs["time"], theirs["intervals"]) == (datetime(2026, 1, 1, 10, tzinfo=UTC), bounds)
    registered = producer.client.get_schema(int.from_bytes(raws[20][:5])).schema_str
    assert registered == schema_of("interval", "protobuf").text
    (tmp_path / "interval.proto").write_text(registered)
    subprocess.run([sys.executable, "-m", "grpc_tools.protoc", "-I.", "--python_out=.", "interval.proto"], cwd=tmp_path)
    theirs = runpy.run_path(tmp_path / "interval_pb2.py")["Interval"].FromString(raws[20][6:])
    assert raws[20][5] == 0 and theirs.time.ToJsonString() == expected[20]["time"]
    assert theirs.intervals[0].upper == expected[20]["intervals"][0]["upper"]


def test_a_subject_that_holds_another_schema_is_refused(producer):
    subject, settings = uuid.uuid4().hex, Settings(schema_registry_url=producer.url)
    producer.client.register_schema(subject, Schema(json.dumps(record(other="int")), "AVRO"))
    producer.client.set_compatibility(subject, "BACKWARD")
    with pytest.raises(EciError, match=f"refuses our Avro schema for the subject {subject}"):
        registry_client.register(settings, subject, schema_of("interval", "avro"))
    for format_ in ("avro", "protobuf"):
        ids = {registry_client.register(settings, subject + format_, schema_of("outcome", format_)) for _ in range(2)}
        assert len(ids) == 1
