"""Starting the peers."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks import topics
from benchmarks.checks import check_counts, check_join
from benchmarks.load import Load
from benchmarks.session import Session
from benchmarks.turns import Contender
from eci_stream.local.jars import class_path
from eci_stream.local.java import find_java
from eci_stream.local.process import Child
from eci_stream.settings import Settings

_PEERS = Path(__file__).with_name("peers")


class Peer(Contender):
    """`joins` is false for a bare loop."""

    def __init__(self, settings: Settings, cleanup: ExitStack, child: Child, *, joins: bool) -> None:
        super().__init__(settings, cleanup)
        self.children.append(child)
        self._joins = joins

    def check(self, load: Load) -> None:
        steps = self._next_step[load]
        self.children.pop().stop()  # a bare loop commits its offsets before its last records are sent
        if self._joins:
            # A turn's two topics open a moment apart, and no running framework waits for the second.
            check_join(self.settings, load, steps, in_order=False)
        else:
            check_counts(self.settings, load.forecasts_in(range(steps)), load.series * steps)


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
def waiting_peer(session: Session, name: str, command: Sequence[str | Path], *, joins: bool = True) -> Iterator[Peer]:
    """On empty topics of its own."""
    with session.app(method="eci") as settings, ExitStack() as cleanup:
        topics.create(settings, "forecasts", "labels")
        child = cleanup.enter_context(running_peer(session, name, command, settings))
        yield Peer(settings, cleanup, child, joins=joins)
