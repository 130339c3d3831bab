"""Inputs with other partition counts and keys than ours give exactly what `eci replay` gives."""

import asyncio
import base64
import json
import threading
import time

import pytest
from confluent_kafka.admin import AdminClient

from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.ports import free_port
from eci_stream.settings import Settings
from eci_stream.settings.mapping import KEY
from eci_stream.stream.app import build_app, run_app
from eci_stream.stream.monitor import Monitor
from eci_stream.stream.table import ChangelogStore
from tests.stream.running import START, forecast, label, metrics, query, wait_for
from tests.stream.their_topics import (
    assert_equals_replay,
    by_row,
    by_series,
    create_inputs,
    drain,
    grow,
    history,
    is_forecast,
    lag,
    no_key,
    publish,
)
from tests.support.commands import Worker, eci
from tests.support.topics import read_topic, send
from tests.support.waiting import wait_until

STREAM = ("--only", "stream")
GATHERS = "gathers the inputs"


def with_partitions(settings, count):
    return settings.model_copy(update={"partitions": count})


def status(settings):
    return json.loads(eci("status", "--json", settings=settings.model_copy(update={"database_url": None})).stdout)[
        "stream"
    ]


@pytest.mark.parametrize(
    ("ours", "theirs", "keys", "order"),
    [
        pytest.param(3, (1, 2), (no_key, by_series), is_forecast, id="fewer, one topic after the other"),
        pytest.param(2, (5, 7), (by_series, by_series), by_series, id="more, one series after another"),
        pytest.param(None, (3, 3), (by_series, by_row), None, id="equal, with other keys"),
    ],
)
def test_a_backlog_of_weeks(settings, tmp_path, ours, theirs, keys, order):
    settings, events = with_partitions(settings, ours), history(series=9, hours=6 * 168)
    create_inputs(settings, *theirs)
    publish(settings, sorted(events, key=order) if order else events, *keys)
    # Had a series' forecasts got three days ahead of its labels, or the other way round, they would be rejected.
    with Worker(settings, *STREAM, env={"ECI_BATCH_EVENTS": 1000, "ECI_LIMITS_WAITING_PER_SERIES": 72}) as worker:
        drain(worker, settings)
    assert GATHERS in worker.log
    assert_equals_replay(settings, events, tmp_path)


def test_equal_counts_and_another_partitioner_are_still_read_apart(settings, tmp_path):
    events = history(series=9, hours=100)
    create_inputs(settings, 2, 2)
    publish(settings, events, by_series, by_series)
    with Worker(settings, *STREAM) as worker:
        drain(worker, settings)
    assert GATHERS not in worker.log and read_topic(settings, settings.topics.rerouted)
    assert_equals_replay(settings, events, tmp_path)


def test_a_worker_with_nothing_misplaced_does_not_run_ahead_of_labels_that_another_has(settings, monkeypatch):
    home, on_rebalance = home_partition("a", 2), ChangelogStore.on_rebalance
    ensure_topics(settings)
    send(settings, settings.topics.forecasts, map(forecast, range(100)))
    send(settings, settings.topics.labels, map(label, range(100)), partition=1 - home)

    async def only_home_at_first(store, assigned, *more):
        monkeypatch.undo()
        await on_rebalance(store, {one for one in assigned if one.partition == home}, *more)

    async def run():
        monitor, stop = Monitor(streaming=True, audit=None), threading.Event()
        running = asyncio.create_task(run_app(build_app(settings, monitor), 2, None, monitor, stop))
        try:
            await asyncio.to_thread(
                wait_until, lambda: len(read_topic(settings, settings.topics.intervals)) == 100, 120
            )
        finally:
            stop.set()
            await running

    monkeypatch.setattr(ChangelogStore, "on_rebalance", only_home_at_first)
    asyncio.run(run())
    assert [one["labels_seen"] for one in read_topic(settings, settings.topics.intervals)] == list(range(100))


