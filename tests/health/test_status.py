"""`eci status` and the webhook, around a real worker."""

import json
import socket
from datetime import datetime

import pytest
from click.testing import CliRunner

from eci_stream.cli import main
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.environment import environment_for
from eci_stream.local.kafka import Kafka
from eci_stream.local.ports import free_port
from eci_stream.settings import Settings
from tests.health.test_worker import feed, publish
from tests.stream.receiving import SECRET, receiving
from tests.stream.running import get, query, unread
from tests.support.commands import Worker, eci
from tests.support.topics import read_topic

ODD = '<b>"a" \u202e&\u2028'
LATELY = range(-120, 0)


def status(settings, folder, *flags, **env):
    return CliRunner().invoke(
        main, ["status", *flags], env=environment_for(settings, folder) | env, catch_exceptions=False, color=True
    )


def test_status_agrees_with_the_view_and_a_hanging_receiver_delays_only_itself(settings, tmp_path):
    ensure_topics(settings)
    publish(settings, feed("ok", LATELY), feed(ODD, range(-120, -6)))
    port = free_port()

    def seen(**env):
        return json.loads(status(settings, tmp_path, "--json", **env).stdout)

    def states():
        return dict(query(settings, "select series, state from eci.health"))

    before = status(settings, tmp_path, "--check", ECI_DATABASE_URL=None)
    assert before.exit_code == 1 and "no worker; lag 468" in before.stdout and "No worker is running" in before.stdout

    with receiving() as receiver:
        env = {"ECI_WEBHOOK_URL": receiver.url, "no_proxy": "*"}
        with Worker(settings, "--metrics-port", port, env=env) as worker:
            worker.wait_until(lambda: receiver.taken and states() == {"ok": "ok", ODD: "ok"}, 240)
            worker.wait_until(lambda: seen()["ok"], 120)
            well = eci("status", "--check", settings=settings)
            assert well.stdout.endswith("Series    2 ok\n\nAll is well.\n") and well.stderr == ""

            receiver.answer = lambda _: None
            publish(
                settings,
                feed(ODD, range(-6, 0), change=lambda *_: 0.0),
                feed("Meter", LATELY, label_name="meter"),
                feed("typo", LATELY, change=lambda *_: "n/a\x1b[2J"),
            )
            expected = {"ok": "ok", ODD: "broken", "Meter": "unjoined", "meter": "unjoined", "typo": "rejected"}
            worker.wait_until(lambda: states() == expected and not unread(settings), 120)
            worker.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(240,)], 60)
            assert len(read_topic(settings, settings.topics.intervals)) == 480
            worker.wait_until(lambda: get(port, "/readyz")[0] == 200, 60)
            assert {change["series"] for change in receiver.taken} <= {"ok", ODD} and seen()["webhook"]["lag"] > 0

            view = query(settings, "select series, state, since, detail from eci.health where state <> 'ok'")
            for found in (seen(), seen(ECI_DATABASE_URL=None)):
                rows = [one | {"since": datetime.fromisoformat(one["since"])} for one in found["series"]]
                assert sorted(tuple(row.values()) for row in rows) == sorted(view)
                assert (found["ok"], rows[0]["state"], found["rejections"]["count"]) == (False, "broken", 120)
                assert [member["partitions"] for member in found["stream"]["members"]] == [[0, 1]]
            text = status(settings, tmp_path)
            assert (text.exit_code, status(settings, tmp_path, "--check").exit_code) == (0, 1)
            assert all(detail in text.stdout for series, *_, detail in view if series.lower() == "meter")
            assert text.stdout.count("differs only in case") == 2
            assert not any(control in text.stdout for control in ("\u202e", "\u2028", "\x1b[2J"))

            answers = iter([503])
            receiver.answer = lambda _: next(answers, 200)
            changes = read_topic(settings, settings.topics.health)
            worker.wait_until(lambda: all(change in receiver.taken for change in changes), 180)
            for name in expected:
                taken = {change["id"]: change for change in receiver.taken if change["series"] == name}
                assert list(taken.values()) == [change for change in changes if change["series"] == name]
            worker.wait_until(lambda: seen()["problems"] == [], 60)
    assert worker.exit_code == 0 and "The webhook will try" in worker.log and SECRET not in worker.log


def test_status_never_passes_on_what_it_cannot_see(settings, tmp_path):
    absent = status(settings, tmp_path)
    assert absent.exit_code == 1 and "There is no topic" in absent.stdout and "no eci.health" in absent.stdout
    ensure_topics(settings)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        taken.shutdown(socket.SHUT_RDWR)  # the port stays ours, and refuses
        url = f"postgresql://me:{SECRET}@127.0.0.1:{taken.getsockname()[1]}/none"
        away = status(settings, tmp_path, ECI_DATABASE_URL=url)
    assert away.exit_code == 1 and "Cannot use Postgres" in away.stdout and SECRET not in away.output
    assert "Stream    no worker; no lag" in away.stdout


@pytest.mark.external
def test_status_waits_for_a_new_brokers_first_coordinator(tmp_path):
    with Kafka(tmp_path / "kafka") as kafka:
        settings = Settings(brokers=kafka.brokers, partitions=1)
        ensure_topics(settings)
        result = status(settings, tmp_path)
    assert result.exit_code == 0 and "Stream    no worker; no lag" in result.stdout, result.output
