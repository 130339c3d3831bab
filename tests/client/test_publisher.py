import asyncio
import socket
import subprocess
import sys
from datetime import UTC, datetime
from math import nan

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from eci_stream import EciError, InputError, Publisher
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import admin_client, ensure_topics
from tests.support.topics import read_records, read_topic

NOON = "2026-03-01T12:00:00Z"


@pytest.fixture
def publisher(settings):
    ensure_topics(settings)
    with Publisher(brokers=settings.brokers, app=settings.app) as publisher:
        yield publisher


def test_events_are_keyed_and_spelled_as_the_worker_expects(settings, publisher):
    publisher.forecast("a", pd.Timestamp("2026-03-01 13:00", tz="Europe/Paris"), np.float32(0.5), horizon=np.int64(3))
    publisher.forecast("a", 1772366400000, 2, issued_at=datetime(2026, 3, 1, tzinfo=UTC), lower=1, upper=3)
    for series in "abcdéf":
        publisher.label(series, NOON, 1)
    publisher.flush()
    assert read_topic(settings, settings.topics.forecasts) == [
        {"series": "a", "time": NOON, "value": 0.5, "horizon": 3},
        {"series": "a", "time": NOON, "value": 2, "issued_at": "2026-03-01T00:00:00Z", "lower": 1, "upper": 3},
    ]
    placed = {record.key.decode(): record.partition for record in read_records(settings, settings.topics.labels)}
    assert placed == {series: home_partition(series, 2) for series in "abcdéf"}


def test_a_time_with_no_zone_is_read_in_the_configured_one(settings, monkeypatch):
    ensure_topics(settings)
    monkeypatch.setenv("ECI_TZ", "+10:00")
    local = "2026-03-01T22:00"
    with Publisher(brokers=settings.brokers, app=settings.app) as publisher:
        for time in (local, np.datetime64(local), pd.Timestamp(local), datetime.fromisoformat(local), NOON):
            publisher.label("a", time, 1, observed_at=time)
    sent = {"series": "a", "time": NOON, "value": 1, "observed_at": NOON}
    assert read_topic(settings, settings.topics.labels) == [sent] * 5


def test_record_timestamps_keep_the_order_of_the_calls(settings, publisher, monkeypatch):
    stopped = int(datetime.now(UTC).timestamp()) * 10**9
    monkeypatch.setattr("eci_stream.client.sender.time_ns", lambda: stopped)
    for time in range(5):
        publisher.forecast("a", time, 1)
        publisher.label("a", time, 1)
    publisher.flush()
    topics = (settings.topics.labels, settings.topics.forecasts)
    merged = sorted((r.timestamp, kind) for kind, topic in enumerate(topics) for r in read_records(settings, topic))
    assert [kind for _, kind in merged] == [1, 0] * 5


def test_an_invalid_event_is_refused_before_it_is_sent(settings, publisher):
    for arguments, message in [
        (("a", NOON, nan), '"value" is nan'),
        (("a", NOON, "1"), '"value" is a string'),
        (("a", NOON, None), '"value" is missing'),
        (("a", datetime.fromisoformat("2026-03-01"), 1), '"time" has no time zone'),
        (("a", np.datetime64("2026-03-01"), 1), '"time" has no time zone'),
        (("", NOON, 1), '"series" is empty'),
    ]:
        with pytest.raises(InputError, match=message):
            publisher.label(*arguments)
    publisher.flush()
    assert read_topic(settings, settings.topics.labels) == []


def create_inputs(settings, most_bytes):
    with admin_client(settings) as admin:
        for topic in (settings.topics.forecasts, settings.topics.labels):
            small = {"num_partitions": 2, "replication_factor": 1, "configs": {"max.message.bytes": str(most_bytes)}}
            admin.create_topics({topic: small})
            admin.wait_for_topics([topic], timeout_ms=30_000)


def test_a_send_that_the_broker_refuses_is_reported(settings):
    create_inputs(settings, 80)
    with pytest.raises(EciError, match="Could not publish"), Publisher(brokers=settings.brokers, app=settings.app) as p:
        p.label("a", NOON, 1)


def test_batches_shrink_to_fit_a_topic_and_publishing_goes_on_after_a_refusal(settings):
    create_inputs(settings, 300)
    with Publisher(brokers=settings.brokers, app=settings.app) as publisher:
        publisher.label("a" * 200, NOON, 1)
        with pytest.raises(EciError, match=r"Could not publish.*max\.message\.bytes"):
            publisher.flush()
        publisher.frame({"series": ["a", "b", "d"] * 20, "time": range(60), "actual": range(60)})
    with pytest.raises(EciError, match="closed"):
        publisher.label("a", NOON, 1)
    sent = read_topic(settings, settings.topics.labels)
    for first, name in enumerate("abd"):
        assert [event["value"] for event in sent if event["series"] == name] == list(range(first, 60, 3))