def test_partitions_added_while_two_workers_run_and_while_none_does(settings, tmp_path):
    """Each label is acknowledged before the next forecast is sent, so equality shows that it was learned first."""
    events, ports, topics = history(series=8, hours=250), [free_port(), free_port()], settings.topics
    parts = [events[start : start + 1000] for start in range(0, len(events), 1000)]
    ensure_topics(settings)
    with (
        Worker(settings, *STREAM, "--metrics-port", ports[0]) as first,
        Worker(settings, *STREAM, "--metrics-port", ports[1]) as second,
    ):
        second.wait_until(lambda: [metrics(port).get(("eci_partitions",)) for port in ports] == [1, 1], 120)
        publish(settings, parts[0], by_series, by_series, in_step=True)
        assert GATHERS not in first.log + second.log
        for part, topic, count in ((parts[1], topics.labels, 3), (parts[2], topics.forecasts, 5)):
            drain(first, settings)
            grow(settings, topic, count)
            time.sleep(0.25)  # a worker that reads apart goes by a count of up to 0.2 s ago
            publish(settings, part, by_series, by_series, in_step=True)
        drain(first, settings)
        assert f"Reading the new partitions {topics.forecasts}-2" in first.log + second.log
        assert sum(metrics(port)["eci_events_total", "labels"] for port in ports) == sum(
            not is_forecast(event) for event in events[:3000]
        )
        assert [metrics(port)["eci_consumer_lag_records",] for port in ports] == [0, 0]
        assert [member["partitions"] for member in status(settings)["members"]] == [[0], [1]]
    publish(settings, parts[3][:500])
    grow(settings, topics.labels, 6)
    publish(settings, parts[3][500:])
    assert status(settings)["lag"] == 1000
    with Worker(settings, *STREAM) as worker:
        drain(worker, settings)
    assert_equals_replay(settings, events, tmp_path)


@pytest.mark.long
def test_workers_killed_in_a_backlog_that_began_before_the_inputs_grew(settings, tmp_path):
    settings, events = with_partitions(settings, 3), history(series=12, hours=500)
    env = {"ECI_BATCH_EVENTS": 100, "ECI_SESSION_TIMEOUT_SECONDS": 6}
    ensure_topics(settings)
    for topic, kind in ((settings.topics.forecasts, True), (settings.topics.labels, False)):
        # Arrays, so that the positions that are handed over lie inside records.
        early = [event for event in events[:4000] if is_forecast(event) == kind]
        send(settings, topic, [[one for one in early if one["series"] == f"meter/{n}"] for n in range(12)])
    with Worker(settings, env=env | {"ECI_BATCH_EVENTS": 10}) as worker:
        wait_for(worker, settings, settings.topics.intervals, 10)
    assert lag(settings) > 0
    grow(settings, settings.topics.forecasts, 4)
    grow(settings, settings.topics.labels, 7)
    publish(settings, events[4000:])
    with Worker(settings, env=env) as one, Worker(settings, env=env) as other:
        one.wait_until(lambda: GATHERS in one.log + other.log and lag(settings) < 7500, 120)
        reader, survivor = (one, other) if GATHERS in one.log else (other, one)
        reader.kill()
        assert lag(settings) > 0
        drain(survivor, settings)
        survivor.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(6000,)], 120)
    assert_equals_replay(settings, events, tmp_path)
    assert eci("verify", settings=settings).returncode == 0


@pytest.mark.long
def test_resuming_after_lost_offsets_a_recreated_input_and_a_lost_changelog(settings):
    topics, admin = settings.topics, AdminClient({"bootstrap.servers": settings.brokers})
    create_inputs(settings, 3, 1)
    sent = []

    def go_on(*flags, refusal=None):
        new = [forecast(len(sent), f"s{number}") for number in range(12)]
        sent.extend(new)
        publish(settings, new)
        if refusal:
            assert refusal in eci("worker", *STREAM, settings=settings, check=False).stderr
        with Worker(settings, *STREAM, *flags) as worker:
            drain(worker, settings)
        assert len({one["id"] for one in read_topic(settings, topics.intervals)}) == len(sent)
        assert len(read_topic(settings, topics.intervals)) == len(sent)

    def delete(topic):
        admin.delete_topics([topic])[topic].result()
        wait_until(lambda: topic not in admin.list_topics().topics)

    go_on()
    admin.delete_consumer_groups([settings.group])[settings.group].result()
    go_on("--resume-from", "state")
    delete(topics.forecasts)
    ensure_topics(settings)  # with two partitions, where it had three
    go_on("--resume-from", "state", refusal="was deleted and created again")
    delete(topics.changelog)
    go_on("--resume-from", "offsets", refusal="its state is lost")


