"""What keeping `eci.latest` and `eci.health` adds to the audit's CPU time.

Two audit writers, one of them without those views, follow one stream worker at the same time, each into a database of
its own. So both meet the same records and the same noise.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from statistics import median

import psutil
import psycopg

from benchmarks.checks import WrongOutput
from benchmarks.cost import cpu_seconds
from benchmarks.load import Load
from benchmarks.results import Result, figure
from benchmarks.session import Session, follow, plain_environment
from benchmarks.workers import Workers, prepared_workers, unstored
from eci_stream.local.environment import ECI, environment_for
from tests.support.services import new_database

_WITHOUT = (sys.executable, "-m", "benchmarks.peers.audit_alone")
_BACKENDS = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'eci'"
_START_SECONDS = 300


class _Audit:
    def __init__(self, session: Session, stream: Workers, name: str, program: tuple, cleanup: ExitStack) -> None:
        url = cleanup.enter_context(new_database(session.database_url))
        own = {"ECI_DATABASE_URL": url, "ECI_CONSUMER_GROUP": f"{stream.settings.app}.{name}"}
        own["PYTHONPATH"] = plain_environment()["PYTHONPATH"]
        environment = environment_for(stream.settings, session.directory) | own
        self.child = cleanup.enter_context(session.process(name, [*program, "worker", "--only=audit"], env=environment))
        self.database = cleanup.enter_context(psycopg.connect(url, autocommit=True))
        self._stream = stream
        self._backends: dict[int, float] = {}

    def catch_up(self) -> None:
        follow([self.child], unstored(self.database, self._stream.settings, self._stream.progress))

    def cpu(self) -> tuple[float, float]:
        """The seconds so far of the writer, and of its sessions in Postgres if that runs on this machine."""
        for (pid,) in self.database.execute(_BACKENDS):
            with suppress(psutil.Error):
                if (process := psutil.Process(pid)).name().startswith("postgres"):
                    self._backends[pid] = sum(process.cpu_times()[:2])
        return cpu_seconds([self.child]), sum(self._backends.values())


def cost(session: Session) -> Iterator[Result]:
    """The audit's CPU with `eci.latest` and `eci.health`, against the same without."""
    steps = session.size(50, 5)
    # An interval whose outcome is in the same batch is never written. With a whole turn waiting, each one is.
    for title, load in (("a backlog", Load()), ("every interval waiting", Load(ahead=steps))):
        turns = _measure(session, load, 2 * steps * load.series)
        parts = {"audit writer": ["writer"], "audit's Postgres": ["postgres"], "whole worker": ["stream", "writer"]}
        for part, names in parts.items():
            ours, peer = ([sum(turn[side][name] for name in names) for turn in turns] for side in (0, 1))
            if all(peer):
                yield Result(
                    f"CPU per event of the {part}, {title}",
                    median(here / there for here, there in zip(ours, peer, strict=True)),
                    ours=f"{figure(median(ours))} µs",
                    compared_with=f"Without look-up: {figure(median(peer))} µs",
                    samples={"ours": ours, "peer": peer},
                )


def _measure(session: Session, load: Load, events: int) -> list[list[dict[str, float]]]:
    """For each turn, the microseconds per event with look-up and without. The first turn only warms up."""
    with prepared_workers(session, audit=False) as stream, ExitStack() as cleanup:
        stream.start()
        audits = [_Audit(session, stream, *which, cleanup) for which in (("with", ECI), ("without", _WITHOUT))]
        audits[0].child.wait_until(lambda: "eci.latest starts partition 3" in audits[0].child.log, _START_SECONDS)
        audits[1].child.wait_until(lambda: "is storing" in audits[1].child.log, _START_SECONDS)
        turns = []
        for _ in range(session.runs + 1):
            before = [audit.cpu() for audit in audits]
            run = stream.feed(load, events)
            for audit in audits:
                audit.catch_up()
            turns.append([])
            for audit, (writer, postgres) in zip(audits, before, strict=True):
                now = audit.cpu()
                spent = {"stream": run.cpu_seconds, "writer": now[0] - writer, "postgres": now[1] - postgres}
                turns[-1].append({name: seconds / run.events * 1e6 for name, seconds in spent.items()})
        rows = [audit.database.execute("SELECT count(*) FROM eci.latest").fetchone()[0] for audit in audits]
        if rows != [load.series * load.ahead, 0]:
            raise WrongOutput(f"eci.latest holds {rows[0]:,} rows with look-up, and {rows[1]:,} without.")
    return turns[1:]
