"""Compares the output topics and the database with the CSV of `eci replay`.

It imports nothing of eci-stream, and reads Kafka through librdkafka, which the worker does not use.
"""

import csv
import json
import time
from bisect import bisect_right
from collections import Counter, defaultdict
from typing import NamedTuple

import psycopg
from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

_PATIENCE_SECONDS = 300
_STORED_OUTCOMES = """
    SELECT series, to_char(time AT TIME ZONE 'UTC', %(format)s), coalesce(horizon, ''), level,
        to_char(issued_at AT TIME ZONE 'UTC', %(format)s), forecast, actual, status, lower, upper, covered
    FROM eci.outcomes
"""


class Key(NamedTuple):
    series: str
    time: str
    horizon: str
    level: float
    issued_at: str

    @property
    def track(self):
        return self.series, self.horizon, self.level


class Problem(NamedTuple):
    place: str
    kind: str  # lost, doubled, different or unexpected
    key: tuple
    detail: str = ""


def read(brokers, topic, isolation="read_committed"):
    """Yields every record of a topic, up to its end."""
    options = {"bootstrap.servers": brokers, "group.id": "verifier", "enable.auto.commit": False, "log_level": 0}
    consumer = Consumer(options | {"isolation.level": isolation, "enable.partition.eof": True, "fetch.wait.max.ms": 20})
    try:
        unfinished = set(consumer.list_topics(topic, _PATIENCE_SECONDS).topics[topic].partitions)
        assert unfinished, f"There is no topic {topic}."
        consumer.assign([TopicPartition(topic, number, -2) for number in unfinished])
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while unfinished:
            assert time.monotonic() < deadline, f"Did not reach the end of {topic}."
            for record in consumer.consume(10_000, 0.05):
                if not record.error():
                    yield record
                elif record.error().code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(record.partition())
                elif record.error().fatal():
                    raise KafkaException(record.error())
    finally:
        consumer.close()


def find_problems(brokers, app, database_url, replay_csv, invalid=(), bounds=True):
    """Everything that is not exactly once and, bit for bit, what the replay gave.

    `invalid` holds the (topic, partition, offset) of each record that must be rejected. Without `bounds`, what depends
    on the order of a series' events is left out.
    """
    outcomes = _read_replay(replay_csv)
    intervals = _intervals_of(outcomes)
    rejections = dict.fromkeys(invalid, ())
    compared = slice(None) if bounds else slice(2)

    def events(name):
        return (json.loads(record.value()) for record in read(brokers, f"{app}.{name}"))

    problems = _compare("intervals topic", intervals, _interval_rows(events("intervals")), slice(None if bounds else 1))
    problems += _compare("outcomes topic", outcomes, _outcome_rows(events("outcomes")), compared)
    rejected = (((event["topic"], event["partition"], event["offset"]), ()) for event in events("rejected"))
    problems += _compare("rejected topic", rejections, rejected)
    problems += _breaks_in(events("health"))
    with psycopg.connect(database_url) as database:
        rows = database.execute(_STORED_OUTCOMES, {"format": 'YYYY-MM-DD"T"HH24:MI:SS"Z"'})
        problems += _compare("eci.outcomes", outcomes, ((Key(*row[:5]), row[5:]) for row in rows), compared)
        rows = database.execute('SELECT topic, partition, "offset" FROM eci.rejected')
        problems += _compare("eci.rejected", rejections, ((row, ()) for row in rows))
        rows = database.execute("SELECT series, coalesce(horizon, ''), level, n + warming, misses FROM eci.coverage")
        totals = ((row[:3], row[3:]) for row in rows)
        problems += _compare("eci.coverage", _totals_of(outcomes), totals, slice(None if bounds else 1))
    return problems


def views_are_level(brokers, app, database_url):
    """Once every forecast has its label, `eci.latest` is empty, and `eci.health` has each series' last change."""
    changes = (json.loads(record.value()) for record in read(brokers, f"{app}.health"))
    states = {change["series"]: change["state"] for change in changes}
    with psycopg.connect(database_url) as database:
        stored = database.execute("SELECT series, state FROM eci.health").fetchall()
        return not database.execute("TABLE eci.latest LIMIT 1").fetchall() and sorted(stored) == sorted(states.items())


def describe(problems):
    counts = Counter((problem.place, problem.kind) for problem in problems)
    lines = [f"{place}: {count:,} {kind}" for (place, kind), count in counts.items()]
    return "\n".join([*lines, *map(str, sorted(problems, key=lambda problem: str(problem.key[1]))[:10])])


def _compare(place, expected, found, compared=slice(None)):
    problems, seen = [], set()
    for key, values in found:
        if key in seen:
            problems.append(Problem(place, "doubled", key))
        elif key not in expected:
            problems.append(Problem(place, "unexpected", key, str(values)))
        elif values[compared] != expected[key][compared]:
            problems.append(Problem(place, "different", key, f"{values} should be {expected[key]}"))
        seen.add(key)
    return problems + [Problem(place, "lost", key) for key in expected if key not in seen]


def _breaks_in(changes):
    """Each change of a series' health must start from the state that the one before it gave."""
    problems, states = [], {}
    for change in changes:
        state = states.get(change["series"])
        if change["previous"] != state:
            kind = "doubled" if change["state"] == state else "lost"
            problems.append(Problem("health topic", kind, (change["series"], change["since"]), f"after {state}"))
        states[change["series"]] = change["state"]
    return problems


def _read_replay(path):
    def number(cell):
        return float(cell) if cell else None

    with path.open(newline="", encoding="utf-8") as file:
        outcomes = {
            Key(row["series"], row["time"], row["horizon"], float(row["level"]), row["issued_at"]): (
                *(float(row["forecast"]), float(row["actual"]), row["status"]),
                *(number(row["lower"]), number(row["upper"]), row["covered"] == "true"),
            )
            for row in csv.DictReader(file)
        }
    assert outcomes, "The replay is empty, so there is nothing to verify."
    return outcomes


def _intervals_of(outcomes):
    """Counts `labels_seen` afresh. Each label of the load is observed at its own time."""
    label_times = defaultdict(set)
    for key in outcomes:
        label_times[key.track].add(key.time)
    in_order = {track: sorted(times) for track, times in label_times.items()}
    return {
        key: (forecast, status, lower, upper, bisect_right(in_order[key.track], key.issued_at))
        for key, (forecast, _, status, lower, upper, _) in outcomes.items()
    }


def _totals_of(outcomes):
    counts, misses = Counter(), Counter()
    for key, (_, _, status, _, _, covered) in outcomes.items():
        counts[key.track] += 1
        misses[key.track] += status == "calibrated" and not covered
    return {track: (count, misses[track]) for track, count in counts.items()}


def _interval_rows(events):
    for event in events:
        for band in event["intervals"]:
            head = (event["forecast"], event["status"])
            yield _key(event, band), (*head, band["lower"], band["upper"], event["labels_seen"])


def _outcome_rows(events):
    for event in events:
        if event["kind"] != "settled":
            yield (event["series"], event["time"], event["kind"]), ()
            continue
        for band in event["intervals"]:
            head = (event["forecast"], event["actual"], event["status"])
            yield _key(event, band), (*head, band["lower"], band["upper"], band["covered"])


def _key(event, band):
    return Key(event["series"], event["time"], str(event["horizon"] or ""), band["level"], event["issued_at"])
