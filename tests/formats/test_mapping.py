"""What a mapping reads from one record."""

import json
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream.engine.checks import Refused, Skipped
from eci_stream.engine.core import Engine
from eci_stream.engine.journal import decode_entry, encode_entries
from eci_stream.engine.policy import Policy
from eci_stream.errors import InputError
from eci_stream.settings import load_settings
from tests.formats.records import CENTS, NOON, READINGS, change, decoder, read, unscaled

HOUR = 3_600_000
MIDNIGHT = NOON - 12 * HOUR
DAY = MIDNIGHT // (24 * HOUR)
ROW = {"id": "a", "ds": NOON, "y": 1.5}
FLAT = {"series": "id", "time": "ds", "value": "y"}
BRISBANE = {"tz": "Australia/Brisbane"}


def refusal(*arguments, **more):
    with pytest.raises(Refused) as caught:
        read(*arguments, **more)
    return caught.value.reason, str(caught.value)


@pytest.mark.parametrize(
    ("series", "key", "name"),
    [
        ("n", None, "17"),
        ("whole", None, "17"),
        (["tags.region", "n"], None, "nsw/17"),
        ("{tags.region}/meter-{$key}", b"007", "nsw/meter-007"),
        ('tags."site.id"', None, "x"),
        ("list.1.name", None, "second"),
        ("$key", b"1.10", "1.10"),
        ("$key", b'"m-1"', "m-1"),
        ("$key", b'{"meter_id": 17}', "17"),
        ("$key", b'{"schema": {"type": "int32"}, "payload": 17}', "17"),
        ("$key.b", b'{"schema": {"type": "struct", "fields": []}, "payload": {"a": 1, "b": 2}}', "2"),
    ],
)
def test_names(series, key, name):
    body = ROW | {"n": 17, "whole": 17.0, "tags": {"region": "nsw", "site.id": "x"}, "list": [{}, {"name": "second"}]}
    assert read(body, FLAT | {"series": series}, key=key).series == name


@pytest.mark.parametrize(
    ("series", "first", "second"),
    [
        (["a", "b"], ("x/y", "z"), ("x", "y/z")),
        ("{a}{b}", (1, 23), (12, 3)),
        ("m-{a}__{b}", ("x_", "y"), ("x", "_y")),
    ],
)
def test_fields_that_join_to_one_name_are_not_taken_for_one_series(series, first, second):
    mapping = FLAT | {"series": series}
    first, second = (ROW | dict(zip("ab", fields, strict=True)) for fields in (first, second))
    assert decoder(mapping).alike_events([first, second], [NOON] * 2, "ab") is None
    name = read(first, mapping).series
    reason, message = refusal(second, mapping)
    assert reason == "bad_name" and f'"{name}" both for "{second["a"]}", "{second["b"]}" and for' in message
    assert decoder(mapping).series_in(json.dumps(second).encode(), None) == name
    assert [one.series for one in decoder(mapping).alike_events([first] * 2, [NOON] * 2, "ab")] == [name] * 2
    assert read(second, FLAT | {"series": "{a}|{b}"}).series == "{a}|{b}".format(**second)


@pytest.mark.parametrize("key", [None, b"", b'{"a": 1, "b": 2}', b"\xff\xfe", b"\0\0\0\x11", b"k" * 4096])
def test_a_key_that_names_nothing_is_refused(key):
    assert "key" in refusal(ROW, FLAT | {"series": "$key"}, key=key)[1]