def test_events_go_out_with_no_flush_from_an_event_loop_and_at_exit(settings, publisher):
    async def publish():
        publisher.forecast("a", NOON, 1)

    asyncio.run(publish())
    script = "import sys, eci_stream as e; p = e.Publisher(brokers=sys.argv[1], app=sys.argv[2]); p.label('a', 0, 2)"
    ended = subprocess.run(
        [sys.executable, "-c", script, settings.brokers, settings.app], capture_output=True, check=True
    )
    assert ended.stderr == b""
    topics = (settings.topics.forecasts, settings.topics.labels)
    assert [event["value"] for topic in topics for event in read_topic(settings, topic)] == [1, 2]


def test_a_deleted_topic_is_named_and_not_created_again(settings, monkeypatch):
    ensure_topics(settings)
    with Publisher(brokers=settings.brokers, app=settings.app) as publisher, admin_client(settings) as admin:
        monkeypatch.setattr("eci_stream.client.delivery._CONNECTING_SECONDS", 0.5)
        admin.delete_topics([settings.topics.labels])
        while settings.topics.labels in admin.list_topics():
            pass
        publisher.label("a", NOON, 1)
        with pytest.raises(EciError, match=f"There is no topic {settings.topics.labels}"):
            publisher.flush()
        assert settings.topics.labels not in admin.list_topics()


def test_a_missing_topic_is_named(settings):
    with pytest.raises(EciError, match=f"There is no topic {settings.topics.forecasts}"):
        Publisher(brokers=settings.brokers, app=settings.app)


def test_an_absent_broker_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        brokers = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(EciError, match=f"Kafka at {brokers} does not answer"):
            Publisher(brokers=brokers)


def test_epoch_seconds_are_refused_unless_the_series_counts_from_zero(publisher):
    seconds = int(datetime.now(UTC).timestamp()) | 1
    with pytest.raises(InputError, match="epoch seconds"):
        publisher.forecast("a", seconds, 1.0)
    publisher.forecast("a", 0, 1.0)
    publisher.forecast("a", seconds, 1.0)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_of_only_forecasts_or_only_actuals_is_live(settings, publisher, kind):
    local, zoned = datetime.fromisoformat("2026-03-01T22:00"), datetime.fromisoformat(NOON)
    publisher.frame(kind({"unique_id": [7], "ds": [local], "ETS": [1.0], "ETS-lo-90": [0.0]}), tz="+10:00")
    ours = {"series": ["a"], "time": [zoned], "forecast": [2], "forecast_lower": [1], "forecast_upper": [3]}
    publisher.frame(kind(ours | {"issued_at": ["2026-03-01T00:00:00Z"], "horizon": [3]}), tz="+10:00")
    publisher.frame(kind({"unique_id": [7, 8], "ds": [zoned, zoned], "y": [4.0, None]}))
    publisher.flush()
    assert sorted(read_topic(settings, settings.topics.forecasts), key=len) == [
        {"series": "7", "time": NOON, "value": 1, "horizon": "ETS"},
        {"series": "a", "time": NOON, "value": 2, "horizon": 3, "lower": 1, "upper": 3}
        | {"issued_at": "2026-03-01T00:00:00Z"},
    ]
    assert read_topic(settings, settings.topics.labels) == [{"series": "7", "time": NOON, "value": 4}]


def test_nothing_of_a_frame_is_sent_if_any_row_is_invalid(settings, publisher):
    good = pd.DataFrame({"unique_id": "a", "ds": pd.date_range(NOON, periods=3), "y": 1.0})
    for frame, message in [
        (good.assign(y=[1, 2, np.inf]), 'Row 2, actual: "value" is inf'),
        (good.assign(unique_id=["a", "a", None]), 'Row 2, actual: "series" is empty'),
        (good.assign(ds=good.ds.dt.tz_localize(None)), "Row 0: time .* has no time zone"),
        (good.assign(price=3.0), r"\['price'\] may be forecasts or features"),
        (good.drop(columns="unique_id"), "There is no series"),
        (good.drop(columns="ds"), "There is no time"),
        (good.drop(columns="y"), "There is no forecast or actual"),
    ]:
        with pytest.raises(InputError, match=message):
            publisher.frame(frame)
    publisher.flush()
    assert read_topic(settings, settings.topics.labels) == read_topic(settings, settings.topics.forecasts) == []
