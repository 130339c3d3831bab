import json
from itertools import islice

import pytest
from kafka import KafkaProducer

from eci_stream import EciError, subscribe_intervals
from eci_stream.kafka.topics import ensure_topics
from tests.support.topics import send


@pytest.fixture
def subscribe(settings):
    ensure_topics(settings)
    defaults = {"brokers": settings.brokers, "app": settings.app, "idle_seconds": 60}
    return lambda *args, **options: subscribe_intervals(*args, **defaults | options)


@pytest.fixture
def publish(settings):
    return lambda *names: send(settings, settings.topics.intervals, [{"series": name} for name in names], partition=0)


def take(subscription, count):
    return [event["series"] for event in islice(subscription, count)]


def test_it_starts_at_the_moment_of_the_call_or_from_the_start(subscribe, publish):
    publish("nsw/old")
    with subscribe("nsw/*") as live, subscribe(from_start=True) as everything:
        publish("vic/new", "nsw/new")
        assert take(live, 1) == ["nsw/new"]
        assert take(everything, 3) == ["nsw/old", "vic/new", "nsw/new"]


def test_it_ends_when_idle(subscribe):
    with subscribe(idle_seconds=0.2) as intervals:
        assert list(intervals) == []


@pytest.mark.parametrize("is_grouped", [False, True])
def test_however_short_the_idle_time_it_first_reads_what_is_there(settings, subscribe, publish, is_grouped):
    publish("a", "b")
    with KafkaProducer(bootstrap_servers=settings.brokers, transactional_id=settings.app) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(settings.topics.intervals, b"aborted, at the very end", partition=0).get(60)
        producer.abort_transaction()
    with subscribe(from_start=True, idle_seconds=0, group=f"{settings.app}.g" if is_grouped else None) as intervals:
        assert take(intervals, 3) == ["a", "b"]


def test_aborted_records_are_never_seen(settings, subscribe):
    with (
        subscribe() as intervals,
        KafkaProducer(bootstrap_servers=settings.brokers, transactional_id=settings.app) as p,
    ):
        p.init_transactions()
        for name, end in (("aborted", p.abort_transaction), ("committed", p.commit_transaction)):
            p.begin_transaction()
            p.send(settings.topics.intervals, json.dumps({"series": name}).encode(), partition=0).get(60)
            end()
        assert take(intervals, 1) == ["committed"]


def test_a_group_resumes_with_the_event_it_was_handling(settings, subscribe, publish):
    group = f"{settings.app}.readers"
    publish("old")
    with subscribe(group=group) as first:
        publish("a", "b", "c")
        assert take(first, 2) == ["a", "b"]
    with subscribe(group=group) as second:
        assert take(second, 2) == ["b", "c"]


def test_a_foreign_record_is_located(settings, subscribe):
    send(settings, settings.topics.intervals, [b"oops"], partition=1)
    with subscribe(from_start=True) as intervals, pytest.raises(EciError, match="partition 1 offset 0"):
        next(intervals)
