"""`eci series`, with a real worker."""

import os
import pty

import pytest

from eci_stream.engine.events import DELETE, RESET
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.ports import free_port
from tests.repairs.operating import dying, intervals_by_engine, publish, run, shown
from tests.stream.running import forecast, metrics, query, unread, wait_for
from tests.support.commands import Worker, eci
from tests.support.topics import read_topic, send

HOSTILE = "nsw/\u202e[red]$(x)\u2028'; --"
STREAM = ("--only", "stream")


def names_in(settings, view):
    return {name for (name,) in query(settings, f"select series from eci.{view}")}


def answered(settings, answer, *args):
    """Runs a command at a terminal."""
    keyboard, terminal = pty.openpty()
    try:
        os.write(keyboard, answer)
        return eci(*args, settings=settings, stdin=terminal, check=False)
    finally:
        os.close(keyboard)
        os.close(terminal)


def test_show_reset_and_delete(settings, tmp_path):
    ensure_topics(settings)
    names, port = ["nsw/a", "nsw/b", HOSTILE, "vic"], free_port()
    publish(settings, names, range(60))
    send(settings, settings.topics.forecasts, [forecast(60, name) for name in names])
    send(settings, settings.topics.forecasts, [forecast(hour, "typo", value="n/a") for hour in range(3)])

    def is_left(*left, history):
        served = metrics(port)
        by_state = sum(value for key, value in served.items() if key[0] == "eci_series_by_state")
        accepted = set(left) - {"typo"}
        return (
            (served.get(("eci_series",)), served.get(("eci_waiting_events",))) == (len(accepted), len(accepted))
            and (by_state, names_in(settings, "health")) == (len(left), set(left))
            and names_in(settings, "latest") == accepted
            and names_in(settings, "outcomes") == names_in(settings, "coverage") == set(history)
        )

    with Worker(settings, "--metrics-port", port) as worker:
        worker.wait_until(lambda: is_left(*names, "typo", history=names), 240)
        run(settings, "audit", "--html", report := tmp_path / "report.html")
        one = run(settings, "series", "show", "vic")
        assert 'method = "eci-auto"' in one and "wait for a label: 1, for 2026-01-03T12:00:00Z" in one
        assert "calibrated" in one and "90% [" in one
        assert "State: rejected" in run(settings, "series", "show", "typo")
        assert "no series that matches 'qld/*'" in run(settings, "series", "reset", "qld/*", "--yes", exits=1)

        refusal = run(settings, "series", "delete", "nsw/*", exits=2)
        assert "no terminal to ask on" in refusal and "--yes" in refusal and "vic" not in refusal
        assert "counts any time that you send again twice" in refusal
        for text in (refusal, run(settings, "series", "show", HOSTILE), run(settings, "series", "show", "*")):
            assert r"nsw/\u202e[red]$(x)\u2028'; --" in text and text.replace("\n", "").isprintable()
        declined = answered(settings, b"\n", "series", "reset", "nsw/*")
        assert declined.returncode == 1 and "nsw/b" in declined.stdout and "Reset 3 series?" in declined.stderr
        assert read_topic(settings, settings.topics.rerouted) == []

        assert "Reset 1 series." in answered(settings, b"y\n", "series", "reset", "vic", "--wait", 120).stdout
        seen = {name: [one["labels_seen"] for one in found["horizons"]] for name, found in shown(settings, "*").items()}
        assert seen == {name: [60] for name in names} | {"vic": [0], "typo": []}

        for name in ("nsw/a", "typo"):
            assert "Deleted 1 series." in run(settings, "series", "delete", name, "--yes", "--wait", 120)
        worker.wait_until(lambda: is_left("nsw/b", HOSTILE, "vic", history=names), 60)
        assert "the rows of 4 series" in run(settings, "verify", "--against", report)
        erased = run(settings, "series", "delete", "nsw/*", "--history", "--yes", "--wait", 120)
        assert "history only" in erased and "Erased 183 rows." in erased
        worker.wait_until(lambda: is_left("vic", history=["vic"]), 60)

    assert query(settings, "select action, count(*) from eci.repairs group by 1 order by 1") == [
        ("delete", 5),
        ("erase", 3),
        ("reset", 1),
    ]
    verdict = run(settings, "verify")
    assert verdict.startswith("Verified: all 60 rows") and "Erased: 61 rows of series 'nsw/b'" in verdict
    assert verdict.replace("\n", "").isprintable()
    against = run(settings, "verify", "--against", report, exits=1)
    assert "erased since. Nothing else has changed" in against and against.replace("\n", "").isprintable()
    assert "the rows of 1 series" in run(settings, "verify", "--against", report, "--allow-erased", "nsw/*")


