"""Running a peer through a backlog, and what that cost it."""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from benchmarks import topics
from benchmarks.cost import Cost, Run, cpu_seconds
from benchmarks.load import Load, publish
from benchmarks.session import Session, follow
from eci_stream.local.jars import class_path
from eci_stream.local.java import find_java
from eci_stream.local.process import Child
from eci_stream.settings import Settings

_PEERS = Path(__file__).with_name("peers")


class Commit(NamedTuple):
    events: int
    cpu_seconds: float
    wall_seconds: float


def python_peer(module: str, python: Path | str = sys.executable) -> list[str | Path]:
    return [python, "-m", f"benchmarks.peers.{module}"]


def streams_peer() -> list[str | Path]:
    """Java compiles the source as it starts, so this needs a JDK."""
    jars = os.pathsep.join([class_path(), class_path(_PEERS / "streams-jars.txt")])
    options = ["-Xms2g", "-Xmx2g", "-XX:+UseParallelGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
    return [find_java(), *options, "-cp", jars, _PEERS / "StreamsJoin.java"]


@contextmanager
def running_peer(session: Session, name: str, command: Sequence[str | Path], settings: Settings) -> Iterator[Child]:
    """Every peer takes the arguments of `peers.arguments.Arguments`."""
    topics.create(settings, "intervals", "outcomes")
    names = settings.topics
    arguments = [settings.brokers, settings.app, names.forecasts, names.labels, names.intervals, names.outcomes]
    with session.process(name, [*command, *arguments, str(session.size(1000, 100))]) as child:
        yield child


@contextmanager
def app_on_backlog(session: Session, load: Load, steps: int) -> Iterator[Settings]:
    """A new app that reads a loaded pair of topics. The pair stays for the next peer."""

    def loaded() -> Settings:
        settings = session.cleanup.enter_context(session.app())
        topics.create(settings, "forecasts", "labels")
        publish(settings, load, range(steps))
        return settings

    inputs = session.once(("backlog", load, steps), loaded).topics
    with session.app(forecasts_topic=inputs.forecasts, labels_topic=inputs.labels, method="eci") as settings:
        yield settings


def drain(session: Session, name: str, command: Sequence[str | Path], settings: Settings, events: int) -> list[Commit]:
    """Runs the peer to the end of its inputs, and notes each commit."""
    commits = [Commit(0, 0.0, 0.0)]
    with running_peer(session, name, command, settings) as child, topics.Progress(settings) as progress:

        def remaining() -> int:
            done = sum(progress.committed().values())
            if done > commits[-1].events:
                commits.append(Commit(done, cpu_seconds([child]), time.perf_counter()))
            return events - done

        follow([child], remaining)
        child.stop()
    return commits[1:]


def steady_cost(commits: list[Commit], warm_up: int, runs: int) -> Cost:
    """Cuts the stretch after the warm-up into runs, at commits. The last commit is left out: it follows a wait."""
    steady = [commit for commit in commits[:-1] if commit.events >= warm_up]
    runs = min(runs, len(steady) - 1)
    if runs < 1:
        raise RuntimeError("The peer committed too few times after its warm-up to be measured.")
    cuts = [steady[run * (len(steady) - 1) // runs] for run in range(runs + 1)]
    return Cost([Run(*(late - early for early, late in zip(*pair, strict=True))) for pair in pairwise(cuts)])
