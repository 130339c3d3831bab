"""The main job, done by the base's two pods, whether they run as processes or in containers."""

import json

from eci_stream.local.ports import free_port
from tests.deploy.manifests import Pod
from tests.stream.running import forecast, get, label, query, wait_for
from tests.support.topics import send


def local_pod(component, settings, parent, secrets=()):
    """The base's pod, with the test's servers and a port on loopback. `secrets` are more keys of its Secret."""
    pod = Pod("base", component)
    pod.fill_volumes(parent / component, {"database-url": settings.require_database_url()} | dict(secrets))
    pod.environment |= {"ECI_APP": settings.app, "ECI_PARTITIONS": str(settings.partitions)}
    if "ECI_BROKERS" in pod.environment:
        pod.environment["ECI_BROKERS"] = settings.brokers
    pod.listen_on_loopback(free_port())
    return pod


def ask(pod, path):
    return get(pod.port["containerPort"], path)


def pass_probes(pod, process, seconds):
    for probe in pod.probes.values():
        process.wait_until(lambda path=probe["path"]: ask(pod, path)[0] == 200, seconds)


def do_the_main_job(settings, worker, dashboard_pod, hour, write=dict):
    """A forecast for that hour, counted from 0, gets an interval that the dashboard serves, and then an audit row."""
    send(settings, settings.topics.forecasts, [write(forecast(hour))], key="a")
    interval = wait_for(worker, settings, settings.topics.intervals, hour + 1)[hour]
    assert (interval["series"], interval["forecast"]) == ("a", forecast(hour)["value"])
    assert interval["labels_seen"] == hour
    upcoming = "/v1/intervals?series=a&from=2026-01-01T00:00:00Z"
    worker.wait_until(lambda: interval["time"] in ask(dashboard_pod, upcoming)[1], 120)

    send(settings, settings.topics.labels, [label(hour)])
    stored = "select series, forecast, actual from eci.outcomes order by time"
    worker.wait_until(lambda: len(query(settings, stored)) > hour, 120)
    (row,) = query(settings, stored)[hour:]
    assert row == ("a", forecast(hour)["value"], label(hour)["value"])
    print(f"Interval: {json.dumps(interval)}\nAudit row: {row}")
