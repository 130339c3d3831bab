"""The demo: a throwaway stack, a real worker process on it, and a feed."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from eci_stream.audit import positions
from eci_stream.audit.database import connected
from eci_stream.audit.extents import read_extents
from eci_stream.client.feed import feed
from eci_stream.client.sender import Sender
from eci_stream.engine.events import FORECAST, LABEL, Event
from eci_stream.files.progress import progress_bar
from eci_stream.kafka.topics import admin_client
from eci_stream.local.environment import ECI, environment_for
from eci_stream.local.ports import HOST, is_listening
from eci_stream.local.prepare import prepare
from eci_stream.local.process import Child
from eci_stream.local.stack import Stack, running_stack
from eci_stream.settings import Settings

_POLL_SECONDS = 0.2
_STALL_SECONDS = 300
_LIVE_MOMENT_SECONDS = 1.0
# The user's own worker may hold the metrics port, and their retention would delete a feed from the past.
_OVERRIDES = {"metrics_port": None, "retention_days": None}


class Demo:
    def __init__(self, stack: Stack, settings: Settings, report: Callable[[str], None]) -> None:
        self.stack = stack
        self.settings = settings
        self._report = report
        self._children: list[Child] = []

    def process_backlog(self, events: list[Event]) -> None:
        """Publishes the events, starts the worker, and returns once Postgres holds every outcome."""
        # No worker runs yet, so each topic can be filled in one go. The worker merges them by event time.
        for kind, noun in ((FORECAST, "forecasts"), (LABEL, "labels")):
            of_kind = [event for event in events if event.kind == kind]
            self._report(f"Publishing {len(of_kind):,} {noun}")
            with progress_bar("Publishing", len(of_kind)) as progress:
                feed(self.settings, of_kind, progress=progress)
        self._report("Running the worker")
        worker = self._start("worker")
        with admin_client(self.settings) as admin:
            self._wait_for(worker, "Calibrating", len(events), lambda: self._events_processed(admin))
            self._report("Waiting for the last outcomes to reach Postgres")
            ends = {source: extent.end for source, extent in read_extents(admin, self.settings).items()}
        self._wait_for(worker, "Auditing", sum(ends.values()), lambda: self._records_audited(ends))

    def serve_dashboard(self, port: int) -> str:
        self._report("Starting the dashboard")
        self._start("dashboard", "--host", HOST, "--port", str(port)).wait_until(
            lambda: is_listening(port), _STALL_SECONDS
        )
        return f"http://{HOST}:{port}/"

    def feed_live(self, moments: Iterable[list[Event]]) -> None:
        with contextlib.closing(Sender(self.settings)) as sender:
            for events in moments:
                self.pause(_LIVE_MOMENT_SECONDS)
                sender.send_all(events)
                sender.flush()

    def pause(self, seconds: float) -> None:
        """Sleeps, then raises if a process has stopped."""
        time.sleep(seconds)
        self.stack.check()
        for child in self._children:
            child.check()

    def close(self) -> None:
        """The data is about to be deleted, so nobody need wait for a clean shutdown."""
        for child in reversed(self._children):
            child.kill()
        self.stack.kafka.kill()

    def _start(self, command: str, *arguments: str) -> Child:
        directory = self.stack.directory
        log_path, environment = directory / f"{command}.log", environment_for(self.settings, directory)
        child = Child(f"The {command}", [*ECI, command, *arguments], log_path, cwd=directory, env=environment)
        self._children.append(child)
        return child

    def _wait_for(self, worker: Child, description: str, total: int, measure: Callable[[], int]) -> None:
        last, moved_at = 0, time.monotonic()
        with progress_bar(description, total) as progress:
            while (done := measure()) < total:
                progress(done)
                if done > last:
                    last, moved_at = done, time.monotonic()
                elif time.monotonic() - moved_at > _STALL_SECONDS:
                    raise worker.failure(f"has made no progress for {_STALL_SECONDS} seconds")
                self.pause(_POLL_SECONDS)

    def _events_processed(self, admin: KafkaAdminClient) -> int:
        """The topics are new and hold one event per offset, so the committed offsets count events."""
        inputs = (self.settings.topics.forecasts, self.settings.topics.labels)
        try:
            committed = admin.list_group_offsets(self.settings.group)[self.settings.group]
        except KafkaError as error:
            if error.retriable:  # A new broker sets up its group coordinator on first use.
                return 0
            raise
        return sum(max(position.offset, 0) for partition, position in committed.items() if partition.topic in inputs)

    def _records_audited(self, ends: dict[positions.Source, int]) -> int:
        with connected(self.stack.database_url) as connection:
            stored = positions.read(connection, self.settings.app)
        return sum(min(offset, ends[source]) for source, (_, offset, _) in stored.items() if source in ends)


@contextlib.contextmanager
def running_demo(wanted: Settings, report: Callable[[str], None]) -> Iterator[Demo]:
    with (
        tempfile.TemporaryDirectory(prefix="eci-demo-") as directory,
        running_stack(Path(directory), report=report) as stack,
    ):
        report("Creating the topics and tables")
        demo = Demo(stack, prepare(stack, wanted.model_copy(update=_OVERRIDES)), report)
        try:
            yield demo
        finally:
            report("Stopping")
            demo.close()
