"""Workers under load, and the means to wait for them and to judge what they did."""

import os
import signal
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import psycopg
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource
from kafka import KafkaAdminClient, OffsetAndMetadata, TopicPartition
from kafka.admin import OffsetSpec
from kafka.errors import KafkaError
from prometheus_client.parser import text_string_to_metric_families

from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.environment import environment_for
from eci_stream.local.ports import free_port
from eci_stream.local.process import Child
from tests.faults import launcher, verifier
from tests.faults.load import Load
from tests.support.commands import eci
from tests.support.waiting import wait_until

PATIENCE_SECONDS = 150
SESSION_SECONDS = 3


class TrappedWorker(Child):
    """`eci worker` behind the launcher, in a directory of its own."""

    def __init__(self, settings, directory, *args, **variables):
        directory.mkdir(parents=True)
        self._directory = directory
        self.port = free_port()
        # PGAPPNAME shows in pg_stat_activity, which tells whose audit writer holds a transaction.
        environment = environment_for(settings, directory) | {"PGAPPNAME": directory.name, **variables}
        environment["ECI_METRICS_PORT"] = str(self.port)
        command = [sys.executable, "-P", launcher.__file__, "worker", *args]
        super().__init__(directory.name, command, directory / "log", env=environment, cwd=directory)

    @property
    def role(self):
        with suppress(FileNotFoundError):
            return (self._directory / launcher.ROLE).read_text()

    def set_trap(self, point, action):
        self.release()
        launcher.write_whole(self._directory / launcher.TRAP, f"{point} {action}")

    def release(self):
        """Ends a hang."""
        (self._directory / launcher.SPRUNG).unlink(missing_ok=True)

    @property
    def has_sprung(self):
        return (self._directory / launcher.SPRUNG).exists()

    @property
    def is_frozen(self):
        return psutil.Process(self.pid).status() == psutil.STATUS_STOPPED

    def thaw(self):
        os.kill(self.pid, signal.SIGCONT)

    @contextmanager
    def frozen(self):
        os.kill(self.pid, signal.SIGSTOP)
        yield
        self.thaw()

    def get(self, path):
        """The status and text of an endpoint, or (None, "") if it does not answer."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.port}{path}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, name):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return sum(sample.value for family in families for sample in family.samples if sample.name == name)


class Deployment:
    """A worker that exits unasked fails the next wait."""

    def __init__(self, settings, directory, *, partitions=3, **load_options):
        changes = {"partitions": partitions, "session_timeout_seconds": SESSION_SECONDS}
        self.settings = settings.model_copy(update=changes)
        self.topics = self.settings.topics
        self.directory = Path(directory)
        self.admin = AdminClient({"bootstrap.servers": settings.brokers, "log_level": 0})
        self.load = Load(self.settings, **load_options)
        self.workers = []  # those that run the stream
        self.audit_writers = []  # those that run only the audit
        self.started = []
        self._observer = None

    def close(self):
        for worker in self.started:
            worker.kill()
        self.load.stop(5)
        self._close_observer()

    def start(self, workers=1, only_stream=False, settle=True):
        """Starts the load and the workers, and waits until they share the partitions."""
        ensure_topics(self.settings)
        for _ in range(workers):
            self.add_worker(*(["--only", "stream"] if only_stream else []))
        if only_stream:
            self.add_audit_writer()
        self.load.start()
        if settle:
            self.settle()

    def launch(self, *args, **variables):
        """A process that is expected to exit by itself."""
        directory = self.directory / f"worker-{len(self.started) + 1}"
        self.started.append(TrappedWorker(self.settings, directory, *args, **variables))
        return self.started[-1]

    def add_worker(self, *args, **variables):
        self.workers.append(self.launch(*args, **variables))
        return self.workers[-1]

    def add_audit_writer(self, **variables):
        self.audit_writers.append(self.launch("--only", "audit", **variables))
        return self.audit_writers[-1]

    def forget(self, worker):
        (self.workers if worker in self.workers else self.audit_writers).remove(worker)

    def terminate(self, *workers):
        for worker in workers:
            self.forget(worker)
            assert worker.stop(PATIENCE_SECONDS) == 0, worker.failure(f"answered SIGTERM with {worker.exit_code}")

    def wait_for_exit(self, worker):
        if worker in self.workers:
            self.forget(worker)
        self.wait_until(lambda: worker.exit_code is not None)
        return worker.kill()

    def wait_until(self, condition):
        def holds():
            for worker in self.workers + self.audit_writers:
                worker.check()
            return condition()

        holds.__wrapped__ = condition  # a timeout then quotes the condition
        return wait_until(holds, PATIENCE_SECONDS)

    def settle(self):
        """Waits until the group is exactly our workers, and they have done all that was sent up to then."""
        self.wait_until(lambda: self.members() == len(self.workers) and self._shares_are_taken())
        self.catch_up()

    def _shares_are_taken(self):
        if any("the stream is waiting" in worker.get("/readyz")[1] for worker in self.workers):
            return False
        return sum(worker.metric("eci_partitions") for worker in self.workers) == self.settings.partitions

    def catch_up(self):
        """Waits until the input that is acknowledged now has been committed."""
        ends = self.wait_until(self.load.ends)
        self.wait_until(lambda: self._has_committed(ends))

    def _has_committed(self, ends):
        committed = self.committed()
        return all(committed.get(place, 0) >= end for place, end in ends.items())

    def drain(self):
        """With the load at rest, waits until the events that were passed on have been processed too."""
        self.catch_up()
        passed_on = verifier.read(self.settings.brokers, self.topics.rerouted)
        ends = {(record.topic(), record.partition()): record.offset() + 1 for record in passed_on}
        self.wait_until(lambda: self._has_committed(ends))

    def members(self):
        """The size of the group, or None while it rebalances."""
        group = self.settings.group
        found = self._ask(lambda admin: admin.describe_groups([group])[group])
        if found and found["group_state"] in ("Stable", "Empty"):
            return len(found["members"])
        if found and found.get("error"):
            self._close_observer()  # it would go on asking a broker that no longer coordinates the group
        return None

    def committed(self):
        group = self.settings.group
        found = self._ask(lambda admin: admin.list_group_offsets(group)[group]) or {}
        return {tuple(place): stored.offset for place, stored in found.items()}

    def describe_topics(self):
        return self._ask(lambda admin: admin.describe_topics(list(vars(self.topics).values())))

    def _ask(self, question):
        """None if Kafka cannot answer now. Not through librdkafka, which aborts the process if a coordinator moves."""
        try:
            timeouts = {"bootstrap_timeout_ms": 5000, "request_timeout_ms": 5000}
            self._observer = self._observer or KafkaAdminClient(bootstrap_servers=self.settings.brokers, **timeouts)
            return question(self._observer)
        except KafkaError:
            self._close_observer()
            return None

    def _close_observer(self):
        if self._observer:
            self._observer.close()
            self._observer = None

    def set_offsets(self, offsets):
        """What `kafka-consumer-groups --reset-offsets` does."""
        self.wait_until(lambda: self.members() == 0)
        wanted = {TopicPartition(*place): OffsetAndMetadata(offset, "", -1) for place, offset in offsets.items()}
        self.wait_until(lambda: self._ask(lambda admin: admin.alter_group_offsets(self.settings.group, wanted)))
        self.wait_until(lambda: offsets.items() <= self.committed().items())

    def end_offsets(self, topic):
        request = {TopicPartition(topic, number): OffsetSpec.LATEST for number in range(self.settings.partitions)}
        found = self.wait_until(lambda: self._ask(lambda admin: admin.list_partition_offsets(request)))
        return {tuple(place): end.offset for place, end in found.items()}

    def configure(self, topic, configs):
        changes = [ConfigEntry(k, str(v), incremental_operation=AlterConfigOpType.SET) for k, v in configs.items()]
        resource = ConfigResource("topic", topic, incremental_configs=changes)
        self.admin.incremental_alter_configs([resource])[resource].result()

    def count(self, topic, isolation="read_committed"):
        return sum(1 for _ in verifier.read(self.settings.brokers, topic, isolation))

    def sql(self, query):
        with psycopg.connect(self.settings.require_database_url()) as database:
            return database.execute(query).fetchall()

    def stored(self):
        """How many outcomes and rejections Postgres holds."""
        with suppress(psycopg.errors.UndefinedTable):
            return self.sql("SELECT (SELECT count(*) FROM eci.outcomes) + (SELECT count(*) FROM eci.rejected)")[0][0]
        return 0

    def finish(self):
        """Ends the load, lets the workers and the audit get to the end, and stops them."""
        self.load.finish()
        self.drain()
        published = self.count(self.topics.outcomes) + self.count(self.topics.rejected)
        self.wait_until(lambda: self.stored() >= published)
        places = (self.settings.brokers, self.settings.app, self.settings.require_database_url())
        self.wait_until(lambda: verifier.views_are_level(*places))
        self.terminate(*self.workers, *self.audit_writers)

    def problems(self, **options):
        return problems_of(self.settings, self.load.history, self.directory, invalid=self.load.invalid, **options)

    def verify(self):
        self.finish()
        problems = self.problems()
        assert not problems, verifier.describe(problems)


def problems_of(settings, history, directory, **options):
    events, replayed = directory / "events.csv", directory / "replayed.csv"
    history.write(events)
    eci("replay", events, "--out", replayed, settings=settings, timeout=900)
    return verifier.find_problems(settings.brokers, settings.app, settings.require_database_url(), replayed, **options)
