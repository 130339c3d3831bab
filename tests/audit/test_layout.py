"""The compiled reader must take all that the worker writes, and nothing that msgspec would refuse or read otherwise."""

import json
import random
import struct
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from eci_stream.audit import layout
from eci_stream.audit.columns import Columns
from eci_stream.audit.records import parse_outcome
from eci_stream.audit.scanner import NULL
from eci_stream.audit.track_keys import TrackKeys
from eci_stream.audit.waiting import parse_issue
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.events import SWEEP, forecast_event, upkeep_event
from eci_stream.engine.policy import Policy
from eci_stream.engine.published import Quantile
from eci_stream.kafka.records import Bare
from eci_stream.kafka.spans import Spans
from eci_stream.machine.tables import bytes_at
from tests.audit.filling import HOUR, START, Filler, hourly_events, outcome, revision
from tests.audit.presenting import Present

NAMES = ["a", "Łódź 🌬", 'q"\\\n\x01/', ',"time":"2026-01-01T00:00:00Z"', "x" * 300]
EXTRA = {"a": [1, -2.5e-9, {"b": [], "é\n": {}}, [[None]]], "c": True, "d": '"}', "e": 10**30}
BOTH = pytest.mark.parametrize("are_outcomes", [False, True], ids=["intervals", "outcomes"])
encode = msgspec.json.encode


def published(are_outcomes):
    events, later = [], START + 9000 * HOUR
    for calibration in (Calibration(), Calibration(levels=(0.5, 0.9), quantiles=(0.1, 0.9))):
        engine = Engine(Policy(default=calibration))
        unlabelled = [forecast_event("a", START + 99 * HOUR + 7, -1e-7, START, h) for h in (-3, "3", *NAMES)]
        batches = {START: hourly_events(NAMES, 60) + unlabelled, later: [upkeep_event(SWEEP, "a", later)]}
        for now, batch in batches.items():
            output = engine.apply(batch, now, decoded=True)
            events += output.outcome_structs if are_outcomes else output.interval_structs
    return events if are_outcomes else events + [replace(event, extra=EXTRA) for event in events[::5]]


def read(values, are_outcomes):
    columns = Columns(TrackKeys(), len(values))
    layout.read_records(columns, Spans.of(Bare(0, 0, None, value) for value in values), are_outcomes=are_outcomes)
    return described(columns, are_outcomes)


def described(columns, are_outcomes):
    """What the columns hold of each record, or None."""

    def describe(e):
        levels = [columns.levels[at] for at in range(e.levels_start, e.levels_end)]
        key, span = columns.keys.rows[e.key], slice(e.quantiles_start, e.quantiles_end)
        method = bytes(columns.keys.texts.content()[key.method_start : key.method_end]).decode()
        head = struct.pack(">qq", e.id_high, e.id_low), e.time, e.issued_at, e.forecast, method, e.is_calibrated
        bounds = [(*columns.keys.describe([level.key])[0], level.lower, level.upper) for level in levels]
        if not are_outcomes:
            texts = bytes_at(e.bounds_text, e.bounds_size), bytes_at(e.quantiles_text, e.quantiles_size)
            return *head, bounds, json.loads(texts[0]), texts[1]
        ps, values = np.frombuffer(columns.probabilities.content(), ">i8"), columns.quantiles.array()
        quantiles = list(zip(ps[span].tolist(), values[span].tolist(), strict=True))
        return *head, bounds, e.actual, e.observed_at, e.issued_after_label, e.superseded, quantiles

    return [describe(event) if event.is_read else None for event in columns.events]


def expected(value, are_outcomes):
    """The same, from msgspec and the standard library alone."""

    def bits(number):
        return NULL if number is None else struct.unpack("q", struct.pack("d", number))[0]

    def time(text):
        since_2000 = text and datetime.fromisoformat(text) - datetime(2000, 1, 1, tzinfo=UTC)
        return NULL if text is None else since_2000 // timedelta(microseconds=1)

    e = parse_outcome(value) if are_outcomes else parse_issue(value)
    head = bytes.fromhex(e.id), time(e.time), time(e.issued_at), bits(e.forecast), e.method, e.status == "calibrated"
    bounds = [(e.series, e.horizon, b.level, bits(b.lower), bits(b.upper)) for b in e.intervals]
    if not are_outcomes:
        return *head, bounds, msgspec.to_builtins(e.intervals), bytes(e.quantiles)
    quantiles = [(bits(q.p), bits(q.value)) for q in e.quantiles or ()]
    return *head, bounds, bits(e.actual), time(e.observed_at), e.issued_after_label, e.superseded, quantiles


def damaged(value, chance):
    at, piece = chance.randrange(len(value)), bytes([chance.choice(b'0019-+.eE"\\,:{}[] uZ\0\xff\xc3')])
    start = chance.randrange(len(value))
    piece = chance.choice([piece, piece, piece, b"", value[start : start + chance.randrange(30)]])
    return value[:at] + piece + value[at + chance.choice([0, 1, 1, 1, 2, 9, len(value)]) :]


