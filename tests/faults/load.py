"""A seeded stream of forecasts and labels that keeps flowing while faults are injected."""

import csv
import json
import random
import threading
import time
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from math import sin

from confluent_kafka import KafkaException, Producer

_START = datetime(2026, 1, 1, tzinfo=UTC)
_STEP = timedelta(minutes=5)
_WARM_UP_STEPS = 60  # sent at once, so that faults meet calibrators that have learned something
_STEPS_PER_INVALID_RECORD = 2
_PATIENCE_SECONDS = 300


def _instant(step):
    return (_START + step * _STEP).strftime("%Y-%m-%dT%H:%M:%SZ")


class History:
    """Makes up the events, and remembers them as a file for `eci replay`.

    Every series is forecast one step ahead, and every third also three steps ahead, so some forecasts always wait.
    The last `rolling` series name no horizon, and forecast each of the next four steps again at every step.
    """

    def __init__(self, series, seed, rolling=0):
        self.names = [f"meter/{number}" for number in range(series)]
        self._fixed = series - rolling
        self._random = random.Random(seed)
        self._step = 0
        self.forecasts = []
        self._actuals = {}
        self._due = defaultdict(dict)

    def next_labels(self):
        """Moves one step on."""
        self._step += 1
        now = _instant(self._step)
        labels = []
        for name, expected in self._due.pop(self._step, {}).items():
            actual = self._actuals[name, now] = expected + self._random.gauss(0, self._random.choice((1, 1, 1, 4)))
            labels.append({"series": name, "time": now, "value": actual, "observed_at": now})
        return labels

    def next_forecasts(self):
        now, forecasts = _instant(self._step), []
        fixed, rolling = self.names[: self._fixed], self.names[self._fixed :]
        issues = [(1, fixed, {"horizon": 1}), (3, fixed[::3], {"horizon": 3})]
        for lead, names, horizon in issues + [(lead, rolling, {}) for lead in (1, 2, 3, 4)]:
            step = self._step + lead
            then = _instant(step)
            for name in names:
                expected = self._due[step][name] = 100 + 20 * sin(step / 46)
                value = expected + self._random.gauss(0, lead)
                forecasts.append({"series": name, "time": then, "value": value, **horizon, "issued_at": now})
                self.forecasts.append((name, then, value, horizon.get("horizon"), now))
        return forecasts

    def last_labels(self):
        """The labels of every forecast that still waits."""
        labels = []
        while self._due:
            labels += self.next_labels()
        return labels

    def write(self, path):
        with path.open("w", newline="", encoding="utf-8") as file:
            rows = csv.writer(file)
            rows.writerow(["series", "time", "forecast", "horizon", "issued_at", "actual", "observed_at"])
            rows.writerows((*row, self._actuals[row[:2]], row[1]) for row in self.forecasts)


class Load:
    """Publishes a `History` from a thread, in rounds: all of a step's labels, then all of its forecasts.

    Kafka keeps no order between topics, so a round is acknowledged before the next is sent. Every fourth series is
    placed by CRC32, so the worker has to pass it on. The worker ignores a valid event that it reads twice, which would
    hide a reread; the invalid records in between would each be rejected twice.
    """

    def __init__(self, settings, series=12, rolling=2, events_per_second=150, seed=1):
        self.history = History(series, seed, rolling)
        self.events_per_second = events_per_second
        self.transactional = False  # when set, each round is a transaction that follows an aborted one
        self.sent = 0
        self.aborted = 0
        self.invalid = []  # (topic, partition, offset)
        self._topics = settings.topics
        self._strays = set(self.history.names[::4])
        self._ends = {}
        self._failure = None
        self._between_steps = threading.Lock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._options = {"bootstrap.servers": settings.brokers, "enable.idempotence": True, "log_level": 0}
        self._options |= {"linger.ms": 2, "reconnect.backoff.max.ms": 500, "message.timeout.ms": 0}
        self._producers = {}
        self._app = settings.app

    def start(self):
        self._thread.start()

    def pause(self):
        """A context in which nothing is sent."""
        return self._between_steps

    def find_partitions(self, topic):
        for producer in self._producers.values():
            producer.list_topics(topic, _PATIENCE_SECONDS)

    def ends(self):
        """The offset after the last acknowledged record of each (topic, partition)."""
        if self._failure:
            raise self._failure
        return dict(self._ends)

    def finish(self):
        """Stops forecasting, and sends the labels that are still due."""
        self.stop()
        assert not self._thread.is_alive(), "Kafka has not acknowledged the load."
        self._publish(self._topics.labels, self.history.last_labels())

    def stop(self, seconds=_PATIENCE_SECONDS):
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join(seconds)

    def send_steps(self, count):
        for _ in range(count):
            with self._between_steps:
                self._publish(self._topics.labels, self.history.next_labels())
                self._publish(self._topics.forecasts, self.history.next_forecasts())

    def _run(self):
        try:
            self.send_steps(_WARM_UP_STEPS)
            while not self._stopping.is_set():
                for _ in range(_STEPS_PER_INVALID_RECORD):
                    started, before = time.monotonic(), self.sent
                    self.send_steps(1)
                    due = started + (self.sent - before) / self.events_per_second
                    self._stopping.wait(max(due - time.monotonic(), 0.001))
                with self._between_steps:
                    name = self.history.names[len(self.invalid) % len(self.history.names)]
                    self.invalid += self._send("murmur2", self._topics.forecasts, [{"series": name}])
        except Exception as error:
            self._failure = error

    def _publish(self, topic, events):
        if self.transactional:
            self._transact(topic, [event | {"value": event["value"] + 1000} for event in events], commit=False)
        strays = [event for event in events if event["series"] in self._strays]
        at_home = [event for event in events if event["series"] not in self._strays]
        self._send("consistent", topic, strays)
        if self.transactional:
            self._transact(topic, at_home, commit=True)
        else:
            self._send("murmur2", topic, at_home)
        self.sent += len(events)

    def _send(self, partitioner, topic, events):
        places = self._deliver(self._producer(partitioner), topic, events)
        self._note(places)
        return places

    def _transact(self, topic, events, commit):
        producer = self._producer("murmur2", transactional=True)
        producer.begin_transaction()
        places = self._deliver(producer, topic, events)
        if commit:
            producer.commit_transaction(_PATIENCE_SECONDS)
            self._note(places)
        else:
            producer.abort_transaction(_PATIENCE_SECONDS)
            self.aborted += len(events)

    def _note(self, places):
        """librdkafka gives no offset for a record whose answer was lost, and that a later one's has acknowledged."""
        known = sorted(place for place in places if place[2] is not None)
        self._ends = self._ends | {(topic, partition): offset + 1 for topic, partition, offset in known}

    def _deliver(self, producer, topic, events):
        reports = []
        for event in events:
            producer.produce(topic, json.dumps(event), event["series"], on_delivery=lambda *r: reports.append(r))
        assert producer.flush(_PATIENCE_SECONDS) == 0, "Kafka has not acknowledged the load."
        for error, _ in reports:
            if error:
                raise KafkaException(error)
        return [(topic, record.partition(), record.offset()) for _, record in reports]

    def _producer(self, partitioner, transactional=False):
        key = (partitioner, transactional)
        if key not in self._producers:
            options = self._options | {"partitioner": partitioner}
            if transactional:
                options |= {"transactional.id": f"{self._app}.load", "transaction.timeout.ms": _PATIENCE_SECONDS * 1000}
            self._producers[key] = Producer(options)
            if transactional:
                self._producers[key].init_transactions(_PATIENCE_SECONDS)
        return self._producers[key]