def test_repairs_and_redrives_keep_their_place_among_all_partitions(settings):
    topics, name = settings.topics, next(name for name in "abcdefgh" if home_partition(name, 2) == 1)
    ensure_topics(settings)

    def hours(start, stop):
        return [event(hour, name) for hour in range(start, stop) for event in (forecast, label)]

    def send_home(start, stop):
        for topic, event in ((topics.forecasts, forecast), (topics.labels, label)):
            send(settings, topic, [event(hour, name) for hour in range(start, stop)])

    send_home(0, 10)
    with Worker(settings, *STREAM) as worker:
        drain(worker, settings)
    send_home(10, 20)
    eci("series", "reset", name, "--yes", settings=settings)  # the inputs are still read apart
    grow(settings, topics.forecasts, 3)
    grow(settings, topics.labels, 5)
    with Worker(settings, *STREAM) as worker:
        drain(worker, settings)

    publish(settings, hours(20, 50), by_row, by_row)
    assert "no worker is running" in eci("series", "reset", name, "--yes", settings=settings).stdout
    assert '"action": "reset"' in eci("series", "show", name, "--json", settings=settings).stdout
    publish(settings, hours(50, 60), by_row, by_row)
    refused = forecast(60, name, horizon="second")
    send(settings, topics.forecasts, [refused, forecast(61, name, time="2026-01-03T13:00:00")], partition=2)
    with Worker(settings, *STREAM, env={"ECI_LIMITS_HORIZONS_PER_SERIES": 1}) as worker:
        drain(worker, settings)
    seen = [interval["labels_seen"] for interval in read_topic(settings, topics.intervals)]
    assert seen == [*range(20), *range(30), *range(10)]
    at_the_reader, at_home = read_topic(settings, topics.rejected)
    assert (at_the_reader["reason"], at_the_reader["partition"]) == ("no_time_zone", 2)
    assert (at_home["topic"], at_home["partition"], json.loads(at_home["original"])) == (topics.forecasts, 2, refused)

    with Worker(settings, *STREAM, env={"ECI_TZ": "UTC"}) as worker:
        drain(worker, settings)
        eci("redrive", settings=settings)
        assert len(read_topic(settings, topics.intervals)) == 62
        assert "Deleted 1 series" in eci("series", "delete", name, "--yes", settings=settings).stdout
        assert eci("series", "show", name, settings=settings, check=False).returncode == 1


def test_mapped_events_are_passed_on_with_their_kept_fields_and_keys(settings):
    mapping = {"forecasts": {"series": KEY, "time": "ds", "value": "yhat", "keep": ["run"]}}
    settings, topics = Settings(**dict(settings) | {"input": mapping}), settings.topics
    name, run = next(name for name in "abcdefgh" if home_partition(name, 2) == 1), {"id": 2**63, "tags": ["é", None]}
    create_inputs(settings, 3, 1)
    send(settings, topics.forecasts, [{"ds": START + hour, "yhat": "1.5", "run": run} for hour in range(2)], key=name)
    with Worker(settings, *STREAM, env={"ECI_LIMITS_WAITING_PER_SERIES": 1}) as worker:
        drain(worker, settings)
    (interval,), (rejection,) = (read_topic(settings, topic) for topic in (topics.intervals, topics.rejected))
    assert (interval["series"], interval["extra"]) == (name, {"run": run})
    assert (rejection["reason"], base64.b64decode(rejection["key"])) == ("too_many_waiting", name.encode())


def test_a_forecast_is_not_given_up_on_while_its_label_is_in_the_readers_backlog(settings):
    topics, name = settings.topics, next(name for name in "abcdefgh" if home_partition(name, 2) == 1)
    create_inputs(settings, 1, 1)
    send(settings, topics.forecasts, [forecast(0, name), forecast(1, name)])
    with Worker(settings, *STREAM) as worker:
        drain(worker, settings)
    send(settings, topics.labels, [*[label(0, "filler")] * 40, label(0, name)])
    with Worker(settings, *STREAM, env={"ECI_LABEL_WAIT_DAYS": 1 / 86_400, "ECI_BATCH_EVENTS": 2}) as worker:
        outcomes = wait_for(worker, settings, topics.outcomes, 2)
    assert [outcome["kind"] for outcome in outcomes] == ["settled", "unlabelled"]
