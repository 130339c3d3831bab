"""The worker's behaviour on live traffic, bad input and misplaced events."""

import base64
import json
import math
import os
import signal

import psutil
import pytest

from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.ports import free_port
from tests.stream.running import forecast, get, label, metrics, query, unread, wait_for
from tests.support.commands import Worker, eci
from tests.support.topics import read_records, read_topic, send


@pytest.fixture
def topics(settings):
    ensure_topics(settings)
    return settings.topics


def test_a_live_forecast_does_not_wait_for_a_label_and_uses_every_label_sent_before_it(settings, topics):
    port = free_port()
    with Worker(settings, "--metrics-port", port, "--log-format", "json") as worker:
        for hour in range(4):
            send(settings, topics.forecasts, [forecast(hour)])
            assert wait_for(worker, settings, topics.intervals, hour + 1)[-1]["labels_seen"] == hour
            send(settings, topics.labels, [label(hour)])
        worker.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(4,)], 60)
        worker.wait_until(lambda: get(port, "/readyz")[0] == 200, 60)
        assert (get(port, "/healthz")[0], get(port, "/table/")[0]) == (200, 404)
        counted = metrics(port)
        assert [counted[name,] for name in ("eci_intervals_total", "eci_series", "eci_waiting_events")] == [4, 1, 0]
        assert worker.stop() == 0
        assert [json.loads(line)["message"] for line in worker.log.splitlines()][-1] == "Stopped"


def test_each_bad_event_is_rejected_with_a_reason_and_the_next_is_processed(settings, topics):
    bad = {
        "malformed_json": b'{"series": "a", "ti',
        "missing_field": {"series": "a", "time": 1},
        "not_finite": forecast(0, value=math.nan),
        "wrong_type": forecast(0, value="7"),
        "null_record": None,
        "no_time_zone": forecast(0, time="2026-03-01T12:30:00"),
        "bad_name": forecast(0, series="a\0\ud800"),
        "time_out_of_range": forecast(0, time="9999-01-01T00:00:00Z"),
        "record_too_large": b"\1" * 900_000,
        "too_many_horizons": forecast(0, horizon="second"),
    }
    records = [record for hour, event in enumerate(bad.values()) for record in (forecast(hour), event)]
    records += [b"\xff\x00", [forecast(20), forecast(21, value=math.nan), 5, forecast(22)]]
    send(settings, topics.forecasts, records, key="a")
    limits = {"ECI_LIMITS_RECORD_BYTES": 500_000, "ECI_LIMITS_HORIZONS_PER_SERIES": 1}
    with Worker(settings, env=limits) as worker:
        assert len(wait_for(worker, settings, topics.intervals, len(bad) + 2)) == len(bad) + 2
        rejected = sorted(read_topic(settings, topics.rejected), key=lambda r: (r["offset"], r["index"] or 0))
        worker.wait_until(lambda: query(settings, "select count(*) from eci.rejected") == [(len(rejected),)], 60)

    assert [r["reason"] for r in rejected] == [*bad, "malformed_json", "not_finite", "wrong_type"]
    *singles, binary, in_array, _ = rejected
    sent = read_records(settings, topics.forecasts)
    for rejection in singles:
        record = sent[rejection["offset"]]
        assert (rejection["topic"], rejection["partition"]) == (topics.forecasts, record.partition)
        whole = record.value and record.value.decode()
        assert rejection["original"] == (whole[: 128 * 1024] if rejection["truncated"] else whole)
    assert base64.b64decode(binary["original"]) == b"\xff\x00"
    assert (in_array["index"], "NaN" in in_array["original"]) == (1, True)


def test_a_flood_of_bad_records_behind_a_good_one_does_not_block_it(settings, topics):
    send(
        settings,
        topics.forecasts,
        [forecast(0), *[[0] * 1000] * 8, b"x" * 600_000, b"x" * 600_000, forecast(1)],
        key="a",
    )
    with Worker(settings, "--only", "stream", env={"ECI_BATCH_EVENTS": 10}) as worker:
        wait_for(worker, settings, topics.intervals, 2)
    assert len(read_topic(settings, topics.rejected)) == 8002


def test_a_restart_in_the_middle_of_an_array_repeats_nothing(settings, topics):
    send(settings, topics.forecasts, [[event for hour in range(1000) for event in (forecast(hour), "bad")]], key="a")
    send(settings, topics.labels, [[label(hour) for hour in range(1000)]])
    with Worker(settings, "--only", "stream", env={"ECI_BATCH_EVENTS": 2}) as first:
        wait_for(first, settings, topics.intervals, 5)
    assert len(read_topic(settings, topics.intervals)) < 1000
    with Worker(settings, "--only", "stream") as second:
        wait_for(second, settings, topics.outcomes, 1000)
    assert [interval["labels_seen"] for interval in read_topic(settings, topics.intervals)] == list(range(1000))
    assert [rejection["index"] for rejection in read_topic(settings, topics.rejected)] == list(range(1, 2000, 2))


