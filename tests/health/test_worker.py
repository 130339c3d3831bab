"""A real worker publishes each state once, across a restart, and a real Prometheus scrapes it and alerts."""

import json
import random
import time
from collections import Counter, defaultdict
from pathlib import Path

import jsonschema

from eci_stream.engine.published import STATES
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.ports import free_port
from eci_stream.local.process import Child
from tests.stream.running import HOUR, get, metrics, query
from tests.support.commands import Worker, eci
from tests.support.topics import read_topic, send

ROOT = Path(__file__).parents[2]
NOW = int(time.time()) // 3600 * HOUR


def feed(name, hours, *, label_name=None, offset=0, change=lambda hour, value: value):
    """Forecasts and labels for these hours from now."""
    noise = random.Random(1)
    times = [(hour, NOW + hour * HOUR) for hour in hours]
    forecasts = [{"series": name, "time": at, "value": 100.0, "issued_at": at - HOUR} for _, at in times]
    values = [change(hour, noise.gauss(100, 2)) for hour, _ in times]
    labels = [
        {"series": label_name or name, "time": at + offset, "value": value, "observed_at": at + offset}
        for (_, at), value in zip(times, values, strict=True)
    ]
    return forecasts, labels


def publish(settings, *feeds):
    send(settings, settings.topics.forecasts, [event for forecasts, _ in feeds for event in forecasts])
    send(settings, settings.topics.labels, [event for _, labels in feeds for event in labels])


def prometheus(folder, port, worker_port):
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(ROOT / "examples" / "alerts.yml")],
        "scrape_configs": [{"job_name": "eci", "static_configs": [{"targets": [f"127.0.0.1:{worker_port}"]}]}],
    }
    (folder / "prometheus.yml").write_text(json.dumps(config))
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    return Child("prometheus", ["prometheus", *flags, f"--web.listen-address=127.0.0.1:{port}"], folder / "log")


def asked(port, expression, label):
    status, body = get(port, f"/api/v1/query?query={expression}")
    found = json.loads(body)["data"]["result"] if status == 200 else []
    return {one["metric"][label]: float(one["value"][1]) for one in found}


def test_every_state_is_published_once_and_all_views_agree(settings, tmp_path):
    ensure_topics(settings)
    lately, port, prometheus_port = range(-120, 0), free_port(), free_port()
    forecasts, labels = feed("revised", lately)
    provisional = [event | {"value": 90.0, "observed_at": event["observed_at"] - 60_000} for event in labels]
    publish(
        settings,
        feed("ok", lately),
        feed("warming", range(-5, 0)),
        feed("broken", range(-120, -3), change=lambda hour, value: 0.0 if hour >= -9 else value),
        feed("silent", range(-300, -168)),
        feed("late", lately, offset=59_000),
        feed("Meter", lately, label_name="meter"),
        feed("rejected", lately, change=lambda *_: "n/a"),
        (forecasts, [event for pair in zip(provisional, labels, strict=True) for event in pair]),
    )
    no_zone = [{"series": "elsewhere", "time": "2026-01-01T00:00:00", "value": 1}] * 3
    send(settings, settings.topics.forecasts, no_zone, partition=1 - home_partition("elsewhere", 2))
    expected = {name: name for name in ("ok", "warming", "broken", "silent", "revised", "rejected")}
    expected |= {"late": "unjoined", "Meter": "unjoined", "meter": "unjoined", "elsewhere": "rejected"}

    def agree():
        counts = dict.fromkeys(STATES, 0) | Counter(expected.values())
        served = {key[1]: value for key, value in metrics(port).items() if key[0] == "eci_series_by_state"}
        return served == counts and dict(query(settings, "select series, state from eci.health")) == expected

    scraper = prometheus(tmp_path, prometheus_port, port)
    try:
        with Worker(settings, "--metrics-port", port) as worker:
            worker.wait_until(agree, 180)
            counts = Counter(expected.values())
            worker.wait_until(lambda: asked(prometheus_port, "eci_series_by_state", "state") == counts, 60)
            alerts = {f"EciSeries{state.title()}" for state in STATES if state not in ("ok", "warming")}
            worker.wait_until(lambda: alerts <= asked(prometheus_port, "ALERTS", "alertname").keys(), 60)
    finally:
        scraper.stop()
    before = read_topic(settings, settings.topics.health)
    details = {change["series"]: change["detail"] for change in before}
    assert "59 seconds after" in details["late"] and '"meter"' in details["Meter"]
    assert "wrong_type" in details["rejected"] and "no_time_zone" in details["elsewhere"]

    publish(settings, feed("broken", range(-3, 1)))
    expected["broken"] = "ok"
    with Worker(settings, "--metrics-port", port) as worker:
        worker.wait_until(agree, 120)
    changes = read_topic(settings, settings.topics.health)
    assert [(one["series"], one["state"]) for one in changes if one not in before] == [("broken", "ok")]

    schema, states = json.loads((ROOT / "schemas" / "health.schema.json").read_text()), defaultdict(lambda: None)
    for change in changes:
        jsonschema.validate(change, schema)
        assert change["previous"] == states[change["series"]] != change["state"]
        states[change["series"]] = change["state"]
    assert len({change["id"] for change in changes}) == len(changes) <= 2 * len(expected) + 1
    eci("verify", settings=settings)
