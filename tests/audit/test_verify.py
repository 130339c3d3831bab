"""Verification, and retention, which must leave it working."""

import json
from datetime import timedelta

import pytest

from eci_stream.audit import positions, retention
from eci_stream.audit.database import snapshot
from eci_stream.audit.positions import Extent, Gap, Source
from eci_stream.audit.replaying import BrokenJournal, read_histories
from eci_stream.audit.verification import verify
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import DELETE, DROP, RESET, forecast_event, label_event, upkeep_event
from eci_stream.engine.policy import Policy
from eci_stream.engine.repairs import Note, repair_event
from tests.audit.filling import HOUR, START, Filler, Publisher, hourly_events, rejection
from tests.support.commands import eci

# Series b at hour 50, in the second of the history's entries.
ROW = "number = 102 AND track = (SELECT track FROM eci_private.tracks WHERE series = 'b' AND level = 0.9)"
TIME = "2026-01-03T02:00:00Z"


@pytest.fixture
def history(filler):
    """Every kind of outcome, in several entries, with a change of settings on the way."""
    filler.apply(hourly_events(["a", "b"], 200), batch=200)
    filler.publisher.engine.policy = Policy(default=Calibration(levels=(0.9,)))
    first_label = hourly_events(["a"], 1)[1]
    filler.apply(
        [
            forecast_event("a", START + 200 * HOUR + 1, 1.0, START + 200 * HOUR, horizon=3),
            label_event("a", START + 199 * HOUR, 7.0, START + 200 * HOUR),
            label_event("a", START + HOUR, 8.0, START + 200 * HOUR),
            first_label,
        ]
    )
    filler.apply(hourly_events(["a", "b"], 400, first=201), batch=400)
    assert {o["kind"] for o in filler.publisher.outcomes} == {"settled", "unlabelled", "revision", "late_label"}
    return filler


def check(filler, tolerance=0.0):
    with snapshot(filler.url) as connection:
        return verify(connection, read_histories(connection, filler.app), lambda _: None, tolerance)


def prune(filler, entries):
    """Ages the entries up to that number, and prunes until there is no more to do."""
    filler.sql("UPDATE eci_private.journal SET stored_at = now() - interval '2 days' WHERE number <= %s", entries)
    while retention.prune_step(filler.database, filler.app, filler.partition, timedelta(days=1)):
        pass


def test_an_untouched_history_passes(history):
    verdict = check(history)
    assert (verdict.problems, verdict.rows, verdict.events) == ([], 800 + 800 + 4, 2404)
    assert (verdict.pending_rows, verdict.forecasts_behind_labels) == (0, 0)


@pytest.mark.parametrize(
    ("statement", "kind", "words"),
    [
        (f"UPDATE eci_private.outcomes SET upper = upper + 1e-12 WHERE {ROW}", "altered", "upper is 1"),
        (f"UPDATE eci_private.outcomes SET lower = NULL WHERE {ROW}", "altered", "lower is null"),
        (f"UPDATE eci_private.outcomes SET actual = 100 WHERE {ROW}", "altered", "actual is 100.0 where"),
        (f"UPDATE eci_private.outcomes SET calibrated = NOT calibrated WHERE {ROW}", "altered", "status is"),
        (f"UPDATE eci_private.outcomes SET time = 'infinity' WHERE {ROW}", "altered", "time is inf"),
        (f"UPDATE eci_private.outcomes SET issued_at = issued_at + '1 us' WHERE {ROW}", "altered", "issued_at is"),
        (f"DELETE FROM eci_private.outcomes WHERE {ROW}", "missing", "is missing"),
        (f"INSERT INTO eci_private.outcomes SELECT * FROM eci_private.outcomes WHERE {ROW}", "unexpected", "no such"),
    ],
)
def test_the_first_row_that_was_changed_is_named(history, statement, kind, words):
    assert history.sql(statement) == 1
    history.sql("DELETE FROM eci_private.outcomes WHERE number = 300")
    (problem,) = check(history).problems
    assert (problem.kind, problem.series, problem.time, problem.level) == (kind, "b", TIME, 0.9)
    assert words in problem.message


