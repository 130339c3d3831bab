"""Corrections, and series of which nothing was judged: the light, `--check` and the sentence that explains."""

import random
from itertools import cycle

import pytest

from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import forecast_event, label_event
from eci_stream.engine.policy import Policy
from tests.audit.filling import HOUR, START, Filler, outcome, revision
from tests.audit.reporting import audit, audit_json, listing, report


def feed(hours, labels):
    """Hourly forecasts of 100. `labels` turns an actual into pairs of a value and its delay in hours."""
    noise, events = random.Random(2), []
    for time in range(START, START + hours * HOUR, HOUR):
        events.append(forecast_event("s", time, 100.0, time - HOUR + 1))
        events += [label_event("s", time, value, time + delay * HOUR) for value, delay in labels(noise.gauss(100, 5))]
    return sorted(events, key=lambda event: event.known_at)


def provisional(delay):
    return [
        event for event in feed(900, lambda actual: [(0.0, 0), (actual, delay)]) if event.known_at < START + 900 * HOUR
    ]


@pytest.mark.parametrize(("delay", "kind"), [(2, "revision"), (200, "late_label")])
def test_intervals_that_fit_placeholders_are_red_and_name_the_setting(database_url, delay, kind):
    with Filler(database_url, policy=Policy()) as filler:
        filler.apply(provisional(delay))
        assert {o["kind"] for o in filler.publisher.outcomes} == {"settled", kind}
        (line,), (row,) = audit_json(filler), listing(filler)
        assert line["coverage"] > 0.87 and line["revised_coverage"] < 0.4
        assert (line["light"], row["light"], row["revised_coverage"]) == ("red", "red", line["revised_coverage"])
        (view,) = filler.sql("SELECT revised, revised_n, revised_misses, revised_coverage FROM eci.coverage_revised")
        assert view == {name: line[name] for name in view}

        checked = audit(filler, "--check")
        assert checked.returncode == 1 and "Red: s." in checked.stderr
        assert f"{line['revised_coverage']:.1%}  {line['n']}" in checked.stdout
        assert (
            f"Set correction_wait_hours to more than the corrections take, which has been up to {delay} hours"
            in checked.stdout
        )
        assert "correction_wait_hours" in audit(filler, "--csv").stderr


def test_intervals_that_wait_for_the_corrections_are_green(database_url):
    with Filler(database_url, policy=Policy(default=Calibration(correction_wait_hours=3))) as filler:
        filler.apply(provisional(2))
        (line,), (row,) = report(filler), listing(filler)
        assert line.coverage == 0 and line.revised_coverage > 0.87
        assert line.light == row["light"] == "green"
        checked = audit(filler, "--check")
        assert checked.returncode == 0 and "correction_wait_hours" not in checked.stdout
        assert "revised" in checked.stdout


def test_small_corrections_change_nothing_in_the_table(filler):
    filler.put("outcomes", [outcome(hour, 2.0 * (hour % 2)) for hour in range(200)] + [revision(0, 3.0)])
    text = audit(filler).stdout
    assert "red" in text and "revised" not in text and "correction_wait_hours" not in text


def test_the_overview_notices_corrections_that_come_alone(filler):
    remembered = {}
    filler.put("outcomes", [outcome(hour, 0.0) for hour in range(100)])
    assert listing(filler, remembered)[0]["light"] == "green"
    filler.put("outcomes", [revision(hour, 5.0) for hour in range(50)])
    assert listing(filler, remembered)[0]["light"] == "red"


@pytest.mark.parametrize(
    ("records", "words"),
    [
        ([outcome(0, 0.0, status="warming")], "It is still warming, after 1 interval with a label."),
        ([outcome(0, None), outcome(1, None)], "No label came for 2 intervals."),
        ([outcome(0, None), revision(0, 0.0, "late_label")], "up to 20.8 days after their time. Set label_wait_days"),
    ],
)
def test_a_series_of_which_nothing_was_judged_fails_the_check(filler, records, words):
    filler.put("outcomes", [*records, outcome(0, 0.0, series="fine")])
    plain, checked = audit(filler), audit(filler, "--check")
    assert (plain.returncode, checked.returncode) == (0, 1)
    for text in (plain.stdout, checked.stderr):
        assert "s: Nothing was judged. " in text and words in text and "fine:" not in text


def test_a_new_horizon_or_an_idle_glob_passes_and_an_absent_name_does_not(filler):
    filler.put("outcomes", [outcome(0, 0.0), outcome(0, 0.0, horizon=2, status="warming")])
    assert audit(filler, "--check", "--series", "s", "--series", "spare/*").returncode == 0
    absent = audit(filler, "--check", "--series", "s", "--series", "typo")
    assert absent.returncode == 1 and "typo: Nothing was judged. No outcome matches" in absent.stderr


def test_labels_that_come_after_the_wait_name_the_setting(database_url):
    with Filler(database_url, policy=Policy(label_wait_ms=24 * HOUR)) as filler:
        delays = cycle([0, 0, 120])
        filler.apply(feed(400, lambda actual: [(actual, next(delays))]))
        checked = audit(filler, "--check")
    assert checked.returncode == 0
    assert "had been given up on, up to 5 days after their time. Set label_wait_days" in checked.stdout
