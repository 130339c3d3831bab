"""An app that is moved, beside an engine that never is."""

import json
import sys
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

from eci_stream.engine.core import Engine
from eci_stream.engine.decode import Decoder
from eci_stream.engine.events import FORECAST, LABEL
from eci_stream.kafka.groups import committed_offsets, held_offsets
from eci_stream.kafka.topics import admin_client, ensure_topics
from eci_stream.local.environment import environment_for
from eci_stream.local.process import Child
from tests.repairs.operating import order, run
from tests.stream.running import forecast, label, query
from tests.support.commands import Worker
from tests.support.topics import read_topic, send

HINDERED = Path(__file__).with_name("hindered.py")
# Between 2 and 3 partitions, these go every way that a series can.
NAMES = tuple("abcdefghw")
AHEAD = 2  # hours, so that forecasts are waiting whenever the app stops


class App:
    def __init__(self, settings, folder, input_partitions=None):
        if input_partitions:
            shape = {"num_partitions": input_partitions, "replication_factor": 1}
            with admin_client(settings) as admin:
                admin.create_topics(dict.fromkeys((settings.topics.forecasts, settings.topics.labels), shape))
        ensure_topics(settings)
        self.settings = settings.model_copy(update={"partitions": None})
        self.topics = settings.topics
        self.folder = folder
        self.hour = 0
        self.intervals, self.outcomes = [], []
        self._engine = Engine(settings.policy())
        self._decoders = {kind: Decoder(kind, self._engine.policy.limits) for kind in (FORECAST, LABEL)}

    def publish(self, hours, **options):
        """The next hours of every series."""
        events = []
        for hour in range(self.hour, self.hour + hours):
            for place, name in enumerate(NAMES):
                known = label(hour, name, value=100.0 + (hour * 37 + place * 5) % (11 + place))
                events += [(LABEL, known)] * (hour >= AHEAD)
                events.append((FORECAST, forecast(hour + AHEAD, name, issued_at=known["observed_at"])))
        self.hour += hours
        self.send(events, **options)

    def send(self, events, **options):
        for kind, topic in ((LABEL, self.topics.labels), (FORECAST, self.topics.forecasts)):
            if bodies := [body for of, body in events if of == kind]:
                send(self.settings, topic, bodies, **options)
        self.expect([self._decoders[kind].event(body, 0) for kind, body in events])

    def repair(self, kind, verb, name, *flags):
        self.run("series", verb, name, "--yes", *flags)
        self.expect([order(kind, name)])

    def expect(self, events):
        output = self._engine.apply(events)
        self.intervals += output.intervals
        self.outcomes += output.outcomes

    def run(self, *arguments, exits=0):
        return run(self.settings, *arguments, exits=exits)

    def query(self, sql):
        return query(self.settings, sql)

    def counts(self):
        with admin_client(self.settings) as admin:
            described = admin.describe_topics(list(vars(self.topics).values()))
        return {topic["name"].rpartition(".")[2]: len(topic["partitions"]) for topic in described}

    def ends(self):
        with admin_client(self.settings) as admin:
            return held_offsets(admin, vars(self.topics).values())

    def has_read(self, *roles):
        with admin_client(self.settings) as admin:
            held = held_offsets(admin, [getattr(self.topics, role) for role in roles])
            done = committed_offsets(admin, self.settings.group)
        return all(done.get(partition, 0) >= offsets.stop for partition, offsets in held.items())

    def hindered(self, how, *arguments):
        command, env = [sys.executable, HINDERED, how, *arguments], environment_for(self.settings, self.folder)
        return Child(str(how), list(map(str, command)), self.folder / f"{how}.log", env=env, cwd=self.folder)

    def fall_behind(self):
        """Leaves all that partition 0 passes on unread."""
        worker = self.hindered("behind", "worker", "--only", "stream")
        try:
            worker.wait_until(lambda: self.has_read("labels", "forecasts"), 120)
        finally:
            worker.stop()
        assert not self.has_read("rerouted")

    @contextmanager
    def working(self, *flags):
        """It has caught up when the block begins."""
        with Worker(self.settings, *flags) as worker:
            self.catch_up(worker)
            yield worker

    def catch_up(self, worker):
        worker.wait_until(lambda: self.has_read("labels", "forecasts") and self.has_read("rerouted"), 120)

    def assert_as_if_never_moved(self):
        for topic, expected in ((self.topics.intervals, self.intervals), (self.topics.outcomes, self.outcomes)):
            assert _by_series(read_topic(self.settings, topic)) == _by_series(expected)

    def assert_audited(self, worker, erased=0):
        """All is stored and verified from the journal's very start, and eci.latest holds just what waits."""
        waiting = sorted({one["id"] for one in self.intervals} - {one.get("id") for one in self.outcomes})
        stored = "SELECT sum(outcomes) FROM eci_private.histories"
        worker.wait_until(lambda: self.query(stored) == [(len(self.outcomes),)], 120)
        worker.wait_until(lambda: self.query("SELECT id FROM eci.latest ORDER BY id") == [(w,) for w in waiting], 60)
        worker.wait_until(lambda: self.query("SELECT count(*) FROM eci_private.waiting") == [(len(waiting),)], 60)
        worker.wait_until(lambda: not self.verdict()["pending_rows"], 60)
        verdict = self.verdict()
        assert (verdict["rows"], verdict["trusted_series"]) == (len(self.outcomes) - erased, 0)

    def verdict(self, *flags):
        return json.loads(self.run("verify", "--json", *flags))


def _by_series(events):
    """Sorted, because a topic's partitions are not read in the order written. `labels_seen` tells the order."""
    grouped = defaultdict(list)
    for event in events:
        grouped[event["series"]].append(json.dumps(event, sort_keys=True))
    return {name: sorted(texts) for name, texts in grouped.items()}