@pytest.mark.parametrize(
    ("statement", "kind", "words"),
    [
        ("DELETE FROM eci_private.journal WHERE number = 1", "journal", "entry 1 is missing"),
        ("DELETE FROM eci_private.journal WHERE number = 3", "journal", "entry 3 is missing"),
        ("DELETE FROM eci_private.journal WHERE number = 9", "journal", "entry 9 is missing"),
        (
            "DELETE FROM eci_private.journal WHERE number = 8;"
            "UPDATE eci_private.journal SET number = 8 WHERE number = 9",
            "journal",
            "batch 9, where batch 8 belongs",
        ),
        ("UPDATE eci_private.journal SET entry = '{}' WHERE number = 2", "journal", "entry 2 cannot be replayed"),
        (
            "UPDATE eci_private.journal SET entry = replace(encode(entry, 'escape'), '7.0,8.0', '7.5,8.0')::bytea",
            "altered",
            "actual is 7.0 where the journal gives 7.5",
        ),
        ("DELETE FROM eci_private.outcomes WHERE number = 1204", "missing", "is missing"),
        ("DELETE FROM eci_private.revisions WHERE NOT late", "missing", "is missing"),
        ("UPDATE eci_private.revisions SET duplicate = NOT duplicate", "altered", "wrongly marked"),
        ("UPDATE eci_private.tracks SET level = 0.5 WHERE level = 0.8", "altered", "level is 0.5"),
        ("UPDATE eci_private.histories SET outcomes = outcomes - 1", "unexpected", "no such row"),
        ("UPDATE eci_private.totals SET above = 0", "totals", "eci.coverage does not match"),
        ("UPDATE eci_private.totals SET winkler_sum = winkler_sum * 0.999", "totals", "eci.coverage does not match"),
        ("DELETE FROM eci_private.totals WHERE track = 1", "totals", "eci.coverage does not match"),
    ],
)
def test_other_tampering_is_found(history, statement, kind, words):
    assert history.sql(statement)
    (problem,) = check(history).problems
    assert problem.kind == kind
    assert words in problem.message


def test_a_tolerance_allows_for_rounding_and_no_more(history):
    history.sql("UPDATE eci_private.outcomes SET lower = lower * (1 + 1e-14)")
    assert "--tolerance 1e-9" in check(history).problems[0].message
    assert check(history, 1e-9).problems == []
    history.sql(f"UPDATE eci_private.outcomes SET upper = upper + 1e-6 WHERE {ROW}")
    assert check(history, 1e-9).problems[0].time == TIME


def test_no_tolerance_lets_a_miss_become_a_hit(database_url):
    with Filler(database_url, policy=Policy(default=Calibration(method="eci"))) as filler:
        filler.apply([forecast_event("a", START, 1.0, START - HOUR), label_event("a", START, 1 + 1e-12, START)])
        filler.sql("UPDATE eci_private.outcomes SET upper = actual")
        assert check(filler, 1e-9).problems[0].kind == "altered"


def test_either_topic_may_be_stored_ahead_of_the_other(filler):
    first, second, third = (filler.publisher.publish(hourly_events(["a"], 10, first=hour)) for hour in (0, 10, 20))
    filler.write(journal=first["journal"] + second["journal"], outcomes=first["outcomes"] + second["outcomes"][:3])
    verdict = check(filler)
    assert (verdict.problems, verdict.rows, verdict.pending_rows) == ([], 26, 0)
    filler.write(outcomes=second["outcomes"][3:] + third["outcomes"])
    verdict = check(filler)
    assert (verdict.problems, verdict.rows, verdict.pending_rows) == ([], 40, 20)


def test_a_forecast_that_came_after_a_later_label_is_counted(filler):
    filler.apply([*hourly_events(["a"], 5), forecast_event("a", START + 9 * HOUR, 1.0, START)])
    assert check(filler).forecasts_behind_labels == 1


@pytest.mark.parametrize(
    ("between", "counted"),
    [
        (repair_event(DELETE, "a", START, Note("me")), 0),
        (upkeep_event(DROP, "a", START), 0),
        (repair_event(RESET, "a", START, Note("me")), 1),
    ],
    ids=["delete", "idle", "reset"],
)
def test_the_labels_of_a_forgotten_series_are_no_hindsight(filler, between, counted):
    filler.apply([*hourly_events(["a"], 5), between, forecast_event("a", START + 9 * HOUR, 1.0, START)])
    verdict = check(filler)
    assert (verdict.problems, verdict.forecasts_behind_labels) == ([], counted)


