"""A mapping, with a real worker."""

import json

import pytest

from eci_stream import InputError, Publisher
from eci_stream.engine.times import format_time
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import admin_client, ensure_topics
from eci_stream.local.ports import free_port
from eci_stream.settings import Settings
from tests.formats.records import READINGS, change, unscaled
from tests.stream.running import HOUR, START, metrics, query, wait_for
from tests.support.commands import Worker, eci
from tests.support.topics import read_topic, send

FORECASTS = {"series": "$key", "time": "ds", "value": "yhat", "time_unit": "s", "keep": ["model"]}


def mapped(settings, **labels):
    return Settings(**dict(settings) | {"input": {"forecasts": FORECASTS, "labels": READINGS | labels}})


def forecast(hour):
    return {"ds": (START + hour * HOUR) // 1000, "yhat": f"{100 + hour}.5", "model": f"m{hour}"}


def reading(hour, op="c"):
    return change(op, read_at=(START + hour * HOUR) * 1000, kwh=unscaled(10_001 + hour))


@pytest.mark.slow
def test_a_wrong_mapping_is_shown_mended_and_redriven(settings):
    topics, port, elsewhere = settings.topics, free_port(), 1 - home_partition("17", 2)
    unmended = mapped(settings, value="payload.after.energy")
    ensure_topics(settings)
    send(settings, topics.forecasts, map(forecast, range(20)), key="17")
    send(settings, topics.forecasts, map(forecast, range(20, 30)), key="17", partition=elsewhere)
    send(settings, topics.forecasts, [forecast(30) | {"yhat": "x"}], key="17")
    labels = [*map(reading, range(30)), reading(3, "d"), None]
    send(settings, topics.labels, labels, key='{"meter_id":17}', partition=elsewhere)

    with Worker(unmended, "--metrics-port", port) as worker:
        rejected = wait_for(worker, settings, topics.rejected, 31)
        wait_for(worker, settings, topics.intervals, 30)
        worker.wait_until(lambda: query(settings, "select series, state from eci.health") == [("17", "rejected")], 120)
        worker.wait_until(lambda: query(settings, "select count(*) from eci.rejected") == [(31,)], 60)
        skipped = {name[1]: count for name, count in metrics(port).items() if name[0] == "eci_skipped_records_total"}
    assert skipped == {"delete": 1, "tombstone": 1} and len(rejected) == 31
    assert sum('has no "energy". It has "meter_id"' in one["message"] for one in rejected) == 30

    assert "workers' mapping" in eci("redrive", "--dry-run", settings=settings).stdout
    mended = mapped(settings)
    with Worker(mended) as worker:
        send(settings, topics.forecasts, [forecast(31)], key="17")
        assert json.loads(eci("redrive", "--json", "--wait", 120, settings=mended).stdout)["sent"] == {
            "missing_field": 30
        }
        worker.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(30,)], 120)
    intervals = sorted((one["time"], one["forecast"], one["extra"]) for one in read_topic(settings, topics.intervals))
    assert intervals == [(format_time(START + h * HOUR), 100.5 + h, {"model": f"m{h}"}) for h in (*range(30), 31)]
    actuals = query(settings, "select actual from eci.outcomes order by time")
    assert actuals == [((10_001 + hour) / 100,) for hour in range(30)]
    assert eci("verify", settings=settings).stdout.startswith("Verified: all 30 rows")


@pytest.mark.slow
def test_records_from_before_there_was_a_mapping_are_redriven_with_their_keys(settings):
    ensure_topics(settings)
    send(settings, settings.topics.forecasts, [forecast(0), [forecast(1), forecast(2)]], key="17")
    with Worker(settings, "--only", "stream") as worker:
        wait_for(worker, settings, settings.topics.rejected, 3)
    with Worker(mapped(settings), "--only", "stream") as worker:
        eci("redrive", "--wait", 120, settings=mapped(settings))
        intervals = wait_for(worker, settings, settings.topics.intervals, 3)
    assert [(one["series"], one["extra"]["model"]) for one in intervals] == [("17", f"m{hour}") for hour in range(3)]


def test_trying_a_mapping_publishes_nothing(settings):
    topics = settings.topics
    with admin_client(settings) as admin:
        admin.create_topics({topics.labels: {"num_partitions": 3, "replication_factor": 1}})
        admin.wait_for_topics([topics.labels])
    send(settings, topics.labels, [reading(0), reading(0, "d"), reading(1)], key="k", partition=2)
    send(settings, topics.labels, [None], key="k", partition=0)

    tried = eci("try", "labels", "--count", 3, "--json", settings=mapped(settings, observed_at="ts_ms"))
    event = {"series": "17", "time": "2026-01-01T00:00:00Z", "value": 100.01, "observed_at": "2026-03-01T12:00:00.005Z"}
    found = [json.loads(line) for line in tried.stdout.splitlines()]
    assert [one.get("event") or one["skipped"] for one in found] == ["tombstone", event, "delete"]
    assert "1 read, 2 skipped, 0 rejected" in tried.stderr and "is read as UTC" in tried.stderr

    wrong = eci("try", "labels", settings=mapped(settings, time="after.at"), check=False)
    assert wrong.returncode == 1 and '[2]@2  missing_field: "time", mapped to after.at' in wrong.stdout
    assert f"There is no topic {topics.forecasts}" in eci("try", settings=mapped(settings), check=False).stderr
    with admin_client(settings) as admin:
        assert [name for name in admin.list_topics() if name.startswith(settings.app)] == [topics.labels]


@pytest.mark.parametrize("moved", ['series = "{series}-a"', 'value = "kwh"', 'observed_at = "seen?"'])
def test_nothing_is_sent_to_a_topic_whose_mapping_would_misread_it(settings, tmp_path, moved):
    config, file = tmp_path / "eci.toml", tmp_path / "feed.csv"
    config.write_text(f'[input.forecasts]\nkeep = ["model"]\n[input.labels]\n{moved}\n')
    file.write_text("time,forecast,actual\n2026-03-01T12:00Z,1,2\n")
    ensure_topics(settings)
    complaint = f"reads {moved.split()[0]} from other fields"
    refused = eci("feed", file, "--config", config, settings=settings, check=False)
    assert refused.returncode == 2 and complaint in refused.stderr
    with Publisher(brokers=settings.brokers, app=settings.app, config=config) as publisher:
        publisher.forecast("s", "2026-03-01T13:00Z", 3.0)
        with pytest.raises(InputError, match=complaint):
            publisher.label("s", "2026-03-01T13:00Z", 4.0)
    assert [one["value"] for one in read_topic(settings, settings.topics.forecasts)] == [3.0]
    assert not read_topic(settings, settings.topics.labels)