@pytest.mark.slow
def test_repairs_keep_their_place_in_a_backlog_and_are_applied_once_across_crashes(settings, tmp_path):
    settings = settings.model_copy(update={"partitions": 1})
    ensure_topics(settings)
    publish(settings, ["a"], range(10))
    send(settings, settings.topics.forecasts, [forecast(0, "typo", value="n/a")])
    with Worker(settings, *STREAM) as worker:
        wait_for(worker, settings, settings.topics.outcomes, 10)

    send(settings, settings.topics.forecasts, [forecast(1, "typo", value="n/a")])
    assert "no worker is running" in run(settings, "series", "delete", "typo", "--yes")
    publish(settings, ["a"], range(10, 50))
    run(settings, "series", "reset", "a", "--yes")
    publish(settings, ["a"], range(50, 90))
    assert "Not erased yet" in run(settings, "series", "delete", "a", "--history", "--yes")
    publish(settings, ["a"], range(90, 130))
    assert [one["action"] for one in shown(settings, "a")["a"]["waiting_repairs"]] == ["reset", "delete", "erase"]

    for point in ("after-repair", "before-repair"):  # the reset, and then the delete
        dying(settings, tmp_path, point, "worker", *STREAM)
    with Worker(settings, *STREAM) as worker:
        wait_for(worker, settings, settings.topics.outcomes, 130)
    with Worker(settings, "--only", "audit") as writer:  # so that it finds later rows stored when it comes to erase
        writer.wait_until(lambda: query(settings, "select rows from eci.erasures") == [(90,)], 240)
        writer.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(40,)], 60)

    expected = intervals_by_engine(settings, range(50), RESET, range(50, 90), DELETE, range(90, 130))
    assert read_topic(settings, settings.topics.intervals) == expected
    repairs = query(settings, "select series, action from eci.repairs order by applied_at")
    assert repairs == [("typo", "delete"), ("a", "reset"), ("a", "delete"), ("a", "erase")]
    assert list(shown(settings, "*")) == ["a"]
    assert run(settings, "verify").startswith("Verified: all 40 rows")


def test_a_series_on_several_partitions_is_repaired_only_after_all_that_was_sent(settings):
    ensure_topics(settings)
    elsewhere = 1 - home_partition("a", 2)
    publish(settings, ["a"], range(5), partition=elsewhere)
    with Worker(settings, *STREAM) as worker:
        wait_for(worker, settings, settings.topics.outcomes, 5)
    publish(settings, ["a"], range(5, 10), partition=elsewhere)
    assert "Nothing was changed" in run(settings, "series", "delete", "a", "--yes", exits=1)
    with Worker(settings, *STREAM) as worker:
        worker.wait_until(lambda: not unread(settings), 240)
        publish(settings, ["a"], range(10, 15), partition=elsewhere)
        assert "Deleted 1 series." in run(settings, "series", "delete", "a", "--yes", "--wait", 120)
    assert len(read_topic(settings, settings.topics.outcomes)) == 15
    assert "has no series named 'a'" in run(settings, "series", "show", "a", exits=1)


def test_an_app_that_never_ran(settings):
    for command in (("series", "show", "*"), ("redrive",)):
        assert "Run `eci worker` first" in run(settings, *command, exits=1)