def test_the_command_passes_for_the_auditor_and_then_names_the_row(history):
    env = {"ECI_DATABASE_URL": f"{history.url}?options=-c%20role%3Deci_auditor"}
    assert eci("verify", env=env).stdout.startswith("Verified: all 1,604 rows")
    history.sql(f"UPDATE eci_private.outcomes SET actual = 100 WHERE {ROW}")
    result = eci("verify", "--json", env=env, check=False)
    report = json.loads(result.stdout)
    assert (result.returncode, report["ok"]) == (1, False)
    assert f"series 'b', level 0.9 at {TIME} differs" in report["problems"][0]["message"]
    result = eci("verify", "--app", "other", env=env, check=False)
    assert result.returncode == 1 and "no audit of app other" in result.stderr


@pytest.mark.parametrize("events_per_step", [1, 10**6])
def test_what_retention_leaves_is_unchanged_and_still_verifies(history, monkeypatch, events_per_step):
    monkeypatch.setattr(retention, "_EVENTS_PER_STEP", events_per_step)
    everything = "SELECT * FROM eci.outcomes ORDER BY time DESC, id, level"
    before = history.sql(everything)
    prune(history, 0)
    assert history.sql(everything) == before
    prune(history, 2)
    assert history.sql(everything) == before[:-400]
    assert history.sql("SELECT sum(n + warming + unlabelled) AS n FROM eci.coverage") == [{"n": len(before) - 400}]
    assert (check(history).problems, check(history).removed_outcomes) == ([], 200)

    prune(history, 9)
    assert history.sql("SELECT * FROM eci.coverage") == history.sql("SELECT * FROM eci_private.journal") == []
    history.apply(hourly_events(["a", "c"], 10, first=601))
    assert (check(history).problems, check(history).rows) == ([], 20)
    history.sql("UPDATE eci_private.outcomes SET actual = 0")
    assert check(history).problems[0].kind == "altered"


def test_removing_a_glitch_leaves_no_trace_in_the_totals(database_url):
    with Filler(database_url, policy=Policy(default=Calibration(method="ogd"))) as filler:
        filler.apply(hourly_events(["a"], 300), batch=600)
        filler.apply(
            [forecast_event("a", START + 300 * HOUR, 1e29, START), label_event("a", START + 300 * HOUR, 0.0, START)]
        )
        filler.apply(hourly_events(["a"], 50, first=301))
        prune(filler, 2)
        (mean,) = filler.sql("SELECT count(*) AS n, avg(winkler) AS winkler FROM eci.outcomes")
        assert mean["n"] == 50
        assert filler.sql("SELECT n, winkler FROM eci.coverage") == [pytest.approx(mean)]


def test_retention_keeps_an_entry_until_all_its_outcomes_are_stored(filler):
    first, second = (filler.publisher.publish(hourly_events(["a"], 10, first=hour)) for hour in (0, 10))
    filler.write(journal=first["journal"] + second["journal"], outcomes=first["outcomes"] + second["outcomes"][:3])
    prune(filler, 2)
    filler.write(outcomes=second["outcomes"][3:])
    assert (check(filler).problems, check(filler).rows) == ([], 20)


def test_retention_does_not_bury_a_broken_journal(history):
    history.sql("DELETE FROM eci_private.journal WHERE number = 2")
    with pytest.raises(BrokenJournal):
        prune(history, 4)
    assert check(history).problems[0].kind == "journal"


def test_retention_removes_old_rejections(filler):
    filler.put("rejected", [rejection(offset=1), rejection(offset=2)])
    filler.sql("""UPDATE eci_private.rejected SET stored_at = now() - interval '2 days' WHERE "offset" = 1""")
    prune(filler, 0)
    assert filler.sql('SELECT "offset" FROM eci.rejected') == [{"offset": 2}]


