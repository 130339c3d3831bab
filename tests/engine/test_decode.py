import json
import math
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream.engine.checks import Refused, check_event
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, LABEL
from eci_stream.engine.policy import Limits
from eci_stream.engine.times import format_time, parse_time
from tests.engine.events import engine

GOOD = {"series": "nsw/demand", "time": "2026-03-01T12:30:00Z", "value": 7312.5}
INSTANT = 1_772_368_200_000


def decode(given, kind=FORECAST, zone=None):
    raw = json.dumps(GOOD | given).encode() if isinstance(given, dict) else given
    decoder = Decoder(kind, Limits(), zone)
    return decoder.event(decoder.parse(raw), 1234)


@pytest.mark.parametrize(
    "spelling",
    [
        "2026-03-01T12:30:00Z",
        "2026-03-01t12:30:00z",
        "2026-03-01 23:30:00+11:00",
        "2026-03-01T07:30:00.000400-05:00",
        "2026-03-01T12:30:00.000000000+0000",
        INSTANT,
        float(INSTANT),
    ],
)
def test_every_spelling_of_an_instant_is_the_same_time(spelling):
    assert decode({"time": spelling}).time == INSTANT


def test_output_is_utc_with_a_fraction_only_where_there_is_one():
    texts = ["2026-03-01T12:30:00Z", "1969-12-31T23:59:59.999Z", "1700-01-01T00:00:00Z"]
    assert [format_time(parse_time(text)) for text in texts] == texts


def test_the_record_s_timestamp_stands_in_for_a_missing_date():
    forecast, label = decode({"observed_at": INSTANT}), decode({"observed_at": INSTANT}, LABEL)
    assert (forecast.known_at, forecast.dated) == (1234, False)
    assert (label.known_at, label.dated) == (INSTANT, True)


def test_optional_fields_are_read_and_unknown_ones_ignored():
    event = decode({"value": 7, "horizon": 3, "lower": 1, "upper": 9.5, "model": {"name": ["x"]}, "issued_at": None})
    assert (event.value, event.horizon, event.lower, event.upper) == (7.0, 3, 1.0, 9.5)
    assert decode({"horizon": [], "lower": "x"}, LABEL).horizon is None


def test_a_configured_zone_reads_local_times_unless_the_clock_changes():
    berlin = ZoneInfo("Europe/Berlin")
    assert decode({"time": "2026-03-01T13:30:00"}, zone=berlin).time == INSTANT
    for unclear in ("2026-03-29T02:30:00", "2026-10-25T02:30:00"):
        with pytest.raises(Refused, match="clock change"):
            decode({"time": unclear}, zone=berlin)


