"""Events as a producer writes them, and a worker's results."""

import csv
import urllib.error
import urllib.request

import psycopg
from kafka import TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from eci_stream.kafka.topics import admin_client
from tests.support.commands import eci
from tests.support.topics import read_topic

START = 1_767_225_600_000
HOUR = 3_600_000


def forecast(hour, series="a", **more):
    time = START + hour * HOUR
    return {"series": series, "time": time, "value": 100.0 + hour % 7, "issued_at": time - HOUR} | more


def label(hour, series="a", **more):
    time = START + hour * HOUR
    return {"series": series, "time": time, "value": 100.0 + hour * 37 % 11, "observed_at": time} | more


def wait_for(worker, settings, topic, count):
    """The topic's events, once there are at least `count`."""
    events = []

    def enough():
        events[:] = read_topic(settings, topic)
        return len(events) >= count

    worker.wait_until(enough, 120)
    return events


def unread(settings):
    """How many input records the group has not committed."""
    topics = (settings.topics.forecasts, settings.topics.labels)
    partitions = [TopicPartition(topic, number) for topic in topics for number in range(settings.partitions)]
    with admin_client(settings) as admin:
        ends = admin.list_partition_offsets(dict.fromkeys(partitions, -1))
        committed = admin.list_group_offsets(settings.group)[settings.group]
    return sum(ends[tp].offset - (committed[tp].offset if tp in committed else 0) for tp in partitions)


def query(settings, sql):
    with psycopg.connect(settings.require_database_url()) as connection:
        try:
            return connection.execute(sql).fetchall()
        except psycopg.errors.UndefinedTable:
            return []


def get(port, path):
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def metrics(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1])
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def replayed(path, out, *options):
    """What `eci replay` gives: the rows to compare with the intervals topic, and how many have an actual."""
    eci("replay", path, "--out", out, *options)
    with out.open(newline="") as file:
        rows = list(csv.DictReader(file))
    names, numbers = ("series", "time", "horizon", "issued_at", "status"), ("forecast", "level", "lower", "upper")
    return [
        (*(row[name] for name in names), *(float(row[name]) if row[name] else None for name in numbers)) for row in rows
    ], sum(bool(row["actual"]) for row in rows)


def as_rows(intervals):
    return [
        (i["series"], i["time"], str(i["horizon"] or ""), i["issued_at"], i["status"], i["forecast"], *band.values())
        for i in intervals
        for band in i["intervals"]
    ]