@pytest.mark.parametrize(
    ("given", "more", "time"),
    [
        (NOON // 1000, {"time_unit": "s"}, NOON),
        (1772366400.123, {"time_unit": "s"}, NOON + 123),
        ("1772366400.5", {"time_unit": "s"}, NOON + 500),
        (NOON * 1000 + 999, {"time_unit": "us"}, NOON),
        (NOON * 10**6 - 1, {"time_unit": "ns"}, NOON - 1),
        (NOON // 1000, {"time_unit": "s"} | BRISBANE, NOON),
        (DAY, {"time_unit": "d"} | BRISBANE, MIDNIGHT - 10 * HOUR),
        (5, {"time_unit": "ms"}, 5),
        ("2026-03-01 22:00:00", BRISBANE, NOON),
        ("2026-03-01", BRISBANE, MIDNIGHT - 10 * HOUR),
        ("2026-03-01T12:00:00.000000Z", {"time_unit": "s"} | BRISBANE, NOON),
    ],
)
def test_times(given, more, time):
    assert read(ROW | {"ds": given}, FLAT | more, tz="America/Lima").time == time


COUNTS = {"d": DAY, "s": NOON // 1000, "ms": NOON, "us": NOON * 1000, "ns": NOON * 10**6}


@pytest.mark.parametrize("unit", [None, "d", "s", "us", "ns"])
def test_the_wrong_unit_is_refused_and_the_right_one_named(unit):
    for right in COUNTS.keys() - {unit or "ms"}:
        reason, message = refusal(ROW | {"ds": COUNTS[right]}, FLAT | {"time_unit": unit}, tz="UTC")
        assert reason == "time_out_of_range" and f'set time_unit = "{right}"' in message


def test_each_time_may_have_its_own_unit():
    mapping = FLAT | {"time_unit": "s", "observed_at": "ts_ms"}
    body = ROW | {"ds": NOON // 1000, "ts_ms": NOON + 7}
    assert 'observed_at_unit = "ms"' in refusal(body, mapping)[1]
    assert read(body, mapping | {"observed_at_unit": "ms"}).known_at == NOON + 7
    assert read(ROW, FLAT | {"time": "$timestamp", "time_unit": "s"}).time == NOON + 1


@pytest.mark.parametrize(
    ("name", "count", "in_utc", "shift"),
    [
        ("org.apache.kafka.connect.data.Timestamp", NOON, NOON, 0),
        ("io.debezium.time.ZonedTimestamp", "2026-03-01T13:00:00+01:00", NOON, 0),
        ("io.debezium.time.Timestamp", NOON, NOON, 10),
        ("io.debezium.time.MicroTimestamp", NOON * 1000 + 1500, NOON + 1, 10),
        ("io.debezium.time.NanoTimestamp", NOON * 10**6, NOON, 10),
        ("io.debezium.time.IsoTimestamp", "2026-03-01T12:00:00.001500Z", NOON + 1, 10),
        ("io.debezium.time.IsoDate", "2026-03-01Z", MIDNIGHT, 10),
        ("io.debezium.time.Date", DAY, MIDNIGHT, 10),
        ("org.apache.kafka.connect.data.Date", DAY, MIDNIGHT, 10),
    ],
)
def test_a_schemas_time_type_wins_over_the_unit_and_keeps_its_zone(name, count, in_utc, shift, caplog):
    body = change(read_at=count, time_type={"type": "int64", "name": name})
    body["payload"]["after"][name] = body["payload"]["after"].pop("read_at")  # a warning is given once per path
    body["schema"]["fields"][1]["fields"][1]["field"] = name
    mapping = READINGS | {"time": f'after."{name}"', "time_unit": "s"}
    assert read(body, mapping | BRISBANE | {"local_times": []}).time == in_utc - shift * HOUR
    assert not caplog.text
    assert read(body, mapping).time == in_utc
    assert read(body, mapping, **BRISBANE).time == in_utc - shift * HOUR
    for zone in ("UTC", "Australia/Brisbane"):
        assert (f"no time zone, and is read as {zone}" in caplog.text) == bool(shift)


@pytest.mark.parametrize(
    ("body", "time"),
    [
        (change(kwh=1)["payload"], NOON - 10 * HOUR),
        (change(), NOON - 10 * HOUR),
        (change(read_at=NOON, time_type={"name": "org.apache.kafka.connect.data.Timestamp"}), NOON - 10 * HOUR),
        (change(read_at="2026-03-01T12:00:00Z", time_type={}), NOON - 10 * HOUR),
        (change(read_at="2026-03-01T12:00:00", time_type={}), NOON - 10 * HOUR),
        (change(read_at="2026-03-01T22:00:00+10:00", time_type={}), NOON),
    ],
)
def test_a_local_time_that_came_as_utc_is_moved_once(body, time):
    mapping = READINGS | {"time_unit": "us", "local_times": ["time"], "observed_at": "ts_ms", "observed_at_unit": "ms"}
    event = read(body, mapping | BRISBANE)
    assert (event.time, event.known_at) == (time, NOON + 5)


def test_a_zone_that_does_not_apply_is_warned_of(caplog):
    body, mapping = {"after": ROW}, {field: f"after.{path}" for field, path in FLAT.items()}
    for more in ({}, {"tz": "UTC"}, BRISBANE | {"local_times": []}):
        assert read(body, mapping | more).time == NOON
    assert read(ROW, FLAT, **BRISBANE).time == NOON and not caplog.text
    assert read(body, mapping, **BRISBANE).time == NOON
    assert caplog.text.count('set local_times = ["time"] under [input.labels]') == 1
    assert refusal(body, mapping | {"local_times": "time"})[0] == "no_time_zone"


def test_a_count_of_days_with_no_zone_is_told_to_set_one():
    reason, message = refusal(ROW | {FLAT["time"]: 20_513}, FLAT | {"time_unit": "d"})
    assert reason == "no_time_zone" and "set tz in its mapping" in message and "offset" not in message


@pytest.mark.parametrize(
    ("body", "more", "reason"),
    [
        (change(time_type={"name": "io.debezium.time.MicroTime"}), {"time_unit": "us"}, "wrong_type"),
        (change(read_at=9223372036825200000), {}, "time_out_of_range"),  # Postgres' infinity
        (change(read_at=1_772_937_000_000_000), {"tz": "America/New_York"}, "bad_time"),  # 02:30 is skipped
        (change(read_at="2026-03-01T12:00:00"), {}, "no_time_zone"),
        (change(read_at=True), {}, "wrong_type"),
        (change(value_type=CENTS | {"parameters": {}}), {}, "wrong_type"),
        (change(kwh="1,250", value_type={}), {}, "wrong_type"),
        (change(kwh="1_250", value_type={}), {}, "wrong_type"),
        (change(kwh=True, value_type={}), {}, "wrong_type"),
        (change(kwh="NaN", value_type={}), {}, "not_finite"),
        (change(kwh=1e40, value_type={}), {}, "value_too_large"),
        (change(kwh=None), {}, "missing_field"),
        (change(meter=1.5), {}, "wrong_type"),
        (change(meter=""), {"series": ["op", "payload.after.meter_id"]}, "bad_name"),
    ],
)
def test_what_cannot_be_read_is_refused_by_its_path(body, more, reason):
    found, message = refusal(body, READINGS | more)
    assert found == reason and "mapped to payload.after." in message


@pytest.mark.parametrize(
    ("given", "schema", "value"),
    [
        ("MDk=", CENTS, 123.45),
        (unscaled(-5), CENTS, -0.05),
        (unscaled(200), CENTS, 2.0),
        ("1234", CENTS, -26588.24),  # base64 that looks like a number
        (unscaled(12), CENTS | {"parameters": {"scale": "-2"}}, 1200.0),
        (123.45, CENTS, 123.45),
        (123, CENTS, 123.0),
        ({"scale": 3, "value": "MDk="}, {"type": "struct", "name": "io.debezium.data.VariableScaleDecimal"}, 12.345),
        ("-1.25E+2", {"type": "string"}, -125.0),
    ],
)
def test_decimals(given, schema, value):
    assert read(change(kwh=given, value_type=schema), READINGS).value == value


def test_decimals_with_no_schema_take_their_scale_from_the_mapping():
    mapping = READINGS | {"time_unit": "us", "decimal_scale": 2}
    for kwh, value in (("MDk=", 123.45), ("AA==", 0), (unscaled(-5), -0.05), ("1234", -26588.24), (7.5, 7.5)):
        body = change(kwh=kwh)["payload"]
        assert read(body, mapping).value == decoder(mapping).alike_events([body], [NOON], "a")[0].value == value
    assert read(change(), mapping | {"decimal_scale": 5}).value == 123.45  # a schema's own wins
    assert "decimal_scale is set" in refusal(change(kwh="12.50")["payload"], mapping)[1]


def test_one_mapping_serves_with_and_without_an_envelope():
    bare = change(kwh="123.45")["payload"]
    for mapping in (READINGS, {field: path.removeprefix("payload.") for field, path in READINGS.items()}):
        for body in (change(), change("u"), change("r"), bare):
            event = read(body, mapping | {"time_unit": "us"})
            assert (event.series, event.time, event.value) == ("17", NOON, 123.45)
    assert "set decimal_scale" in refusal(change()["payload"], READINGS | {"time_unit": "us"})[1]


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (None, "tombstone"),
        ({"schema": None, "payload": None}, "tombstone"),
        (change("d"), "delete"),
        (change("d")["payload"], "delete"),
        (ROW | {"__deleted": "true"}, "delete"),
        (ROW | {"__op": "d"}, "delete"),
        (change("t"), "truncate"),
    ],
)
def test_what_holds_no_row_is_skipped(body, reason):
    with pytest.raises(Skipped) as caught:
        read(body, READINGS)
    assert caught.value.reason == reason


def test_a_row_is_not_skipped_for_a_column_called_op():
    assert read(ROW | {"op": "d", "source": "scada", "__deleted": "false"}, FLAT).value == 1.5


def test_a_wrong_path_names_the_fields_that_were_there():
    assert refusal(change(), READINGS | {"value": "payload.after.energy"}) == (
        "missing_field",
        '"value", mapped to payload.after.energy, is missing: payload.after has no "energy". '
        'It has "meter_id", "read_at", "kwh".',
    )
    assert (
        'the record has no "lead". It has "id", "ds", "y"' in refusal(ROW, FLAT | {"horizon": "lead"}, "forecasts")[1]
    )
    assert read(ROW, FLAT | {"horizon": "lead?"}, "forecasts").horizon is None
    assert read(ROW | {"lead": None}, FLAT | {"horizon": "lead"}, "forecasts").horizon is None


def test_kept_fields_reach_the_interval_and_its_replay():
    mapping = READINGS | {"keep": ["after.read_at", "after.kwh", "source", "before", "nothing", "$key"]}
    events = [read(change(meter=1), READINGS, "forecasts"), read(change(), mapping, "forecasts", key=b"k")]
    intervals = Engine(Policy()).apply(events).intervals
    kept = {"read_at": "2026-03-01T12:00:00", "kwh": 123.45, "source": {"connector": "postgresql"}}
    assert "extra" not in intervals[0] and intervals[1]["extra"] == kept | {"before": None, "key": "k"}
    (entry,) = encode_entries(1, 0, None, events)
    assert Engine(Policy()).replay(decode_entry(entry)).intervals == intervals


def test_kept_fields_are_always_json_and_bounded():
    odd = {"nan": float("nan"), "big": 10**30, "lone": "\ud800"}
    kept = read(ROW | {"odd": odd}, FLAT | {"keep": {"it": "odd"}}, "forecasts").extra
    assert kept == {"it": {"nan": None, "big": str(10**30), "lone": "?"}}
    for odd, reason in (("x" * 5000, "record_too_large"), (json.loads("[" * 40 + "]" * 40), "too_deep")):
        assert refusal(ROW | {"odd": odd}, FLAT | {"keep": "odd"}, "forecasts")[0] == reason


ODD = st.sampled_from([None, True, 1, 1.0, 2.5, "", "3", "x", "d", "true", NOON, float("nan"), 10**400, [], {}, ROW])
FIELDS = st.sampled_from([*ROW, "horizon", "lower", "upper", "issued_at", "payload", "schema", "__op", "__deleted"])


@settings(max_examples=400, derandomize=True, deadline=None)
@given(st.dictionaries(FIELDS, ODD, max_size=2), st.dictionaries(FIELDS, ODD, max_size=2), st.booleans())
def test_reading_by_column_equals_reading_one_by_one_or_steps_aside(shared, own, is_wrapped):
    bodies = [ROW | shared, ROW | shared | own, ROW | shared | {"y": "7"}]
    bodies = [{"schema": None, "payload": body} for body in bodies] if is_wrapped else bodies
    reader = decoder(FLAT | {"series": "x/{id}", "keep": ["y"]}, "forecasts")
    if (events := reader.alike_events(bodies, [NOON] * 3, "abc")) is None:
        assert shared or own
    else:
        assert repr(events) == repr(list(map(reader.event, bodies, [NOON] * 3, "abc")))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[input.label]", "[input.forecasts] or [input.labels]"),
        ("[input.labels]\nkeep = ['a']", "Unknown setting 'keep' under [input.labels]"),
        ("[input.labels]\nbrokers = 'a:1'", "top of the file"),
        ("[input.labels]\ntime_unit = 'min'", "input.labels.time_unit"),
        ("[input.labels]\nvalue = 'a..b'", "In [input.labels]: 'a..b' is not a path"),
        ("[input.labels]\nvalue = 'a?'", "Take the ? off"),
        ("[input.labels]\nseries = '{a'", "do not pair up"),
        ("[input.labels]\nlocal_times = ['issued_at']", "local_times names issued_at"),
        ("[input.labels]\ntz = 'Mars'", "Mars"),
        ("[input.forecasts]\nkeep = ['a.id', 'b.id']", "Two fields in keep"),
        ("[input.forecasts]\nkeep = 3", "keep takes paths"),
    ],
)
def test_a_wrong_table_is_refused_at_the_start(tmp_path, text, said):
    (tmp_path / "eci.toml").write_text(text)
    with pytest.raises(InputError, match=re.escape(said)):
        load_settings(tmp_path / "eci.toml")


def test_the_manuals_settings_load(tmp_path):
    page = (Path(__file__).parents[2] / "docs/their-topics.md").read_text()
    (tmp_path / "eci.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert list(load_settings(tmp_path / "eci.toml").input.forecasts.kept()) == ["model", "unit"]
