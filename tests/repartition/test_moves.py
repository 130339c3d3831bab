"""`eci repartition`, on real Kafka and Postgres."""

import json
from itertools import count, product

from click.testing import CliRunner
from kafka import TopicPartition
from kafka.structs import OffsetAndMetadata

from eci_stream.cli import main
from eci_stream.client.subscription import Subscription
from eci_stream.engine.events import DELETE, FORECAST, LABEL, RESET
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import admin_client
from eci_stream.stream.survey_topics import read_health
from tests.released.comparing import differences
from tests.released.continuation import published_since
from tests.released.history import PAPER_SERIES
from tests.released.installation import empty_installation, read_json
from tests.repartition.hindered import stopping_at
from tests.repartition.moving import NAMES, App
from tests.stream.running import HOUR, START, forecast, label
from tests.support.commands import Worker
from tests.support.topics import read_topic, send


class Stopped(BaseException):
    """As good as a kill: nothing of the command catches it, and no transaction is aborted."""


def stop_at(step, app, *arguments):
    """Whether the command got that far."""

    def stop():
        raise Stopped

    try:
        with stopping_at(step, stop):
            app.run("repartition", *arguments)
    except Stopped:
        return True
    return False


def states(app):
    with admin_client(app.settings) as admin:
        on_topic = {name: one.state for name, one in read_health(admin, app.settings).items() if one}
    return on_topic if on_topic == dict(app.query("SELECT series, state FROM eci.health")) else None


def take(subscription, number):
    with subscription:
        return sorted(next(subscription)["id"] for _ in range(number))


def test_the_series_go_every_way():
    assert {(home_partition(name, 2), home_partition(name, 3)) for name in NAMES} == set(product(range(2), range(3)))


def test_an_app_goes_on_as_if_it_had_never_moved(settings, tmp_path):
    app, report = App(settings, tmp_path), tmp_path / "report.html"
    down, erased = [name for name in NAMES if (home_partition(name, 2), home_partition(name, 3)) == (1, 0)][:2]
    app.publish(120)
    send(settings, app.topics.forecasts, [forecast(0, "zoneless", time="2026-01-01T00:00:00")])
    with app.working() as worker:
        app.send([(LABEL, label(110, down, value=1.0, observed_at=START + 119 * HOUR))])
        app.assert_audited(worker)
        app.run("audit", "--html", report)
        assert "Workers are running: 1 in group" in app.run("repartition", 3, exits=1)
        assert "Nothing was changed" in app.run("repartition", 2)
        app.run("redrive", "--wait", 120, exits=1)
    assert "cannot take any away" in app.run("repartition", 1, exits=2)
    assert set(app.counts().values()) == {2}
    Subscription(settings, app.topics.intervals, group=f"{settings.app}.saved").close()
    running, before = Subscription(settings, app.topics.intervals, idle_seconds=60), len(app.intervals)

    app.publish(10)  # placed among two partitions, and unread
    app.repair(RESET, "reset", "a")
    app.publish(5)
    said = app.run("repartition", 3, "--grow-inputs")
    assert "from 2 to 3 partitions" in said and "The inputs are gathered" in said
    assert set(app.counts().values()) == {3}
    ends = app.ends()
    assert "Nothing was changed" in app.run("repartition", 3, "--grow-inputs") and app.ends() == ends
    again = json.loads(app.run("redrive", "--dry-run", "--json"))
    assert again["sent_before"] == again["sent"] == {"no_time_zone": 1}  # the first rejection, and its own

    app.publish(5)
    with app.working() as worker:
        revised = START + app.hour * HOUR
        first_label = next(one["actual"] for one in app.outcomes if one["series"] == down)
        app.send([(LABEL, label(110, down, value=2.0, observed_at=revised))])
        app.send([(LABEL, label(2, down, value=first_label, observed_at=revised))])  # too old for the worker
        app.assert_audited(worker)
        assert app.query("SELECT actual, revision FROM eci.revisions ORDER BY 2") == [(1.0, 1), (2.0, 2)]
        assert app.query("SELECT actual FROM eci.outcomes_revised WHERE revised_at IS NOT NULL") == [(2.0,)]
        assert app.verdict("--against", report)["against"]["series"] == len(NAMES)
        since = sorted(one["id"] for one in app.intervals[before:])
        resumed = Subscription(settings, app.topics.intervals, group=f"{settings.app}.saved", idle_seconds=60)
        assert take(running, len(since)) == take(resumed, len(since)) == since
        app.repair(DELETE, "delete", erased, "--history", "--wait", 120)
        rows = sum(one["series"] == erased for one in app.outcomes)
        assert app.query("SELECT series, rows FROM eci.erasures") == [(erased, rows)]
        assert app.query(f"SELECT count(*) FROM eci.coverage WHERE series = '{erased}'") == [(0,)]
        worker.wait_until(lambda: (states(app) or {}).keys() == {*NAMES, "zoneless"} - {erased}, 60)
    assert "Each partition reads its own part" in app.run("repartition", 3)
    assert "Each partition reads its own part" in app.run("repartition", 5, "--grow-inputs")
    app.publish(5)
    with app.working() as worker:
        app.assert_audited(worker, rows)
        assert "gathers" not in worker.log
        assert app.verdict("--against", report, "--allow-erased", erased)["ok"]
    app.assert_as_if_never_moved()
    firsts = [one["series"] for one in read_topic(settings, app.topics.health) if one["previous"] is None]
    assert sorted(firsts) == sorted([*NAMES, "zoneless", erased])


