"""Fills an audit database as the worker and the writer would, with the real engine and store but no Kafka."""

import random
from typing import NamedTuple

import orjson
import psycopg
from psycopg.rows import dict_row

from eci_stream.audit import positions
from eci_stream.audit.database import open_database
from eci_stream.audit.migrate import migrate
from eci_stream.audit.positions import STREAMS, Extent, Source
from eci_stream.audit.store import Slice, Store
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.events import forecast_event, label_event
from eci_stream.engine.journal import encode_entries
from eci_stream.engine.policy import Policy
from eci_stream.engine.times import format_time
from eci_stream.kafka.spans import Spans

HOUR = 3_600_000
START = 1_767_225_600_000  # 2026-01-01
POLICY = Policy(default=Calibration(method="eci", levels=(0.8, 0.9)))


class FakeRecord(NamedTuple):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


class Publisher:
    """What one partition's worker publishes: (key, value) pairs by stream."""

    def __init__(self, policy=POLICY, sequence=1):
        self.engine = Engine(policy)
        self.outcomes = []
        self._sequence = sequence
        self._journaled_policy = None

    def publish(self, events, now=0):
        output = self.engine.apply(events, now)
        self.outcomes += output.outcomes
        changed = self.engine.policy if self.engine.policy != self._journaled_policy else None
        entries = encode_entries(self._sequence, now, changed, events, fresh=self._journaled_policy is None)
        journal = [(b"%d" % sequence, entry) for sequence, entry in enumerate(entries, self._sequence)]
        self._sequence += len(entries)
        self._journaled_policy = self.engine.policy
        return {"outcomes": [(None, orjson.dumps(outcome)) for outcome in output.outcomes], "journal": journal}


class Filler:
    """One partition of one app. Use it as a context manager."""

    def __init__(self, url, app="eci", policy=POLICY, partition=0):
        migrate(url)
        self.url, self.app, self.partition = url, app, partition
        self.database = open_database(url)
        self.store = Store(self.database, app)
        self.publisher = Publisher(policy)
        self.offsets = dict.fromkeys(STREAMS, 0)
        with self.database.begin() as connection:
            positions.create(connection, app, {Source(s, partition): Extent(s, "id", 0, 0) for s in STREAMS})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.database.dispose()

    def apply(self, events, batch=500):
        for start in range(0, len(events), batch):
            self.write(**self.publisher.publish(events[start : start + batch]))

    def put(self, stream, values):
        """Stores made-up records: dicts as JSON, bytes and None as they are."""
        self.write(**{stream: [(None, orjson.dumps(v) if isinstance(v, dict) else v) for v in values]})

    def write(self, **streams):
        batch = self.slices(**streams)
        self.store.write(batch)
        self.offsets |= {part.source.stream: part.stop for part in batch}

    def slices(self, **streams):
        batch = []
        for stream, pairs in streams.items():
            start = self.offsets[stream]
            records = Spans.of(FakeRecord(offset, START, *pair) for offset, pair in enumerate(pairs, start))
            batch.append(Slice(Source(stream, self.partition), stream, "id", start, start + len(records), records))
        return batch

    def sql(self, query, *values):
        return sql(self.url, query, *values)


def sql(url, query, *values):
    with psycopg.connect(url, autocommit=True, row_factory=dict_row) as connection:
        cursor = connection.execute(query, values or None)
        return cursor.fetchall() if cursor.description else cursor.rowcount


def hourly_events(names, hours, first=0, seed=1):
    """One-step forecasts of 100 with noisy labels, in event-time order."""
    noise = random.Random(seed)
    events = []
    for hour in range(first, first + hours):
        time = START + hour * HOUR
        events += [forecast_event(name, time, 100.0, time - HOUR + 1) for name in names]
        events += [label_event(name, time, round(noise.gauss(100, 5), 3), time) for name in names]
    return events


def outcome(hour, actual, lower=-1.0, upper=1.0, series="s", level=0.9, issued_hour=None, **changes):
    """A made-up outcome, issued an hour ahead unless told."""
    time = format_time(START + round(hour * HOUR))
    issued_hour = hour - 1 if issued_hour is None else issued_hour
    return {
        "v": 1,
        "kind": "unlabelled" if actual is None else "settled",
        "id": f"{round(hour * 1000):032x}",
        "series": series,
        "time": time,
        "horizon": None,
        "issued_at": format_time(START + round(issued_hour * HOUR)),
        "forecast": 0.0,
        "method": "eci",
        "status": "calibrated",
        "actual": actual,
        "observed_at": None if actual is None else time,
        "issued_after_label": False,
        "superseded": False,
        "intervals": [{"level": level, "lower": lower, "upper": upper}],
        **changes,
    }


def rolling_outcomes(hours, **changes):
    """Four issues for each hour. Every third actual is 2, which only the earliest issue misses."""
    return [
        outcome(hour, 2.0 * (hour % 3 == 0), -bound, bound, issued_hour=hour - lead, superseded=lead > 1, **changes)
        | {"id": f"{hour:016x}{lead:016x}"}
        for hour in range(hours)
        for lead, bound in {12: 1.0, 6: 5.0, 2: 4.0, 1: 3.0}.items()
    ]


def quantiles(values):
    return [{"p": p, "value": value} for p, value in values.items()]


def revision(hour, actual, kind="revision", series="s"):
    time, observed_at = format_time(START + hour * HOUR), format_time(START + (hour + 500) * HOUR)
    return {"v": 1, "kind": kind, "series": series, "time": time, "actual": actual, "observed_at": observed_at}


def rejection(**changes):
    return {
        "v": 1,
        "topic": "eci.labels",
        "partition": 1,
        "offset": 7,
        "index": None,
        "timestamp": format_time(START),
        "reason": "bad_json",
        "message": "The record is not JSON.",
        "original": "{oops",
        "encoding": "utf-8",
        "truncated": False,
        **changes,
    }
