"""From publishing a forecast to reading its committed interval, under steady traffic."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from statistics import median, quantiles

import orjson
from confluent_kafka import Consumer, Producer

from benchmarks import topics
from benchmarks.checks import WrongOutput, check_counts
from benchmarks.load import Load
from benchmarks.peer_runs import python_peer, running_peer
from benchmarks.results import Result, figure
from benchmarks.session import Session, follow
from benchmarks.workers import prepared_workers
from eci_stream.settings import Settings

_LOAD = Load()
_EVENTS_PER_SECOND = 1000
_PATIENCE_SECONDS = 60

Stamps = dict[tuple[str, str], float]  # by series and time


def latency(session: Session) -> Iterator[Result]:
    """Forecast to committed interval at 1,000 events/s, against a bare transactional aiokafka loop."""
    steps = session.size(3, 1)
    ours: list[list[float]] = []
    peer: list[list[float]] = []
    with prepared_workers(session, audit=True) as workers, session.app() as bare:
        workers.start()
        topics.create(bare, "forecasts", "labels")
        with running_peer(session, "The bare loop", python_peer("bare_aiokafka"), bare) as child:
            # They take turns, so that both meet the same broker. The first turn warms them up.
            turns = [range(turn * steps, (turn + 1) * steps) for turn in range(session.runs + 1)]
            for turn in turns:
                ours.append(_percentiles_ms(workers.settings, turn))
                peer.append(_percentiles_ms(bare, turn))
            for settings, children in ((workers.settings, workers.children), (bare, [child])):
                events = _LOAD.events_in(range(turns[-1].stop))
                with topics.Progress(settings) as progress:
                    follow(children, lambda events=events: events - sum(progress.committed().values()))
                check_counts(settings, events // 2, events // 2)
    for percentile in (50, 99):
        samples = {"ours": [run[percentile - 1] for run in ours[1:]], "peer": [run[percentile - 1] for run in peer[1:]]}
        here, there = median(samples["ours"]), median(samples["peer"])
        yield Result(
            f"Forecast to committed interval, p{percentile}",
            here / there,
            ours=f"{figure(here)} ms",
            compared_with=f"Bare transactional aiokafka loop: {figure(there)} ms",
            samples=samples,
        )


def _percentiles_ms(settings: Settings, steps: range) -> list[float]:
    topic = settings.topics.intervals
    with topics.Progress(settings) as progress:
        ends = progress.ends(topic)
    with topics.reader(settings, topic, ends) as consumer, ThreadPoolExecutor(1) as pool:
        consumer.poll(0.3)  # connects
        receiving = pool.submit(_receive, consumer, _LOAD.series * len(steps))
        sent = send_steadily(settings, steps)
        received = receiving.result()
    return quantiles((1000 * (received[key] - at) for key, at in sent.items()), n=100)


def send_steadily(settings: Settings, steps: range, linger_ms: int = 0) -> Stamps:
    """Sends on a fixed schedule, whatever comes back: a forecast, a label, and so on."""
    producer = Producer({"bootstrap.servers": settings.brokers, "linger.ms": linger_ms, "socket.nagle.disable": True})
    inputs = (settings.topics.forecasts, settings.topics.labels)
    for topic in inputs:
        producer.list_topics(topic, _PATIENCE_SECONDS)
    pairs = list(zip(_LOAD.forecasts(steps), _LOAD.labels(steps), strict=True))
    sent: Stamps = {}
    due = time.perf_counter()
    for pair in pairs:
        for topic, (key, value, partition, _) in zip(inputs, pair, strict=True):
            due += 1 / _EVENTS_PER_SECOND
            time.sleep(max(due - time.perf_counter(), 0))
            sent.setdefault(_identity(value), time.perf_counter())
            producer.produce(topic, value, key, partition)
    producer.flush(_PATIENCE_SECONDS)
    return sent


def _receive(consumer: Consumer, count: int) -> Stamps:
    received: Stamps = {}
    while len(received) < count:
        message = consumer.poll(_PATIENCE_SECONDS)
        if message is None or message.error():
            raise WrongOutput(f"Only {len(received):,} of {count:,} intervals came.")
        received[_identity(message.value())] = time.perf_counter()
    return received


def _identity(value: bytes) -> tuple[str, str]:
    event = orjson.loads(value)
    return event["series"], event["time"]