@BOTH
def test_all_that_the_worker_writes_is_read(are_outcomes):
    events = published(are_outcomes)
    assert {event.status for event in events} == {"warming", "calibrated"}
    assert not are_outcomes or {event.kind for event in events} == {"settled", "unlabelled"}
    values = list(map(encode, events))
    assert read(values, are_outcomes) == [expected(value, are_outcomes) for value in values]


@BOTH
def test_a_damaged_record_is_left_or_read_as_msgspec_reads_it(are_outcomes):
    chance, sound = random.Random(1), list(map(encode, published(are_outcomes)))
    values = [None, b"", *(damaged(chance.choice(sound), chance) for _ in range(40_000))]
    taken = {value: found for value, found in zip(values, read(values, are_outcomes), strict=True) if found}
    assert 2000 < len(taken) < 20_000
    assert taken == {value: expected(value, are_outcomes) for value in taken}


@BOTH
def test_all_that_msgspec_parses_reaches_the_columns_unchanged(are_outcomes):
    chance, events = random.Random(2), published(are_outcomes)
    times = ["0002-01-01T00:00:00+01:00", "9998-12-31T23:59:59.999999-23:00", "2026-01-01 10:00:00.5+10:00"]
    changes = [{"time": time} for time in times] + [{"forecast": 3}, {"quantiles": []}, {"quantiles": None}]
    changes += [{"horizon": 2**63}, {"id": "ABCDEF01" * 4}, {"new": [1]}]
    values = [json.dumps(msgspec.to_builtins(e) | chance.choice(changes), sort_keys=True).encode() for e in events]
    assert set(read(values, are_outcomes)) == {None}
    columns = Columns(TrackKeys(), len(values))
    layout.read_parsed(columns, dict(enumerate(map(parse_outcome if are_outcomes else parse_issue, values))))
    assert described(columns, are_outcomes) == [expected(value, are_outcomes) for value in values]


def test_any_float_is_read_exactly():
    numbers = np.frombuffer(random.Random(3).randbytes(8 * 20_000), np.float64)
    numbers = [*numbers[np.isfinite(numbers)].tolist(), *(1.2345678901234567 * 10.0**power for power in range(-9, 24))]
    numbers += [0.0, -0.0, 5e-324, 1.7976931348623157e308, *(10.0**power for power in range(-9, 24))]
    event = replace(published(True)[0], quantiles=[Quantile(0.5, number) for number in numbers])
    values = [encode(event), json.dumps(msgspec.to_builtins(event), separators=(",", ":")).encode()]
    assert read(values, True) == [expected(values[0], True)] * 2


def test_only_the_days_of_the_calendar_are_read():
    event, wanted = published(True)[0], {}
    years = (0, 1, 2, 4, 100, 400, 1700, 1900, 1999, 2000, 2024, 2026, 2100, 9998, 9999)
    for year, month, day in ((y, m, d) for y in years for m in range(14) for d in (0, 1, 28, 29, 30, 31, 32)):
        wanted[value := encode(replace(event, time=f"{year:04}-{month:02}-{day:02}T23:59:59.012Z"))] = None
        with suppress(ValueError):
            wanted[value] = expected(value, True) if 1 < year < 9999 else None
    assert read(list(wanted), True) == list(wanted.values())


def test_each_of_many_names_keeps_its_own_key():
    event = published(True)[0]
    values = [encode(replace(event, series=str(number % 3000))) for number in range(6000)]
    assert read(values, True) == [expected(value, True) for value in values]


def test_postgres_gets_the_same_rows_in_the_same_order_whichever_reader_takes_a_record(database_url):
    def stored(app, spell):
        with Filler(database_url, app) as filler:
            filler.put("outcomes", [spell(place, event) for place, event in enumerate(outcomes)])
            Present(filler).read(*([spell(*one) for one in enumerate(some)] for some in (intervals, outcomes[::3])))
            numbered = """
                SELECT number, id, series, horizon, level, quantiles, app FROM eci_private.outcomes
                JOIN eci_private.tracks USING (track) LEFT JOIN eci_private.quantiles USING (history, number)
            """
            queries = [numbered, *(f"TABLE eci.{view}" for view in ("outcomes", "revisions", "latest"))]
            found = [filler.sql(f"SELECT * FROM ({query}) t WHERE app = %s", app) for query in queries]
            return [sorted(repr(row | {"app": None}) for row in rows) for rows in found]

    outcomes, intervals = msgspec.to_builtins(published(True)[-300:]), msgspec.to_builtins(published(False)[-400:])
    outcomes[5:5] = [revision(0, 1.0), outcome(0, "NaN"), revision(1, 1.0, "late_label"), outcome(0, 0.0, time="now")]
    compact = stored("compact", lambda _, event: encode(event))
    assert [len(rows) for rows in compact[:3]] == [600, 600, 2] and compact[3]
    assert stored("spaced", lambda _, event: json.dumps(event).encode()) == compact
    assert stored("mixed", lambda place, event: b" " * (place % 2) + encode(event)) == compact