def test_a_backlog_on_the_wrong_partition_is_joined_in_order_and_counted(settings, topics):
    wrong, port = 1 - home_partition("a", 2), free_port()
    send(settings, topics.forecasts, [*map(forecast, range(300)), forecast(300, horizon=1)], partition=wrong)
    send(settings, topics.labels, list(map(label, range(300))), partition=wrong)
    with Worker(
        settings, "--only", "stream", "--metrics-port", port, env={"ECI_LIMITS_HORIZONS_PER_SERIES": 1}
    ) as worker:
        (rejection,) = wait_for(worker, settings, topics.rejected, 1)
        assert metrics(port)["eci_rerouted_events_total",] == 601
    assert [interval["labels_seen"] for interval in read_topic(settings, topics.intervals)] == list(range(300))
    assert (rejection["topic"], rejection["partition"], rejection["offset"]) == (topics.forecasts, wrong, 300)


def test_months_of_history_with_no_keys_all_join(settings, topics):
    port = free_port()
    for topic, event in ((topics.forecasts, forecast), (topics.labels, label)):
        for partition in (0, 1):
            hours = [hour for hour in range(3000) if (hour // (3 if event is label else 700)) % 2 == partition]
            send(settings, topic, list(map(event, hours)), key=None, partition=partition)
    with Worker(settings, "--only", "stream", "--metrics-port", port) as worker:
        outcomes = wait_for(worker, settings, topics.outcomes, 3000)
        assert metrics(port)["eci_unkeyed_records_total",] == 6000
    assert [outcome["kind"] for outcome in outcomes] == ["settled"] * 3000


def test_a_forecast_whose_label_never_comes_is_audited_as_unlabelled(settings, topics):
    send(settings, topics.forecasts, [forecast(0, time="2020-01-01T00:00:00Z", issued_at=None)])
    with Worker(settings, env={"ECI_LABEL_WAIT_DAYS": 2 / 86_400}) as worker:
        worker.wait_until(lambda: query(settings, "select series from eci.unlabelled") == [("a",)], 120)


def test_a_second_worker_shares_the_partitions(settings, topics):
    ports, names = [free_port(), free_port()], [f"s{number}" for number in range(12)]
    with Worker(settings, "--metrics-port", ports[0]) as first:
        send(settings, topics.forecasts, [forecast(0, name) for name in names])
        wait_for(first, settings, topics.intervals, len(names))
        with Worker(settings, "--metrics-port", ports[1]) as second:
            second.wait_until(lambda: [metrics(port).get(("eci_partitions",)) for port in ports] == [1, 1], 120)
            send(settings, topics.labels, [label(0, name) for name in names])
            second.wait_until(lambda: unread(settings) == 0, 120)
            second.wait_until(lambda: sum(metrics(port)["eci_outcomes_total",] for port in ports) == len(names), 60)
            assert all(metrics(port)["eci_outcomes_total",] for port in ports)


def test_a_restart_with_other_settings_keeps_the_waiting_forecast_and_still_verifies(settings, topics):
    send(settings, topics.forecasts, [forecast(0)])
    with Worker(settings, "--method", "ogd") as worker:
        wait_for(worker, settings, topics.intervals, 1)
    send(settings, topics.labels, [label(0), label(1)])
    send(settings, topics.forecasts, [forecast(1)])
    with Worker(settings, "--level", "0.5") as worker:
        stored = "select method, level from eci.outcomes order by time"
        worker.wait_until(lambda: query(settings, stored) == [("ogd", 0.9), ("eci-auto", 0.5)], 120)
    assert eci("verify", settings=settings).returncode == 0


def test_with_no_database_it_says_what_to_set():
    result = eci("worker", check=False)
    assert (result.returncode, "--only stream" in result.stderr) == (2, True)


@pytest.mark.parametrize(("only", "started"), [("audit", "is storing"), ("stream", "Ready")])
def test_a_stop_signal_that_another_thread_takes_stops_it(settings, only, started):
    """Linux gives a signal to any thread that is ready for it, and prefers the one whose id is named."""
    ensure_topics(settings)
    with Worker(settings, "--only", only) as worker:
        worker.wait_until(lambda: started in worker.log, 120)
        oldest_other = next(thread.id for thread in psutil.Process(worker.pid).threads() if thread.id != worker.pid)
        os.kill(oldest_other, signal.SIGTERM)
        assert worker.wait() == 0 and "Stopped" in worker.log
