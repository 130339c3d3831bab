"""The reader's queues, merge and records, with no broker."""

import json
import random
from collections import Counter

import pytest
from aiokafka import TopicPartition
from aiokafka.record.default_records import DefaultRecordBatch

from eci_stream.engine.checks import Refused
from eci_stream.engine.stored import StateError
from eci_stream.kafka.lineage import Lineage
from eci_stream.kafka.records import Bare
from eci_stream.settings import Settings
from eci_stream.stream.batch import Writes
from eci_stream.stream.forwarding import Forwarder, decode_forwarded
from eci_stream.stream.inputs import PartitionInput
from eci_stream.stream.origins import describe_source, is_misplaced
from eci_stream.stream.progress import source_name
from tests.stream.running import HOUR, START, forecast, label
from tests.stream.their_topics import by_row, by_series, history, is_forecast, known_at

COUNTS = {"labels": 5, "forecasts": 3}


def reader_of(records):
    """`records` has the role, partition, timestamp, key and value of each."""
    settings = Settings(batch_events=1000)
    sources = [source_name(role, number, 0) for role, count in COUNTS.items() for number in range(count)]
    starts = {source: ((0, 0), Lineage()) for source in (*sources, "rerouted")}
    reader = PartitionInput(settings, 0, settings.policy().limits, starts, is_gathered=True)
    cursors = {queue.cursor.partition: queue.cursor for queue in reader.queues}
    for role, number, timestamp, key, value in records:
        cursor = cursors[f"eci.{role}", number]
        cursor.records.append(Bare(cursor.offset, timestamp, key, json.dumps(value, ensure_ascii=False).encode()))
        cursor.offset += 1
    for queue in reader.queues:
        queue.cursor.answered = True
        queue.before_fetch()
    return reader


def merged(reader):
    events = []
    while not all(queue.drained for queue in reader.queues):
        batch = reader.decode()
        assert 0 < len(batch.events) <= 1000
        events += batch.events
        for queue, count in zip(reader.queues, batch.taken, strict=True):
            queue.take(count)
            queue.before_fetch()
    return events


def role_of(event):
    return "forecasts" if is_forecast(event) else "labels"


def place(event, key):
    return random.Random(role_of(event) + key(event)).randrange(COUNTS[role_of(event)])


@pytest.mark.parametrize(
    ("series", "hours", "key", "written"),
    [
        (6, 2500, by_series, "series by series"),  # each is longer than a queue
        (60, 200, by_series, "series by series"),
        (4, 2500, by_row, "series by series"),
        (8, 1500, by_series, "partition by partition"),
        (8, 1500, by_row, "partition by partition"),
        (4000, 3, by_series, "topic by topic"),  # no series shows twice in a queue
    ],
)
def test_each_series_comes_out_in_the_order_of_time(series, hours, key, written):
    events = history(series, hours)
    order = {
        "series by series": lambda event: (role_of(event), event["series"]),
        "partition by partition": lambda event: (role_of(event), place(event, key)),
        "topic by topic": role_of,
    }[written]
    records = [
        (role_of(event), place(event, key), START + sent // 50, b"key", event)
        for sent, event in enumerate(sorted(events, key=order))
    ]
    found = sorted(((one.series, one.known_at, one.kind) for one in merged(reader_of(records))), key=lambda one: one[0])
    assert found == sorted((event["series"], known_at(event), is_forecast(event)) for event in events)


@pytest.mark.parametrize("years", [-50, 50])
def test_wild_times_hold_nothing_up_and_let_nothing_run_ahead(years):
    events, records = history(series=2, hours=4000), []
    for sent, event in enumerate(events):
        wild = years * 8760 * HOUR if sent % 1500 == 700 else 0
        event = event | {"issued_at" if is_forecast(event) else "observed_at": known_at(event) + wild}
        records.append(
            (role_of(event), place(event, by_row), START + sent + (sent % 1500 == 9) * years * 10**9, b"", event)
        )
    waiting, most = Counter(), 0
    found = merged(reader_of(records))
    for event in found:
        waiting[event.series] += 1 if event.kind else -1
        most = max(most, abs(waiting[event.series]))
    assert len(found) == len(events) and most < 24 + 24


def test_a_forwarded_event_is_the_same_and_would_get_the_same_rejection():
    values = [
        (b"a", forecast(0, horizon=3, lower=1.5, upper=200)),
        (b"a", [forecast(1, horizon="3"), forecast(2, issued_at=None)]),
        *((b"a", forecast(3 + shift, padding="x" * shift + "é" * 100_000)) for shift in range(4)),
        (b"another", forecast(9)),
    ]
    reader = reader_of([("labels", 4, START, None, label(0, "b")), *(("forecasts", 2, START, *one) for one in values)])
    batch, writes = reader.decode(), Writes(0, START)
    assert Forwarder("rerouted").forward(writes, batch, reader.queue_origins, {"a": 1, "b": 1}) == {"a", "b"}
    outbox = writes.records[TopicPartition("rerouted", 1)]
    records = [record for builder in outbox.batches for record in DefaultRecordBatch(bytes(builder._build()))]
    arrived = [event for record in records for event in decode_forwarded(record)]
    assert len(arrived) == 9 and max(len(record.value) for record in records) < 400_000
    for sent, event in zip(batch.events, arrived, strict=True):
        partition, _ = reader.queue_origins[batch.queue_of(sent)]
        assert describe_source(event.origin, TopicPartition("rerouted", 1)) == describe_source(sent.origin, partition)
        assert is_misplaced(event.origin) == (event.series == "b" or event.time == START + 9 * HOUR)
        assert repr(sent).partition("origin=")[0] == repr(event).partition("origin=")[0]

    value = records[0].value
    with pytest.raises(Refused, match="only the worker writes"):
        decode_forwarded(Bare(0, 0, b"forwarded", value[:-3]))
    with pytest.raises(StateError, match="newer release"):
        decode_forwarded(Bare(0, 0, b"forwarded", value[:1] + b"\x02" + value[2:]))
