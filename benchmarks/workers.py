"""`eci worker` processes, and what a backlog costs them."""

import http.client
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import psutil
import psycopg
from prometheus_client.parser import text_string_to_metric_families

from benchmarks import topics
from benchmarks.checks import WrongOutput, check_join
from benchmarks.load import PARTITIONS, Load
from benchmarks.session import Session, follow
from benchmarks.turns import Contender
from eci_stream.local.environment import ECI, environment_for
from eci_stream.local.ports import HOST, free_port
from eci_stream.settings import Settings
from tests.support.services import new_database

_START_SECONDS = 300
_STORED = "SELECT stream, sum(next_offset)::bigint FROM eci_private.positions GROUP BY 1"


class Workers(Contender):
    """One app's workers. They write the audit if the settings name a database."""

    def __init__(self, session: Session, settings: Settings, cleanup: ExitStack) -> None:
        super().__init__(settings, cleanup)
        self._session = session
        self._cleanup = cleanup
        self._ports: list[int] = []
        self._database = None
        if settings.database_url:
            self._database = cleanup.enter_context(psycopg.connect(settings.require_database_url(), autocommit=True))

    def start(self) -> float:
        """Adds a worker. Returns the seconds until it is ready."""
        port, started = free_port(), time.perf_counter()
        command = [*ECI, "worker", f"--metrics-port={port}", *(() if self._database else ("--only=stream",))]
        environment = environment_for(self.settings, self._session.directory)
        child = self._cleanup.enter_context(self._session.process("eci worker", command, env=environment))
        self.children.append(child)
        self._ports.append(port)
        child.wait_until(lambda: _get(port, "/readyz") is not None, _START_SECONDS)
        seconds = time.perf_counter() - started
        if len(self._ports) > 1:
            child.wait_until(self._share_the_partitions, _START_SECONDS)
        return seconds

    def restart(self) -> float:
        self._ports.pop()
        self.children.pop().stop()
        return self.start()

    def catch_up(self, ends: topics.Offsets) -> None:
        super().catch_up(ends)
        if self._database:
            follow(self.children, unstored(self._database, self.settings, self.progress))

    def check(self, load: Load) -> None:
        steps = self._next_step[load]
        check_join(self.settings, load, steps)
        if self._database:
            (rows,) = self._database.execute("SELECT count(*) FROM eci.outcomes").fetchone()
            if rows != (expected := load.outcomes_after(steps)):
                raise WrongOutput(f"Postgres holds {rows:,} outcomes, not {expected:,}.")

    def resident_bytes(self) -> int:
        return sum(psutil.Process(child.pid).memory_info().rss for child in self.children)

    def gauges(self, name: str) -> list[float | None]:
        """One from each worker. A scrape visits every series, so none is made while the clock runs."""
        pages = (text_string_to_metric_families(_get(port, "/metrics") or "") for port in self._ports)
        return [next((family.samples[0].value for family in page if family.name == name), None) for page in pages]

    def _share_the_partitions(self) -> bool:
        shares = self.gauges("eci_partitions")
        return all(shares) and sum(shares) == PARTITIONS and all(self.gauges("eci_ready"))


def unstored(database: psycopg.Connection, settings: Settings, progress: topics.Progress) -> Callable[[], int]:
    """Counts what is written by now and not yet in the audit, or in `eci.latest` if the writer keeps that."""
    names = settings.topics
    outcomes, journal, intervals = (
        sum(progress.ends(topic).values()) for topic in (names.outcomes, names.journal, names.intervals)
    )

    def count() -> int:
        stored = dict(database.execute(_STORED).fetchall())
        ends = {"outcomes": outcomes, "journal": journal}
        if "intervals" in stored:
            ends |= {"intervals": intervals, "endings": outcomes}
        return sum(max(end - stored.get(stream, 0), 0) for stream, end in ends.items())

    return count


@contextmanager
def prepared_workers(
    session: Session, *, audit: bool, kind: type[Workers] = Workers, **settings: Any
) -> Iterator[Workers]:
    """An app with its input topics, and no worker yet."""
    with ExitStack() as cleanup:
        database_url = cleanup.enter_context(new_database(session.database_url)) if audit else None
        app = cleanup.enter_context(session.app(database_url=database_url, **settings))
        topics.create(app, "forecasts", "labels")
        yield kind(session, app, cleanup)


@contextmanager
def running_workers(session: Session, *, audit: bool, count: int = 1, **settings: Any) -> Iterator[Workers]:
    with prepared_workers(session, audit=audit, **settings) as workers:
        for _ in range(count):
            workers.start()
        yield workers


def _get(port: int, path: str) -> str | None:
    try:
        with closing(http.client.HTTPConnection(HOST, port, timeout=30)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.read().decode() if response.status == http.HTTPStatus.OK else None
    except OSError:
        return None