@pytest.mark.parametrize(
    ("given", "reason", "named"),
    [
        (None, "null_record", "no value"),
        (b"", "malformed_json", "not JSON"),
        (b'{"series": ', "malformed_json", "not JSON"),
        (b"\xff\xfe\x00", "malformed_json", "UTF-8"),
        (b"null", "wrong_type", "null"),
        (b" " * 1_048_577, "record_too_large", "limits.record_bytes"),
        (b"[" + b"1," * 20_000 + b"1]", "record_too_large", "limits.events_per_record"),
        (b"[" * 100_000, "too_deep", "limits.json_depth"),
        ({"more": json.loads("[" * 32 + "]" * 32)}, "too_deep", "limits.json_depth"),
        (b'{"time": 1, "value": 1}', "missing_field", '"series"'),
        ({"value": None}, "missing_field", '"value"'),
        ({"lower": 1}, "missing_field", '"upper"'),
        ({"value": "7"}, "wrong_type", '"value"'),
        ({"value": True}, "wrong_type", '"value"'),
        ({"series": 7}, "wrong_type", '"series"'),
        ({"time": []}, "wrong_type", '"time"'),
        ({"horizon": 1.5}, "wrong_type", '"horizon"'),
        ({"value": math.nan}, "not_finite", '"value"'),
        ({"lower": -math.inf, "upper": 1}, "not_finite", '"lower"'),
        ({"value": 1e31}, "value_too_large", "limits.magnitude"),
        ({"value": 10**400}, "value_too_large", "limits.magnitude"),
        ({"series": ""}, "bad_name", '"series"'),
        ({"series": "a\0b"}, "bad_name", "U+0000"),
        ({"series": "a\ud800"}, "bad_name", "U+D800"),
        ({"horizon": "a\0"}, "bad_name", '"horizon"'),
        ({"series": "x" * 257}, "name_too_long", "limits.name_length"),
        ({"time": "2026-03-01T12:30:00"}, "no_time_zone", "ECI_TZ"),
        ({"time": "2026-03-01"}, "bad_time", '"time"'),
        ({"issued_at": "2026-02-30T00:00:00Z"}, "bad_time", '"issued_at"'),
        ({"time": "9999-12-31T23:59:59-23:00"}, "time_out_of_range", '"time"'),
        ({"time": INSTANT * 1000}, "time_out_of_range", "milliseconds"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_a_bad_event_is_refused_with_its_cause(given, reason, named):
    with pytest.raises(Refused) as refusal:
        decode(given)
    assert refusal.value.reason == reason
    assert named in str(refusal.value)


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=5,
)
fields = st.sampled_from(["series", "time", "value", "horizon", "issued_at", "observed_at", "lower", "upper", "x"])
RAW = json.dumps(GOOD).encode()
damaged = st.builds(lambda at, new: RAW[:at] + new + RAW[at + 1 :], st.integers(0, len(RAW)), st.binary(max_size=2))


@pytest.mark.slow
@settings(derandomize=True, max_examples=800, deadline=None)
@given(st.dictionaries(fields, json_values, max_size=3) | damaged | st.binary(max_size=20), st.sampled_from([0, 1]))
def test_any_input_is_either_refused_or_safe_for_the_engine(given, kind):
    try:
        event = decode(given, kind)
    except Refused as refusal:
        assert str(refusal).encode().endswith(b".")
        return
    check_event(event, Limits())
    output = engine().apply([event], decoded=True)
    assert len(output.intervals) == kind
    json.dumps(output.intervals, allow_nan=False, ensure_ascii=False).encode()


odd_values = st.sampled_from(
    [None, True, 0, 1, 1.0, 2.5, -1e31, 10**400, math.nan, "", "1", "a\0", "x" * 300, "é\xa0", GOOD["time"], [], {}]
)


@settings(derandomize=True, max_examples=600, deadline=None)
@given(st.sets(st.sampled_from(["horizon", "issued_at", "observed_at", "lower", "upper", "x"])), st.data())
def test_decoding_by_column_gives_what_decoding_one_by_one_gives_or_steps_aside(extra, data):
    bodies = [GOOD | dict.fromkeys(sorted(extra), 1) | {"value": value} for value in (1, 2.5, 3)]
    changes = data.draw(st.lists(st.tuples(st.integers(0, 2), fields, odd_values), max_size=2))
    for place, field, value in changes:
        bodies[place][field] = value
    for kind in (LABEL, FORECAST):
        decoder, raws = Decoder(kind, Limits()), [json.dumps(body).encode() for body in bodies]
        for events in (decoder.alike_events(bodies, [7, 8, 9], "xyz"), decoder.alike_records(raws, [7, 8, 9], "xyz")):
            if events is None:
                assert changes or (kind == FORECAST and len(extra & {"lower", "upper"}) == 1)
            else:
                one_by_one = map(Decoder(kind, Limits()).event, bodies, [7, 8, 9], "xyz")
                assert repr(events) == repr(list(one_by_one))


@pytest.mark.parametrize(
    "odd",
    [
        None,
        b"",
        b"[%s]",
        b"%s%s",
        b"%s,",
        b"\xef\xbb\xbf%s",
        b'{"series":"\xff","time":1,"value":1}',
        b'{"series":"\\ud800","time":1,"value":1}',
        b'{"series":"a","time":1,"value":1e400}',
        b'{"series":"a","time":1,"value":01}',
        b'{"series":"a","time":1,"value":1,"\\"":[[]]}',
        b'{"series":"a","time":1,"value":1}' + b" " * Limits().record_bytes,
    ],
    ids=lambda odd: repr(odd)[:60],
)
def test_one_odd_record_sends_its_neighbours_the_slow_way(odd):
    good, decoder = b'{"series":"a","time":1,"value":1}', Decoder(LABEL, Limits())
    assert len(decoder.alike_records([good, good], [7, 8], "xy")) == 2
    odd = odd and odd.replace(b"%s", good)
    assert decoder.alike_records([good, odd], [7, 8], "xy") is decoder.alike_records([odd, good], [7, 8], "xy") is None
