"""The benchmarks compare like with like: the peers do the worker's join, and a wrong output is caught."""

import json

import pytest

from benchmarks import __main__ as command
from benchmarks import topics
from benchmarks.checks import WrongOutput, check_join
from benchmarks.cost import Cost, Run, versus
from benchmarks.load import DayAhead, Load, Rolling, publish
from benchmarks.peer_runs import python_peer, running_peer, streams_peer, waiting_peer
from benchmarks.peers import join
from benchmarks.results import Result, figure
from benchmarks.session import Session, follow
from benchmarks.workers import prepared_workers
from eci_stream.engine.core import Engine
from eci_stream.engine.events import FORECAST
from eci_stream.engine.policy import Policy
from eci_stream.kafka.topics import admin_client
from tests.support.topics import send

LOAD = Load(series=6)
STEPS = 130  # past the window, and so past warming
EVENTS = 2 * 6 * STEPS


@pytest.fixture(scope="module")
def session(stack, tmp_path_factory):
    return Session(stack.brokers, stack.database_url, tmp_path_factory.mktemp("bench"), runs=1, quick=True)


def test_a_worker_is_followed_into_postgres_and_its_topics_are_removed(session):
    load = Load(series=6, ahead=3)
    with prepared_workers(session, audit=True) as workers:
        workers.start()
        assert [workers.feed(load, 600).events for _ in range(2)] == [618, 600]
        workers.check(load)
        assert workers.gauges("eci_waiting_events") == [18]
        assert topics.bytes_on_disk(workers.settings, workers.settings.topics.changelog) > 0
    with admin_client(workers.settings) as admin:
        assert not [name for name in admin.list_topics() if workers.settings.app in name]


def test_a_held_back_load_appears_only_at_the_end(session):
    with session.app() as settings:
        topics.create(settings, "forecasts", "labels")
        with topics.held_back(settings, set(LOAD.homes())):
            publish(settings, LOAD, range(2))
            assert not list(topics.read(settings, settings.topics.forecasts))
        with topics.reader(settings, settings.topics.forecasts) as consumer:
            assert {message.key().decode() for message in consumer.consume(12, 60)} == set(map(LOAD.name, range(6)))


@pytest.mark.long
def test_a_framework_publishes_a_record_for_each_event_of_each_turn(session):
    with waiting_peer(session, "Faust", python_peer("faust_agent")) as running:
        assert [running.feed(LOAD, EVENTS // 2).events for _ in range(2)] == [EVENTS // 2] * 2
        running.check(LOAD)


@pytest.mark.long
def test_kafka_streams_gives_the_engines_bounds_for_a_backlog_that_it_starts_with(session):
    with session.app(method="eci") as settings, topics.Progress(settings) as progress:
        topics.create(settings, "forecasts", "labels")
        publish(settings, LOAD, range(STEPS))
        ends = progress.ends(settings.topics.forecasts, settings.topics.labels)
        with running_peer(session, "Kafka Streams", streams_peer(), settings) as child:
            follow([child], lambda: sum(ends.values()) - sum(progress.committed().values()))
        check_join(settings, LOAD, STEPS)


@pytest.mark.parametrize("module", ["bare_confluent", "bare_aiokafka"])
def test_a_bare_loop_publishes_a_record_for_each_event(session, module):
    with waiting_peer(session, "The peer", python_peer(module), joins=False) as running:
        assert running.feed(LOAD, EVENTS).events == EVENTS
        running.check(LOAD)


@pytest.mark.parametrize(("load", "hours"), [(DayAhead(1), (12, 35)), (Rolling(1), (0, 47 / 12))])
def test_a_load_has_its_leads_and_its_counts_however_it_is_cut(load, hours):
    cuts = [range(30), range(30, 31), range(31, 100)]
    assert [record for steps in cuts for record in load.forecasts(steps)] == list(load.forecasts(range(100)))
    events = load.first_series(100)
    leads = [(event.time - event.known_at - 240_000) / 3_600_000 for event in events if event.kind == FORECAST]
    assert (min(leads), max(leads)) == hours
    output = Engine(Policy()).apply(events)
    assert (len(output.intervals), len(output.outcomes)) == (load.forecasts_in(range(100)), load.outcomes_after(100))
    assert {outcome["kind"] for outcome in output.outcomes} == {"settled"}


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda outcomes: None, None),
        (lambda outcomes: outcomes.pop(), "holds 129 records, not 130"),
        (lambda outcomes: outcomes[-1]["intervals"][0].update(upper=1e4), "where the engine gives"),
        (lambda outcomes: outcomes[5].pop("superseded"), "where the engine gives"),
    ],
    ids=["intact", "lost", "wrong bound", "missing field"],
)
def test_the_python_join_passes_the_check_unless_it_is_spoiled(session, spoil, complaint):
    load, state = Load(series=1), join.new_state()
    pairs = zip(load.forecasts(range(STEPS)), load.labels(range(STEPS)), strict=True)
    published = [join.apply(state, json.loads(record[1])) for pair in pairs for record in pair]
    intervals, outcomes = (list(filter(None, column)) for column in zip(*published, strict=True))
    spoil(outcomes)
    with session.app(method="eci") as settings:
        topics.create(settings, "intervals", "outcomes")
        send(settings, settings.topics.intervals, intervals)
        send(settings, settings.topics.outcomes, outcomes)
        if complaint:
            with pytest.raises(WrongOutput, match=complaint):
                check_join(settings, load, STEPS)
        else:
            check_join(settings, load, STEPS)


def test_a_ratio_is_taken_turn_by_turn_and_shows_its_spread():
    ours, peer = (Cost([Run(10**6, seconds, 0) for seconds in turns]) for turns in ((4, 30, 6), (2, 10, 1)))
    assert versus("CPU", ours, "Peer", peer).row() == "| CPU | 6.00 µs | Peer: 2.00 µs | 3.00× (2.00 to 6.00) |"  # noqa: RUF001
    assert versus("Speed", peer, "Peer", ours, as_speed=True).value == pytest.approx(3)


def test_figures_have_three_digits():
    assert [figure(value) for value in (123_456, 18.04, 0.9999, 0)] == ["123,000", "18.0", "1.00", "0"]


def test_a_failure_is_reported_and_the_next_benchmark_runs(stack, tmp_path, monkeypatch):
    def broken(session):
        raise RuntimeError("a | b\nc")

    def slow(session):
        yield Result("Cost", 3.5, "s")

    monkeypatch.setattr(command, "BENCHMARKS", {"broken": broken, "slow": slow})
    monkeypatch.setenv("ECI_TEST_BROKERS", stack.brokers)
    monkeypatch.setenv("ECI_TEST_DATABASE_URL", stack.database_url)
    assert command.main([f"--markdown={tmp_path / 'out.md'}", f"--json={tmp_path / 'out.json'}"]) == 1
    assert (tmp_path / "out.md").read_text().splitlines()[-2:] == [
        r"| `broken` | Failed: a \| b c |  |  |",
        "| Cost |  |  | 3.50 s |",
    ]
    report = json.loads((tmp_path / "out.json").read_text())
    assert report["failures"] == {"broken": "a | b\nc"}
    assert [(each["benchmark"], each["value"]) for each in report["results"]] == [("slow", 3.5)]
