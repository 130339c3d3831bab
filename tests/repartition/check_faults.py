"""The long tests of `eci repartition`, which `make chaos` runs: a kill at each of its steps, and the rarer cases."""

import uuid
from itertools import count

import pytest

from eci_stream.client.subscription import Subscription
from eci_stream.engine.events import RESET
from eci_stream.kafka.topics import admin_client
from eci_stream.settings import Settings
from eci_stream.stream import repartitioning
from tests.interop.test_security import secured  # noqa: F401
from tests.repairs.operating import run
from tests.repartition.hindered import stopping_at
from tests.repartition.moving import App
from tests.support.commands import Worker, eci
from tests.support.services import delete_app, new_database
from tests.support.topics import read_topic

MOVE = ("repartition", 3, "--grow-inputs")


def is_killed_and_recovers(app, step):
    """It has state, an audit that is behind, unread input, unread rerouted events and a waiting repair."""
    app.publish(40, partition=0)  # as by another partitioner, so half of the series are rerouted
    with app.working("--only", "stream"):
        pass
    app.publish(5, partition=0)
    app.fall_behind()
    app.publish(3, partition=0)
    app.repair(RESET, "reset", "a")
    app.publish(3, partition=0)

    command = app.hindered(step, *MOVE)
    try:
        command.wait_until(lambda: command.exit_code is not None, 300)
    finally:
        command.stop()
    assert command.exit_code in (0, -9), command.log
    with Worker(app.settings) as worker:
        worker.wait_until(lambda: worker.exit_code is not None or "Ready" in worker.log, 120)
    print(f"Step {step}: {worker.log.splitlines()[-1]}")
    if "Ready" in worker.log:  # only before the first commit, and after the last
        assert step == 1 or "Settling partition 2" in command.log
    else:
        assert worker.exit_code == 1 and "`eci repartition 3`" in worker.log
    app.run(*MOVE)
    assert set(app.counts().values()) == {3}
    app.publish(5)
    with app.working() as worker:
        app.assert_audited(worker)
    app.assert_as_if_never_moved()
    return command.exit_code == -9


@pytest.mark.timeout(7200)
def test_a_kill_at_any_step(stack, tmp_path_factory):
    for step in count(1):
        name = f"test-{uuid.uuid4().hex[:12]}"
        try:
            with new_database(stack.database_url) as url:
                settings = Settings(app=name, brokers=stack.brokers, database_url=url, partitions=2)
                if not is_killed_and_recovers(App(settings, tmp_path_factory.mktemp("app")), step):
                    break
        finally:
            delete_app(stack.brokers, name)
    assert step > 30


@pytest.fixture
def app(settings, tmp_path):
    app = App(settings, tmp_path)
    app.publish(40)
    with app.working() as worker:
        app.assert_audited(worker)
    return app


def go_on(app):
    app.publish(5)
    with app.working() as worker:
        app.assert_audited(worker)
    app.assert_as_if_never_moved()


def test_several_workers_and_a_new_database_cross_two_moves(app, stack):
    app.run(*MOVE)
    app.publish(5)
    with app.working("--only", "stream"):
        pass
    app.run("repartition", 7, "--grow-inputs")
    with new_database(stack.database_url) as url:
        for database_url in (app.settings.database_url, url):
            app.settings = Settings(app=app.settings.app, brokers=stack.brokers, database_url=database_url)
            with Worker(app.settings) as one, Worker(app.settings) as other:
                other.wait_until(lambda: "Ready" in one.log and "Ready" in other.log, 120)
                app.publish(1)
                app.catch_up(one)
                app.assert_audited(one)
                assert "gathers" not in one.log + other.log
    assert len(read_topic(app.settings, app.topics.intervals)) == len(app.intervals)


