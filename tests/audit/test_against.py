"""The hash chain, and checking a history against a report that sealed it."""

import json
import re
from datetime import timedelta
from hashlib import sha256

import pytest

from eci_stream.audit import retention
from eci_stream.audit.migrate import migrate
from eci_stream.audit.seal import read_seal
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import DELETE, ERASE, label_event
from eci_stream.engine.policy import Policy
from tests.audit.filling import HOUR, START, Filler, Publisher, hourly_events, sql
from tests.audit.reporting import run
from tests.audit.test_upgrade import released  # noqa: F401
from tests.audit.test_verify import accept_gap, prune
from tests.repairs.operating import order
from tests.repairs.test_erasing import erase

POLICY = Policy(default=Calibration(levels=(0.8, 0.9), quantiles=(0.5,)))
# Four entries of 40 outcomes each, and a fifth that holds a revision.
EVENTS = [*hourly_events(["a", "b"], 80), label_event("a", START + 79 * HOUR, 7.0, START + 80 * HOUR)]
LATER = hourly_events(["a", "b", "c"], 10, first=81)
BATCH = 80


@pytest.fixture
def history(database_url):
    """Its entries were stored 50, 40, 30, 20 and 10 days ago."""
    with Filler(database_url, policy=POLICY) as filler:
        filler.apply(EVENTS, BATCH)
        filler.sql("UPDATE eci_private.journal SET stored_at = now() - (6 - number) * interval '10 days'")
        filler.sql("UPDATE eci_private.histories SET opened_at = now() - interval '50 days'")
        yield filler


@pytest.fixture
def report(history, tmp_path):
    return write(history.url, tmp_path / "report.html")


def write(url, path, *options):
    run(url, "audit", "--html", path, *options)
    return path


def against(url, report, *options):
    result = run(url, "verify", "--against", report, "--json", *options, exits=None)
    found = json.loads(result.stdout)
    assert result.exit_code == (not found["ok"]) == bool(found["problems"])
    return found


def kinds(url, report, *options):
    return [problem["kind"] for problem in against(url, report, *options)["problems"]]


def rewrite(filler, events):
    """Stores another history in its place, with the rows, sums and chain that follow from it."""
    tables = ("journal", "chain", "outcomes", "revisions", "quantiles", "totals")
    filler.sql(f"TRUNCATE {', '.join(f'eci_private.{table}' for table in tables)}")
    filler.sql("UPDATE eci_private.histories SET entries = 0, outcomes = 0")
    filler.publisher = Publisher(POLICY)
    filler.apply(events, BATCH)
    run(filler.url, "verify")


def retain(filler, days):
    while retention.prune_step(filler.database, filler.app, filler.partition, timedelta(days=days)):
        pass


def test_the_head_is_the_documented_hash_and_the_history_may_grow(history, report):
    head = bytes(32)
    for row in history.sql("SELECT entry FROM eci_private.journal ORDER BY number"):
        head = sha256(head + row["entry"]).digest()
    assert history.sql("SELECT link FROM eci_private.chain WHERE number = 5") == [{"link": head}]
    assert f">{head.hex()}</td>" in report.read_text()
    history.apply(LATER)
    said = run(history.url, "verify", "--against", report).stdout
    assert re.search("Unchanged since the report of .*: 5 journal entries, and the rows of 2 series", said)
    assert f"<code>{re.search('fingerprint is ([0-9a-f]{64})', said)[1]}</code>" in report.read_text()


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE eci_private.journal SET entry = entry || ' ' WHERE number = 3",
        "UPDATE eci_private.chain SET link = sha256(link) WHERE number = 3",
        "DELETE FROM eci_private.chain WHERE number = 3",
    ],
)
def test_plain_verify_checks_the_stored_chain(history, statement):
    history.sql(statement)
    assert "Journal entry 3 does not fit the hash chain" in run(history.url, "verify", exits=1).stdout


def test_a_consistent_rewrite_is_caught_and_placed(history, report):
    rewrite(history, EVENTS)
    assert kinds(history.url, report) == []
    assert EVENTS[163].series == "b"
    flattering = label_event("b", EVENTS[163].time, 100.0, EVENTS[163].known_at)
    rewrite(history, [*EVENTS[:163], flattering, *EVENTS[164:], *LATER])
    said = run(history.url, "verify", "--against", report, exits=1).stdout
    assert said.startswith("FAILED against the report")
    assert "The first change is in entry 3." in said and "the rows of series 'b' are not those reported" in said


def test_a_cut_end_is_caught_even_when_it_has_grown_back(history, report):
    rewrite(history, EVENTS[: 3 * BATCH])
    assert "its end has been cut off" in run(history.url, "verify", "--against", report, exits=1).stdout
    history.apply(hourly_events(["a", "b"], 60, first=81), BATCH)
    assert kinds(history.url, report) == ["rewritten", "rewritten"]


def test_a_cut_start_does_not_pass_as_retention(history, report):
    retain(history, 35)
    run(history.url, "verify")
    (problem,) = against(history.url, report)["problems"]
    assert "first 2 journal entries and 80 outcomes" in problem["message"] and "claims retention of 35" in str(problem)
    assert kinds(history.url, report, "--retention-days", 45) == ["cut"]
    assert kinds(history.url, report, "--retention-days", 35) == []


