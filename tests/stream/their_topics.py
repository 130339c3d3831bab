"""Input topics as another team would make and fill them, and what `eci replay` makes of the same history."""

import csv
import json
import random
from collections import defaultdict

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

from eci_stream.engine.times import format_time
from eci_stream.kafka.groups import committed_offsets, held_offsets
from eci_stream.kafka.topics import admin_client
from tests.stream.running import HOUR, START, as_rows, replayed
from tests.support.topics import read_topic
from tests.support.waiting import wait_until


def history(series, hours, seed=1):
    """Day-ahead forecasts and their labels, in the order of time. The errors' size drifts."""
    chance, events = random.Random(seed), []
    for hour in range(hours):
        for number in range(series):
            name, time, value = f"meter/{number}", START + hour * HOUR, 100.0 + hour % 24
            actual = round(value + chance.gauss(0, 1 + number % 3 + hour / 200), 3)
            events.append({"series": name, "time": time, "value": value, "issued_at": time - 24 * HOUR})
            events.append({"series": name, "time": time, "value": actual, "observed_at": time})
    return sorted(events, key=lambda event: (known_at(event), is_forecast(event)))


def known_at(event):
    return event.get("issued_at") or event["observed_at"]


def is_forecast(event):
    return "issued_at" in event


def by_series(event):
    return event["series"]


def by_row(event):
    return json.dumps({"meter": event["series"], "at": event["time"]})


def no_key(event):
    return None


def create_inputs(settings, forecasts, labels, **config):
    admin, topics = AdminClient({"bootstrap.servers": settings.brokers}), settings.topics
    new = [NewTopic(topics.forecasts, forecasts, config=config), NewTopic(topics.labels, labels, config=config)]
    for creation in admin.create_topics(new).values():
        creation.result()


def grow(settings, topic, count):
    admin = AdminClient({"bootstrap.servers": settings.brokers})
    admin.create_partitions([NewPartitions(topic, count)])[topic].result()
    wait_until(lambda: len(admin.list_topics(topic).topics[topic].partitions) == count)


def publish(settings, events, forecast_key=by_series, label_key=by_row, *, in_step=False):
    """With librdkafka, whose partitioner is not ours. `in_step` has each topic's events acknowledged in turn."""
    producer, failures = Producer({"bootstrap.servers": settings.brokers, "enable.idempotence": True}), []
    topics, last = settings.topics, None
    for event in events:
        topic, key = (topics.forecasts, forecast_key) if is_forecast(event) else (topics.labels, label_key)
        if (in_step and topic != last) or len(producer) > 50_000:
            producer.flush()
        last = topic
        producer.produce(topic, json.dumps(event), key(event), on_delivery=lambda error, _: failures.append(error))
    assert producer.flush(60) == 0 and not any(failures)


def lag(settings):
    """How many offsets of the inputs, and then of the rerouted topic, the group has not committed."""
    topics, total = settings.topics, 0
    with admin_client(settings) as admin:
        for names in ([topics.forecasts, topics.labels], [topics.rerouted]):
            held, done = held_offsets(admin, names), committed_offsets(admin, settings.group)
            total += sum(offsets.stop - done.get(partition, 0) for partition, offsets in held.items())
    return total


def drain(worker, settings):
    worker.wait_until(lambda: "Ready" in worker.log and lag(settings) == 0, 180)


def assert_equals_replay(settings, events, tmp_path):
    """Every interval, bit for bit and in its series' order, and one settled outcome for each label."""
    actuals = {(event["series"], event["time"]): event["value"] for event in events if not is_forecast(event)}
    with (tmp_path / "history.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["series", "time", "issued_at", "forecast", "actual"])
        for one in filter(is_forecast, events):
            times = (format_time(one["time"]), format_time(one["issued_at"]))
            writer.writerow([one["series"], *times, one["value"], actuals.get((one["series"], one["time"]), "")])
    expected, labelled = replayed(tmp_path / "history.csv", tmp_path / "replayed.csv")
    assert _by_series(as_rows(read_topic(settings, settings.topics.intervals))) == _by_series(expected)
    settled = [one["id"] for one in read_topic(settings, settings.topics.outcomes) if one["kind"] == "settled"]
    assert len(set(settled)) == len(settled) == labelled
    assert read_topic(settings, settings.topics.rejected) == []


def _by_series(rows):
    found = defaultdict(list)
    for row in rows:
        found[row[0]].append(row)
    return found
