"""The input schemas accept what the worker's decoder accepts, and nothing else."""

import json
from itertools import product

import pytest

from eci_stream.engine.checks import Refused
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, LABEL
from eci_stream.engine.policy import Limits
from eci_stream.engine.times import EARLIEST, LATEST

ABSENT = object()
LIMITS = Limits()
VALUES = [
    ABSENT, None, True, [], {}, {"a": [1]}, 0, -1, 3.0, 2.5, 2**53 - 1, 2**53,
    LIMITS.magnitude, -LIMITS.magnitude, 2 * LIMITS.magnitude, EARLIEST - 1, EARLIEST, LATEST, LATEST + 1,
    "", " ", "3", "Zürich ✅", "a\0", "a\n", "a\x85", "é" * LIMITS.name_length, "a" * (LIMITS.name_length + 1),
    "2026-03-01T12:30:00Z", "2026-03-01t12:30:00.123456789z", "2026-03-01 12:30+10", "2026-03-01T12:30:00-0530",
    "2026-03-01T12:30:00", "2026-03-01", "2026-13-01T12:30:00Z", "2026-03-01T25:00:00Z", "2026-03-01T12:30:60Z",
    "2026-03-01T12:30:00+24:00", "1699-12-31T00:00:00Z", "2199-12-31T00:00:00Z", "9999-01-01T00:00:00Z",
]  # fmt: skip
FIELDS = ["series", "time", "value", "horizon", "issued_at", "observed_at", "lower", "upper", "unknown"]


@pytest.mark.parametrize(("name", "kind"), [("forecast", FORECAST), ("label", LABEL)])
def test_schema_and_decoder_agree(validators, name, kind):
    decoder = Decoder(kind, LIMITS)

    def accepted(event):
        try:
            return bool(decoder.event(decoder.parse(json.dumps(event).encode()), 0))
        except Refused:
            return False

    changes = [{field: value} for field, value in product(FIELDS, VALUES)]
    changes += [{"lower": lower, "upper": upper} for lower, upper in product(VALUES[:15], repeat=2)]
    verdicts = set()
    for change in changes:
        event = {"series": "a", "time": "2026-03-01T12:30:00Z", "value": 1, **change}
        event = {field: value for field, value in event.items() if value is not ABSENT}
        assert validators[name].is_valid(event) == accepted(event), event
        verdicts.add(accepted(event))
    assert verdicts == {True, False}