def test_the_retention_that_was_reported_is_no_alarm_and_is_said(history, tmp_path):
    retain(history, 45)
    report = write(history.url, tmp_path / "report.html")
    assert against(history.url, report)["against"]["unchecked"] == []
    sealed = read_seal(report)
    assert (sealed.retention_days, sealed.histories[0].removed_entries) == (45, 1)

    history.apply(LATER)
    retain(history, 25)
    assert kinds(history.url, report) == ["cut"]
    found = against(history.url, report, "--retention-days", 25)
    assert (found["ok"], found["against"]["entries"], found["against"]["series"]) == (True, 2, 2)
    assert "removed the first 2 journal entries and 80 outcomes" in found["against"]["unchecked"][0]

    retain(history, 5)
    said = run(history.url, "verify", "--against", report, "--retention-days", 5).stdout
    assert "is left to check" in said and "Unchanged" not in said


def test_time_alone_lets_the_reports_own_retention_explain_a_removal(history, tmp_path):
    history.sql("INSERT INTO eci_private.retention VALUES ('eci', 35, now())")  # and the old entries are yet to go
    report = write(history.url, tmp_path / "report.html")
    retain(history, 35)
    assert "Not checked: Partition 0: retention of 35 days" in run(history.url, "verify", "--against", report).stdout
    prune(history, 3)  # which claims a greater age for the entries
    assert kinds(history.url, report) == ["cut"]


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE eci_private.outcomes SET upper = upper + 1 WHERE number = 150",
        "UPDATE eci_private.quantiles SET quantiles = '{0}' WHERE number = 150",
        "UPDATE eci_private.revisions SET actual = 8",
        "UPDATE eci_private.journal SET entry = entry || ' ' WHERE number = 4",
        "UPDATE eci_private.chain SET link = sha256(link) WHERE number = 2",
        "DELETE FROM eci_private.journal WHERE number = 5",
    ],
)
def test_what_retention_leaves_is_still_held_to_the_report(history, report, statement):
    retain(history, 35)
    assert history.sql(statement)
    assert len(against(history.url, report, "--retention-days", 35)["against"]["problems"]) == 1


@pytest.mark.parametrize("is_erased_first", [True, False])
def test_erasure_and_retention_each_need_their_own_agreement(history, report, tmp_path, is_erased_first):
    history.apply([order(DELETE)])
    history.apply([order(ERASE, outcomes_end=history.offsets["outcomes"])])
    history.apply(LATER)
    for step in (lambda: erase(history), lambda: retain(history, 35))[:: 1 if is_erased_first else -1]:
        step()
    retained, erased = ("--retention-days", 35), ("--allow-erased", "a")
    assert (kinds(history.url, report, *retained), kinds(history.url, report, *erased)) == (["erased"], ["cut"])
    found = against(history.url, report, *retained, *erased)
    assert found["ok"] and found["against"]["series"] == 1 and "by 'ops'" in found["against"]["unchecked"][-1]

    later = write(history.url, tmp_path / "later.html")
    assert "series erased" in later.read_text() and kinds(history.url, later) == []
    assert "rased" not in write(history.url, tmp_path / "b.html", "--series", "b").read_text()
    history.sql("DELETE FROM eci_private.repairs")
    assert "has lost the reported erasure of series 'a'" in str(against(history.url, later)["problems"])


def test_a_gap_stays_on_record_and_the_history_before_it_may_expire(history, tmp_path):
    accept_gap(history)
    history.publisher = Publisher(POLICY)
    history.apply(LATER)
    report = write(history.url, tmp_path / "report.html")
    history.sql("UPDATE eci_private.histories SET closed_at = now() - interval '10 days' WHERE closed_at IS NOT NULL")
    retain(history, 5)
    assert kinds(history.url, report) == ["cut"]
    assert kinds(history.url, report, "--retention-days", 5) == []
    history.sql("DELETE FROM eci_private.gaps")
    assert "eci.gaps has lost 1" in str(against(history.url, report, "--retention-days", 5)["problems"])


def test_a_report_on_some_series_names_no_other_and_still_seals_the_journal(history, tmp_path):
    report = write(history.url, tmp_path / "report.html", "--series", "a")
    assert list(read_seal(report).histories[0].series) == ["a"]
    rewrite(history, [*EVENTS[:163], label_event("b", EVENTS[163].time, 100.0, EVENTS[163].known_at), *EVENTS[164:]])
    assert kinds(history.url, report) == ["rewritten"]


def test_the_released_history_is_sealed_as_it_is_and_chained_from_the_upgrade_on(released, tmp_path):  # noqa: F811
    near = ("--tolerance", "1e-9")
    before = write(released, tmp_path / "before.html", "--app", "released", *near)
    migrate(released)
    after = write(released, tmp_path / "after.html", "--app", "released", *near)
    assert "older than the chain" in after.read_text()
    for report in (before, after):
        found = against(released, report, *near)
        assert found["ok"] and found["against"]["series"] and "older than the chain" in found["against"]["unchecked"][0]
    sql(released, "UPDATE eci_private.outcomes SET forecast = forecast + 1")
    for report in (before, after):
        assert "rewritten" in kinds(released, report, *near)


def test_a_file_that_is_no_report_is_refused_by_its_fault(history, report, tmp_path):
    other, page = tmp_path / "other", report.read_text()
    assert "Cannot read" in run(history.url, "verify", "--against", other, exits=2).stderr
    for content, fault in (
        (page[: len(page) // 2], "holds no seal"),
        (page.replace('{"v":1', '{"v":2'), "newer release"),
        (page.replace('"head":"', '"head":"x'), "is damaged"),
    ):
        other.write_text(content)
        assert fault in run(history.url, "verify", "--against", other, exits=2).stderr
    assert "report on app 'eci'" in run(history.url, "verify", "--against", report, "--app", "x", exits=2).stderr
    assert "go with --against" in run(history.url, "verify", "--allow-erased", "a", exits=2).stderr
