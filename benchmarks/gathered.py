"""What it costs when one partition reads all of the input. The workers stand side by side, and take turns."""

import time
from collections.abc import Iterator

from benchmarks.cost import Cost, Run, cpu_seconds, versus
from benchmarks.load import PARTITIONS, Load
from benchmarks.results import Result
from benchmarks.session import Session, follow
from benchmarks.workers import Workers, prepared_workers
from tests.stream.their_topics import grow, lag

_LOAD = Load()


def cost(session: Session) -> Iterator[Result]:
    """CPU per event with gathered inputs, against inputs with the worker's own partition count."""
    with prepared_workers(session, audit=False) as apart, prepared_workers(session, audit=False) as gathered:
        for workers in (apart, gathered):
            workers.start()
        grow(gathered.settings, gathered.settings.topics.labels, PARTITIONS + 1)
        gathered.restart()
        sizes = [session.size(300_000, 20_000), *[session.size(400_000, 40_000)] * session.turns]
        _, *turns = [(apart.feed(_LOAD, events), _feed_through(gathered, events)) for events in sizes]
        for workers in (apart, gathered):
            workers.check(_LOAD)
    plain, ours = (Cost(list(runs)) for runs in zip(*turns, strict=True))
    yield versus("CPU per event, gathered inputs, stream only", ours, "Read apart", plain)


def _feed_through(workers: Workers, events: int) -> Run:
    """Until the homes too have done what the reader passed on."""
    read = workers.feed(_LOAD, events)
    cpu, wall = cpu_seconds(workers.children), time.perf_counter()
    follow(workers.children, lambda: lag(workers.settings))
    cpu, wall = cpu_seconds(workers.children) - cpu, time.perf_counter() - wall
    return Run(read.events, read.cpu_seconds + cpu, read.wall_seconds + wall)
