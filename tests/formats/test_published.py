"""Intervals and outcomes lose nothing in Avro or Protobuf."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest
from msgspec.structs import replace

from eci_stream.audit.records import parse_outcome, refuse_newer_format
from eci_stream.audit.waiting import parse_issue
from eci_stream.engine.published import Bounds, Interval, JudgedBounds, LabelOutcome, Outcome, Quantile
from eci_stream.errors import EciError
from eci_stream.formats.published import encoder_for, in_json, schema_of

NOON, EARLY = "2026-03-01T12:00:00.123Z", "1969-12-31T23:59:59.999Z"
QUANTILES = [Quantile(0.1, None), Quantile(0.5, 0.0)]
BOUNDS = [Bounds(0.8, 0.0, 0.1 + 0.2), Bounds(0.9, None, None)]
JUDGED = [JudgedBounds(0.8, 0.0, 1.0, False, "above"), JudgedBounds(0.9, None, 3.0, True, None)]
INTERVAL = Interval(
    1, "a" * 32, "Łódź", NOON, "h", EARLY, 0.0, "eci", "warming", 7, BOUNDS, QUANTILES, {"a": [1, None]}
)
OUTCOME = Outcome(
    1, "settled", "b" * 32, "a", NOON, 3, EARLY, 2.5, "eci", "calibrated", 0.0, NOON, True, False, JUDGED, QUANTILES
)
EVENTS = [
    INTERVAL,
    *(replace(INTERVAL, horizon=horizon, quantiles=None, extra=None) for horizon in (None, 0, "0", -(2**53) + 1)),
    replace(INTERVAL, extra={}, time="1970-01-01T00:00:00Z"),
    OUTCOME,
    replace(OUTCOME, kind="unlabelled", actual=None, observed_at=None, intervals=[JudgedBounds(0.9, 1.0, 2.0)]),
    LabelOutcome(1, "revision", "a", NOON, 0.0, EARLY),
]
# What the first worker with each format wrote for INTERVAL and OUTCOME. Every later release must read it.
FIRST_WRITTEN = json.loads(Path(__file__).with_name("first_written.json").read_text())

pytestmark = pytest.mark.parametrize("format_", ["avro", "protobuf"])


def role_of(event):
    return "interval" if type(event) is Interval else "outcome"


def encoded(event, format_):
    return encoder_for(role_of(event), format_, 7)(event)


def test_each_event_comes_back_as_the_same_json(format_):
    for event in EVENTS:
        assert in_json(encoded(event, format_), role_of(event)) == msgspec.json.encode(event)


def test_the_view_of_latest_intervals_reads_both_topics_alike(format_):
    for event in (INTERVAL, OUTCOME):
        assert parse_issue(encoded(event, format_)) == parse_issue(msgspec.json.encode(event))


def test_the_schemas_have_every_field(format_):
    for role, structs in (("interval", (Interval, Bounds, Quantile)), ("outcome", (Outcome, JudgedBounds, Quantile))):
        words = set(re.findall(r"\w+", schema_of(role, format_).text))
        assert {name for struct in structs for name in struct.__struct_fields__} <= words


def test_what_was_first_written_is_still_read(format_):
    for event in (INTERVAL, OUTCOME):
        raw = bytes.fromhex(FIRST_WRITTEN[format_][role_of(event)])
        assert in_json(raw, role_of(event)) == msgspec.json.encode(event)


def test_the_audit_sets_damage_aside_but_waits_at_a_newer_format(format_):
    newer = encoded(replace(OUTCOME, v=2), format_)
    for raw in (newer, encoded(OUTCOME, format_)[:40], b"\0"):
        with pytest.raises(ValueError):
            parse_outcome(raw)
        if raw is not newer:
            refuse_newer_format("outcomes", 0, SimpleNamespace(value=raw, offset=0))
    with pytest.raises(EciError, match="newer release"):
        refuse_newer_format("outcomes", 0, SimpleNamespace(value=newer, offset=0))
