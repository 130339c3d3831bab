"""`eci.latest` against the real engine's own state, and the ways to ask it."""

import json
import random
from datetime import UTC, datetime

import pytest

from eci_stream import EciError, FeedWarning, InputError, latest_intervals
from eci_stream.audit.latest import read_time
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.events import DELETE, SWEEP, forecast_event, label_event, upkeep_event
from eci_stream.engine.policy import Policy
from eci_stream.zones import zone_named
from tests.audit.filling import HOUR, START, outcome, quantiles
from tests.audit.presenting import Present, change
from tests.support.commands import eci

POLICY = Policy(default=Calibration(levels=(0.5, 0.9), quantiles=(0.1, 0.9)))


def chance_event(chance, now):
    """Few names and values, so that labels come first and are corrected, and a deleted series repeats its ids."""
    name, time = chance.choice("ab"), START + chance.randrange(12) * HOUR
    if (kind := chance.random()) < 0.03:
        return upkeep_event(DELETE if kind < 0.02 else SWEEP, name, now)
    if kind < 0.25:
        return label_event(name, time, float(chance.randrange(9)), time)
    issued_at, horizon = START - chance.randrange(2) * HOUR, chance.choice([None, 3, "3", "day"])
    return forecast_event(name, time, float(chance.randrange(2)), issued_at, horizon=horizon)


def newest_in(engine):
    issues = sorted(engine.waiting_intervals().interval_structs, key=lambda interval: interval.issued_at)
    return len(issues), {
        (i.series, i.horizon and str(i.horizon), i.time, b.level): (i.id, b.lower, b.upper, i.quantiles[0].value)
        for i in issues
        for b in i.intervals
    }


@pytest.mark.parametrize("seed", range(2))
def test_it_holds_what_the_engine_has_waiting_at_whatever_pace_the_topics_are_read(filler, seed):
    chance, engine, present, now = random.Random(seed), Engine(POLICY), Present(filler), START
    given_up = 0
    for _ in range(12):
        now += 400 * 24 * HOUR
        output = engine.apply([chance_event(chance, now) for _ in range(120)], now, decoded=True)
        given_up += output.expired_forecasts
        topics = [list(output.intervals), list(output.outcomes)]
        while any(topics):
            counts = [chance.choice([0, 5, 30, 1000]) for _ in topics]
            present.read(*(events[:count] for events, count in zip(topics, counts, strict=True)))
            topics = [events[count:] for events, count in zip(topics, counts, strict=True)]
        count, expected = newest_in(engine)
        assert expected == {
            (r["series"], r["horizon"], f"{r['time'].astimezone(UTC):%FT%TZ}", r["level"]): (
                *(r["id"], r["lower"], r["upper"]),
                r["quantiles"][0]["value"],
            )
            for r in filler.sql("SELECT * FROM eci.latest")
        }
        sizes = "SELECT count(*) AS n FROM eci_private.waiting UNION ALL SELECT count(*) FROM eci_private.unmatched"
        assert filler.sql(sizes) == [{"n": count}, {"n": 0}]
    assert given_up


def test_an_outcome_whose_interval_never_comes_is_not_kept_for_ever(filler):
    present = Present(filler)
    present.read(outcomes=[outcome(0, 0.0)])
    present.read([outcome(1, None)], timestamp=START + 2 * HOUR)
    assert filler.sql("SELECT * FROM eci_private.unmatched") == []


def test_the_command_and_the_helper_give_the_view_s_rows_and_warn(filler):
    def get(*arguments, **options):
        return eci("get", *arguments, "--database-url", filler.url, **options)

    present, name = Present(filler), "a\x1b[2J"
    first = outcome(1, None, 0.1 + 0.2, None, name, horizon="\x1b]0;x", quantiles=quantiles({0.5: 0.25}))
    present.read([first, outcome(2, None, series=name), outcome(1, None, series="other")])
    present.health(change(name, "broken", detail="Far\x1b out."), change("other", "ok"), change("idle", "ok"))
    present.level()

    table = get(name)
    assert [line.split()[:7] for line in table.stdout.splitlines()] == [
        ["time", "horizon", "level", "lower", "forecast", "upper", "P50"],
        ["2026-01-01T01:00:00Z", "\\x1b]0;x", "90%", "0.3", "0", "inf", "0.25"],
        ["2026-01-01T02:00:00Z", "-", "90%", "-1", "0", "1", "-"],
    ]
    assert table.stderr == "Warning (broken): Far\\x1b out.\n"
    (row,) = json.loads(get(name, "--json", "--time", "2026-01-01T11:00+10:00").stdout)["intervals"]
    shared = ("series", "horizon", "time", "forecast", "status", "issued_at", "quantiles", "method", "id")
    assert row == {field: first[field] for field in shared} | first["intervals"][0]
    unknown = get("Other", check=False)
    assert (unknown.returncode, unknown.stdout) == (1, "") and "has no series 'Other'" in unknown.stderr

    with pytest.warns(FeedWarning, match="Far"):
        assert latest_intervals(name, START + HOUR, database_url=filler.url) == [row]
    assert latest_intervals("idle", database_url=filler.url) == []
    with pytest.raises(EciError, match="App theirs has no series"):
        latest_intervals("other", database_url=filler.url, app="theirs")
    present.level("-1 minute")
    with pytest.warns(FeedWarning, match="may be out of date"):
        assert len(latest_intervals("other", database_url=filler.url)) == 1


def test_a_time_is_read_as_it_is_meant():
    forms = ["2026-01-01", "20260101", "2026-01-01T10:00+10:00", str(START), START, datetime(2026, 1, 1, tzinfo=UTC)]
    assert {read_time("time", form, None) for form in forms} == {START}
    assert read_time("time", "2026-01-01 09:00", zone_named("Asia/Tokyo")) == START
    for bad, why in {str(START // 1000): "epoch seconds", "soon": "not a time", "9999-01-01": "outside"}.items():
        with pytest.raises(InputError, match=f"^time .*{why}"):
            read_time("time", bad, None)
