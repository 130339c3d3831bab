"""Today's worker takes over the topics and the database that 0.1.0 left, and goes on."""

import json
from collections import Counter

import pytest

from eci_stream.audit.seal import read_seal
from tests.released.comparing import differences
from tests.released.continuation import continued_installation, run_program
from tests.released.history import AUTO_SERIES, PAPER_SERIES
from tests.released.installation import RELEASE, read_json
from tests.support.commands import eci

# What no change of a method's arithmetic may touch.
_JOINED = ("kind", "id", "series", "time", "horizon", "issued_at", "forecast", "status", "labels_seen", "actual")
_JOINED += ("observed_at", "issued_after_label", "superseded")


@pytest.fixture(scope="module")
def continued(stack):
    with continued_installation(stack) as result:
        yield result


@pytest.fixture(scope="module")
def pinned(stack, tmp_path_factory):
    config = tmp_path_factory.mktemp("pinned") / "eci.toml"
    config.write_text((RELEASE / "eci.toml").read_text().replace('method = "eci-auto"', 'method = "eci-auto-1"'))
    with continued_installation(stack, ECI_CONFIG=str(config)) as result:
        yield result


@pytest.fixture(scope="module")
def released():
    """What 0.1.0 itself published for the same later events."""
    return read_json("later_published.json.xz")


def of_series(published, series):
    return {topic: [e for e in published[topic] if e["series"] == series] for topic in ("intervals", "outcomes")}


def assert_bit_for_bit(continued, released, series):
    assert all(of_series(released, series).values())
    assert differences(of_series(released, series), of_series(continued.new, series)) == []


@pytest.mark.parametrize("series", PAPER_SERIES)
def test_a_paper_method_goes_on_bit_for_bit(continued, released, series):
    assert_bit_for_bit(continued, released, series)


@pytest.mark.parametrize("series", AUTO_SERIES)
def test_the_released_eci_auto_goes_on_bit_for_bit_where_it_is_pinned(pinned, released, series):
    intervals = of_series(pinned.new, series)["intervals"]
    assert {interval["method"] for interval in intervals} == {"eci-auto-1"}
    renamed = json.loads(json.dumps(pinned.new).replace('"eci-auto-1"', '"eci-auto"'))
    assert_bit_for_bit(pinned._replace(new=renamed), released, series)


@pytest.mark.parametrize("series", AUTO_SERIES)
def test_otherwise_it_moves_to_the_new_revision_with_intervals_of_about_the_same_size(continued, released, series):
    def widths(published):
        return [
            e["intervals"][0]["upper"] - e["intervals"][0]["lower"] for e in of_series(published, series)["intervals"]
        ]

    assert {interval["method"] for interval in of_series(continued.new, series)["intervals"]} == {"eci-auto"}
    assert widths(continued.new) != widths(released)
    if "rolling" not in series:  # whose long leads were too narrow
        assert sum(widths(continued.new)) == pytest.approx(sum(widths(released)), rel=0.3)


@pytest.mark.parametrize("series", AUTO_SERIES + PAPER_SERIES)
def test_the_same_events_are_joined_and_learned_from(continued, released, series):
    joined = {
        topic: [{name: event[name] for name in _JOINED if name in event} for event in events]
        for topic, events in of_series(released, series).items()
    }
    assert differences(joined, of_series(continued.new, series)) == []


def test_no_series_goes_back_to_warming(continued):
    assert {interval["series"] for interval in continued.new["intervals"]} == {*AUTO_SERIES, *PAPER_SERIES}
    assert {interval["status"] for interval in continued.new["intervals"]} == {"calibrated"}


def test_each_interval_has_one_outcome_with_the_bounds_that_were_published(continued):
    def bounds(events):
        return sorted(
            (event["id"], [(each["level"], each["lower"], each["upper"]) for each in event["intervals"]])
            for event in events
            if "id" in event
        )

    assert max(Counter(interval["id"] for interval in continued.after["intervals"]).values()) == 1
    assert bounds(continued.after["outcomes"]) == bounds(continued.after["intervals"])


def test_the_audit_keeps_its_rows_and_gains_each_later_outcome_once(continued):
    # Retention had removed the outcomes of the first hours.
    expected = Counter(
        (event["id"], event["series"], each["level"], each["lower"], each["upper"], event["actual"], each["covered"])
        for event in continued.after["outcomes"]
        if event["kind"] == "unlabelled" or event["observed_at"] >= "2026-01-01T10:00:00Z"
        for each in event.get("intervals", ())
    )
    assert Counter(row[:7] for row in continued.after["rows"]) == expected
    assert set() < set(continued.before["rows"]) < set(continued.after["rows"])


def test_the_same_events_are_rejected(continued, released):
    def causes(events):
        return sorted((event["reason"], event["original"]) for event in events)

    assert causes(continued.new["rejected"]) == causes(released["rejected"]) != []
    stored = continued.installation.query("SELECT reason, original FROM eci.rejected")
    assert sorted(stored) == causes(continued.after["rejected"])


@pytest.mark.parametrize("which", ["continued", "pinned"])
def test_verify_passes_across_the_join(request, which):
    continued = request.getfixturevalue(which)
    verdict = json.loads(eci("verify", "--json", env=continued.installation.env).stdout)
    assert verdict["ok"] and verdict["removed_outcomes"]
    assert verdict["rows"] >= len(continued.after["rows"])


def test_the_journal_is_chained_from_the_upgrade_on(continued, tmp_path):
    report, env = tmp_path / "report.html", continued.installation.env
    eci("audit", "--html", report, env=env)
    histories = read_seal(report).histories
    assert any(one.removed_entries < one.chained_after < one.entries for one in histories)
    found = json.loads(eci("verify", "--against", report, "--json", env=env).stdout)["against"]
    assert found["entries"] == sum(one.entries - one.chained_after for one in histories)
    assert found["series"] == len({*AUTO_SERIES, *PAPER_SERIES})


def test_a_program_that_uses_the_topics_the_views_and_the_dashboard_sees_the_same(continued):
    seen = run_program("online", continued.installation.env)
    assert differences(read_json("program_online.json"), seen, tolerance=1e-9) == []


def test_the_stored_installation_holds_the_hard_cases(continued):
    topics = read_json("kafka.json.xz")["topics"]
    for (records,) in topics["changelog"]["partitions"]:
        assert {key.partition("/")[0] for key, value in records if value} >= {"series", "journal", "policy"}
    assert any(topics["rerouted"]["partitions"])

    before = continued.before
    assert {outcome["kind"] for outcome in before["outcomes"]} == {"settled", "unlabelled", "revision"}
    settled = {outcome.get("id") for outcome in before["outcomes"]}
    waiting = Counter((i["series"], i["time"]) for i in before["intervals"] if i["id"] not in settled)
    assert {series for series, _ in waiting} == {*AUTO_SERIES, *PAPER_SERIES}
    assert {series for (series, _), count in waiting.items() if count > 1} >= {"wind/rolling", "price/rolling"}
    assert before["outcomes"][-1]["id"] not in {row[0] for row in before["rows"]}  # the audit is behind
    assert any(outcome.get("issued_after_label") for outcome in continued.new["outcomes"])