def accept_gap(filler):
    extent = Extent("journal", "id", filler.offsets["journal"], 0)
    with filler.database.begin() as connection:
        positions.accept(connection, filler.app, Gap(Source("journal", 0), extent, 0, "removed"))


def test_retention_goes_on_after_a_gap(filler):
    filler.apply(hourly_events(["a"], 10))
    accept_gap(filler)
    filler.apply(hourly_events(["a"], 30, first=10), batch=20)
    filler.sql("UPDATE eci_private.histories SET closed_at = closed_at - interval '2 days'")
    prune(filler, 2)
    assert filler.sql("SELECT sum(n + warming) AS n FROM eci.coverage") == [{"n": 20}]
    assert [problem.kind for problem in check(filler).problems] == ["gap"]


def test_a_worker_that_starts_afresh_after_a_gap_verifies_again(filler):
    filler.apply(hourly_events(["a"], 10))
    accept_gap(filler)
    filler.publisher = Publisher()
    filler.apply(hourly_events(["a"], 10, first=10))
    verdict = check(filler)
    assert (verdict.problems, verdict.rows, verdict.gaps) == ([], 40, 1)


@pytest.mark.parametrize("sequence", [1, 3])
def test_a_worker_that_lost_its_state_is_followed(filler, sequence):
    filler.apply(hourly_events(["a", "b"], 10), batch=20)
    prune(filler, 1)
    filler.publisher = Publisher(sequence=sequence)
    filler.apply(hourly_events(["a"], 10, first=10))
    filler.apply(hourly_events(["b"], 10, first=10))
    assert (check(filler).problems, check(filler).rows) == ([], 60)
    prune(filler, 3)
    assert (check(filler).problems, check(filler).rows) == ([], 20)


@pytest.fixture
def fanned(database_url):
    """Quantiles at two levels, with none at first and a change of them on the way."""
    with Filler(database_url, policy=Policy(default=Calibration(levels=(0.8, 0.9)))) as filler:
        for first, ps in ((0, ()), (5, (0.1, 0.5, 0.9)), (105, (0.1, 0.25, 0.5, 0.9))):
            filler.publisher.engine.policy = Policy(default=Calibration(levels=(0.8, 0.9), quantiles=ps))
            filler.apply(hourly_events(["a"], 100 if ps else 5, first=first), batch=100)
        yield filler


def test_quantiles_are_stored_as_published_verified_and_removed_with_their_outcomes(fanned):
    def stored():
        return [tuple(row.values()) for row in fanned.sql("SELECT id, p, value FROM eci.quantiles ORDER BY time, p")]

    published = [(o["id"], q["p"], q["value"]) for o in fanned.publisher.outcomes for q in o.get("quantiles", ())]
    assert stored() == published and len(published) == 700
    assert check(fanned).problems == []
    prune(fanned, 3)
    assert stored() == published[300:]
    assert fanned.sql("SELECT count(*) FROM eci_private.quantiles") == [{"count": 100}]
    verdict = check(fanned)
    assert (verdict.problems, verdict.rows) == ([], 200)


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("UPDATE {} SET quantiles[2] = quantiles[2] + 1e-12 WHERE number = 150", "quantile 0.25 is 9"),
        ("UPDATE {} SET quantiles[3] = NULL WHERE number = 150", "quantile 0.5 is null"),
        ("UPDATE {} SET quantiles = quantiles[:2] WHERE number = 150", "it has 2 quantiles where the journal gives 4"),
        ("UPDATE {} SET time = time + '1h' WHERE number = 150", "it has 0 quantiles"),
        ("DELETE FROM {} WHERE number = 150", "it has 0 quantiles"),
        ("UPDATE {} SET number = 1, time = time - interval '5h' WHERE number = 6", "where the journal gives 0"),
        ("UPDATE eci_private.probabilities SET ps[1] = 0.2", "a quantile's p is 0.2 where the journal gives 0.1"),
    ],
)
def test_an_edited_quantile_is_named(fanned, statement, words):
    fanned.sql(statement.format("eci_private.quantiles"))
    (problem,) = check(fanned).problems
    assert (problem.kind, problem.series) == ("altered", "a") and words in problem.message
    assert bool(check(fanned, tolerance=1e-9).problems) != ("1e-12" in statement)