def test_a_move_that_is_stopped_again_and_again_leaves_their_inputs_alone_and_loses_nothing(settings, tmp_path):
    app = App(settings, tmp_path, input_partitions=1)
    app.publish(40)
    app.fall_behind()
    # Its time would put it before all that was passed on.
    app.send([(FORECAST, forecast(45, name, issued_at=START)) for name in NAMES])
    app.publish(10)

    assert stop_at(6, app, 3)
    with Worker(app.settings, "--only", "stream") as worker:
        assert worker.wait() == 1 and "`eci repartition 3`" in worker.log
    for command in (("series", "show", "a"), ("redrive",), ("repartition", 4)):
        assert "`eci repartition 3`" in app.run(*command, exits=1)
    assert next(step for step in count(9, 7) if not stop_at(step, app, 3)) > 16
    assert app.counts() == dict.fromkeys(app.counts(), 3) | {"forecasts": 1, "labels": 1}
    with app.working() as worker:  # the first to use the database
        app.assert_audited(worker)
    app.assert_as_if_never_moved()


def test_input_from_a_producer_that_has_not_heard_of_the_new_partitions_keeps_its_order(settings, tmp_path):
    app = App(settings, tmp_path)
    assert "Each partition reads its own part" in app.run("repartition", 3, "--grow-inputs")
    name = next(name for name in NAMES if home_partition(name, 3) == 2)
    for hours, partition in ((range(5), home_partition(name, 2)), (range(5, 40), None)):
        events = [one for hour in hours for one in ((FORECAST, forecast(hour, name)), (LABEL, label(hour, name)))]
        app.send(events, partition=partition)
    with app.working("--only", "stream") as worker:
        assert "not placed by its key and the new partition count" in worker.log
    app.assert_as_if_never_moved()


def test_the_released_installation_is_moved_and_goes_on_bit_for_bit(stack):
    with empty_installation(stack) as installation:
        installation.load()
        before, env = installation.published(), installation.env | {"ECI_PARTITIONS": "3"}

        def run(*arguments):
            return CliRunner().invoke(main, arguments, env=env, catch_exceptions=False)

        installation.publish(read_json("later_events.json.xz"))

        # What the worker would refuse is refused before anything is changed.
        place = TopicPartition(installation.topic("labels"), 0)
        right = installation.admin.list_group_offsets(installation.prefix)[installation.prefix][place]
        installation.admin.alter_group_offsets(installation.prefix, {place: OffsetAndMetadata(0, "", -1)})
        assert "offsets were reset" in run("repartition", "3").output
        assert len(installation.admin.describe_topics([installation.topic("changelog")])[0]["partitions"]) == 2
        installation.admin.alter_group_offsets(installation.prefix, {place: right})

        assert run("repartition", "3").exit_code == 0
        released = read_json("later_published.json.xz")
        total = {topic: len(before[topic]) + len(released[topic]) for topic in released}
        with installation.worker(**env) as worker:
            worker.wait_until(lambda: {t: len(events) for t, events in installation.published().items()} == total, 120)
            stored = "SELECT sum(outcomes) FROM eci_private.histories"
            worker.wait_until(lambda: installation.query(stored) == [(total["outcomes"],)], 120)
        new = published_since(before, installation.published())
        for name in PAPER_SERIES:
            for topic in ("intervals", "outcomes"):
                ours, theirs = ([one for one in side[topic] if one["series"] == name] for side in (new, released))
                assert theirs and differences(theirs, ours) == []
        assert {interval["status"] for interval in new["intervals"]} == {"calibrated"}
        verdict = json.loads(run("verify", "--json").stdout)
        assert verdict["ok"] and verdict["removed_outcomes"] and not verdict["trusted_series"]
