import base64

import orjson
import pytest

from eci_stream.audit.positions import Overtaken
from eci_stream.errors import EciError
from tests.audit.filling import Filler, outcome, rejection, revision


def test_a_batch_that_is_already_stored_changes_nothing(filler):
    batch = filler.slices(outcomes=[(None, orjson.dumps(outcome(0, 0.5)))])
    filler.store.write(batch)
    with pytest.raises(Overtaken):
        filler.store.write(batch)
    assert filler.sql("SELECT n FROM eci.coverage") == [{"n": 1}]
    assert len(filler.sql("SELECT * FROM eci.outcomes")) == 1


def test_names_and_numbers_come_back_exactly(filler):
    names = [
        "'; DROP TABLE x; --",
        'a"],["b',
        "null",
        "\\.\n\t\\N",
        "%s :app {}",
        "風力 🌬",
        "".join(map(chr, range(0x4E00, 0x6000))),
    ]
    values = [5e-324, -1e100, 0.1 + 0.2, 1e22, 1e-7, 123456789.12345679, -0.0]
    made = [
        outcome(i, value, series=name, horizon=name) for i, (name, value) in enumerate(zip(names, values, strict=True))
    ]
    filler.put("outcomes", made)
    filler.put("outcomes", [revision(i, 2.0, "late_label", name) for i, name in enumerate(names)])
    rows = filler.sql("SELECT series, horizon, actual, id FROM eci.outcomes ORDER BY time")
    assert [tuple(row.values()) for row in rows] == [(o["series"], o["horizon"], o["actual"], o["id"]) for o in made]
    assert [row["series"] for row in filler.sql("SELECT series FROM eci.revisions ORDER BY time")] == names


def test_horizon_3_is_one_horizon_however_it_is_written(filler):
    filler.put("outcomes", [outcome(0, 0.0, horizon=3), outcome(1, 0.0, horizon="3"), outcome(2, 0.0)])
    rows = filler.sql("SELECT horizon, n FROM eci.coverage ORDER BY horizon")
    assert rows == [{"horizon": "3", "n": 2}, {"horizon": None, "n": 1}]


def test_odd_records_are_set_aside_and_their_neighbours_stored(filler):
    odd = [
        None,
        b"",
        b"\xff\0\xfe",
        b"[]",
        b'{"x":' + b"[" * 100_000,
        orjson.dumps(outcome(0, 0.0)).replace(b'"s"', b'"\\ud800"'),
        orjson.dumps(outcome(0, 0.5)).replace(b"0.5", b"1e999"),
        outcome(0, 0.0, series="a\0b"),
        outcome(0, 0.0, horizon="a\0b"),
        outcome(0, 0.0, id="z" * 32),
        outcome(0, 0.0, method="a\0"),
        outcome(0, 0.0, time="infinity"),
        outcome(0, 0.0, time="2026-01-01T00:00:00"),
        outcome(0, 0.0, time="0001-01-01T00:00:00+01:00"),
        outcome(0, 0.0, level=1.0),
        outcome(0, 0.0, intervals=[]),
        outcome(0, "NaN"),
        outcome(0, 0.0, kind="other"),
        revision(0, 1.0, series="a\0b"),
        {"v": 2},
    ]
    filler.put("outcomes", [record for i, bad in enumerate(odd) for record in (bad, outcome(i, 0.0))])
    assert filler.sql("SELECT series, n FROM eci.coverage") == [{"series": "s", "n": len(odd)}]
    rejected = filler.sql('SELECT * FROM eci.rejected ORDER BY "offset"')
    assert [row["offset"] for row in rejected] == list(range(0, 2 * len(odd), 2))
    assert {row["reason"] for row in rejected} == {"unreadable_audit_record"}
    assert base64.b64decode(rejected[2]["original"]) == b"\xff\0\xfe"
    assert rejected[4]["truncated"]

    filler.put("journal", [b"no key"])
    filler.put("rejected", [b"{", rejection(offset=2**63), rejection(topic="a\0")])
    assert len(filler.sql("SELECT * FROM eci.rejected")) == len(odd) + 4


def test_a_rejection_keeps_its_bytes(filler):
    filler.put("rejected", [rejection(index=2), rejection(original="é\0", message="a\0"), rejection(original=None)])
    plain, with_nul, null = filler.sql("SELECT * FROM eci.rejected")
    assert (plain["topic"], plain["partition"], plain["offset"], plain["index"]) == ("eci.labels", 1, 7, 2)
    assert (plain["reason"], plain["original"], plain["encoding"]) == ("bad_json", "{oops", "utf-8")
    assert (base64.b64decode(with_nul["original"]), with_nul["encoding"]) == ("é\0".encode(), "base64")
    assert null["original"] is None


def test_a_record_from_a_newer_release_waits_for_that_release(filler):
    with pytest.raises(EciError, match="offset 1 was written by a newer release"):
        filler.put("outcomes", [outcome(0, 0.0), outcome(1, 0.0, v=2)])
    assert filler.sql("SELECT * FROM eci.outcomes") == filler.sql("SELECT * FROM eci.rejected") == []


def test_apps_that_share_a_database_stay_apart(filler):
    filler.put("outcomes", [outcome(0, 0.0)])
    with Filler(filler.url, app="other") as other:
        other.put("outcomes", [outcome(0, 5.0), revision(0, 0.0, "late_label")])
    assert filler.sql("SELECT app, n, misses, revised FROM eci.coverage_revised ORDER BY app") == [
        {"app": "eci", "n": 1, "misses": 0, "revised": 0},
        {"app": "other", "n": 1, "misses": 1, "revised": 1},
    ]
