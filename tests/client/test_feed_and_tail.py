import csv
import json
import time
from math import nan

from eci_stream.client.feed import feed
from eci_stream.engine.events import forecast_event, label_event
from tests.support.commands import Worker, eci
from tests.support.topics import read_records, read_topic, send


def test_a_running_worker_gives_the_intervals_of_replay(settings, tmp_path):
    file = tmp_path / "history.csv"
    rows = [f"{name},{1767225600000 + n * 3600000},{n % 5},{n * ord(name) % 11}" for n in range(150) for name in "abc"]
    file.write_text("\n".join(["series,time,forecast,actual", *rows]))
    replayed = csv.DictReader(eci("replay", file, "--out", "-").stdout.splitlines())
    expected = {(row["series"], row["time"]): (row["lower"], row["upper"]) for row in replayed}

    feed(settings, [])
    with Worker(settings, "--only", "stream") as worker:
        send(settings, settings.topics.forecasts, [{"series": "ready", "time": 0, "value": 1}, b"oops"])
        worker.wait_until(lambda: read_topic(settings, settings.topics.rejected), 180)
        assert "450 forecasts" in eci("feed", file, settings=settings).stdout
        tailed = eci("tail", "--from-start", "--series", "?", "--count", 450, "--json", settings=settings)

    published = {
        (event["series"], event["time"]): tuple(
            "" if bounds[side] is None else repr(bounds[side]) for side in ("lower", "upper")
        )
        for event in map(json.loads, tailed.stdout.splitlines())
        for bounds in event["intervals"]
    }
    assert published == expected
    first = ("--from-start", "--count", 1)
    outcome = eci("tail", "outcomes", "--series", "a", *first, settings=settings).stdout
    assert outcome == "2026-01-01T00:00:00Z  a  forecast 0  actual 0  90% [-inf, inf]  warming\n"
    assert "malformed_json: The record is not JSON" in eci("tail", "rejected", *first, settings=settings).stdout


def test_history_is_dated_in_the_event_and_not_in_the_record(settings):
    started, counts = time.time(), []
    feed(settings, [forecast_event("a", 5000, 1, 0, 2, nan, nan), label_event("a", 5000, 2, 6000)], 10, counts.append)
    (forecast,), (label,) = (read_records(settings, t) for t in (settings.topics.forecasts, settings.topics.labels))
    assert json.loads(forecast.value)["issued_at"] == "1970-01-01T00:00:00Z"
    assert json.loads(label.value)["observed_at"] == "1970-01-01T00:00:06Z"
    assert forecast.timestamp >= int(started * 1000)
    assert label.timestamp >= int(started * 1000) + 600
    assert counts[-1] == 2