def test_an_audit_writer_that_starts_during_the_move_holds_up_its_end_and_crosses_it(app, monkeypatch):
    with Worker(app.settings, "--only", "audit") as writer:
        writer.wait_until(lambda: "is storing" in writer.log, 120)
        assert "Audit writers are running" in app.run(*MOVE, exits=1)
        require, unseen = repartitioning._Repartition._require_stopped, [True]
        monkeypatch.setattr(
            repartitioning._Repartition, "_require_stopped", lambda self: unseen.pop() if unseen else require(self)
        )
        assert "Audit writers are running" in app.run(*MOVE, exits=1)
        writer.wait_until(lambda: app.query("SELECT count(*) FROM eci_private.moves") == [(1,)], 120)
    app.run(*MOVE)
    go_on(app)


@pytest.mark.parametrize("step", [3, 21])
def test_of_two_runs_at_once_the_later_stops_the_earlier(app, step):
    with stopping_at(step, lambda: eci(*MOVE, settings=app.settings)):
        assert "This run was stopped" in app.run(*MOVE, exits=1)
    go_on(app)


def test_partitions_that_were_added_by_hand_are_moved_to(app):
    with admin_client(app.settings) as admin:
        admin.create_partitions(dict.fromkeys(vars(app.topics).values(), 3))
    with Worker(app.settings, "--only", "audit") as writer:  # it takes the old state for that of three partitions
        writer.wait_until(lambda: "eci.latest starts partition 2" in writer.log, 120)
    with Worker(app.settings) as worker:
        assert worker.wait() == 1 and "`eci repartition 3`" in worker.log
        assert "Traceback" not in worker.log
    assert "from 2 to 3" in app.run("repartition", 3)
    go_on(app)


def test_an_app_that_stopped_in_the_handover_to_its_reader(app):
    with admin_client(app.settings) as admin:
        admin.create_partitions({app.topics.labels: 3})
    app.publish(5)
    worker = app.hindered("handover", "worker", "--only", "stream")
    try:
        worker.wait_until(lambda: "Restored partition 1" in worker.log, 120)
    finally:
        worker.stop()
    assert "Restored partition 0" not in worker.log
    app.run("repartition", 4)
    go_on(app)


def test_a_repair_that_waits_ahead_of_its_series_rerouted_events_is_left_to_a_worker(app):
    app.repair(RESET, "reset", "d")
    app.publish(2, partition=0)
    app.fall_behind()
    assert "ahead of rerouted events" in app.run(*MOVE, exits=1)
    with app.working("--only", "stream"):
        pass
    app.run(*MOVE)
    go_on(app)


def test_it_needs_just_its_documented_acls(secured):  # noqa: F811
    name = secured.new_app()

    def settings(user):
        return secured.settings(name, user, "SASL_PLAINTEXT", "PLAIN")

    with Worker(settings("stream"), "--only", "stream") as worker:
        worker.wait_until(lambda: "Ready" in worker.log, 120)
    assert "ACLs" in run(settings("repair"), "repartition", 5, exits=1)
    assert "to 5 partitions" in run(settings("repartition"), "repartition", 5, "--grow-inputs")


def test_a_subscriber_in_a_group_that_runs_through_the_move_misses_nothing(app):
    with Subscription(app.settings, app.topics.intervals, group=f"{app.settings.app}.g", idle_seconds=30) as events:
        before = len(app.intervals)
        app.publish(1)
        with app.working("--only", "stream"):
            seen = {next(events)["id"]}
        app.run(*MOVE)
        go_on(app)
        expected = {one["id"] for one in app.intervals[before:]}
        while seen != expected:
            seen.add(next(events)["id"])


def test_a_waiting_repair_keeps_the_inputs_gathered_and_a_repeat_changes_nothing(app):
    app.repair(RESET, "reset", "d")
    assert "a repair or a redrive is waiting" in app.run(*MOVE)
    assert "Nothing was changed" in app.run(*MOVE)
    go_on(app)
    assert "Each partition reads its own part" in app.run(*MOVE)
