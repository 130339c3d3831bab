"""Processes that stand side by side and take turns at a backlog, so that the machine's moods fall on all alike."""

import time
from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import NamedTuple

from benchmarks import topics
from benchmarks.cost import Cost, Run, cpu_seconds
from benchmarks.load import Load, publish
from benchmarks.session import Session, follow
from eci_stream.local.process import Child
from eci_stream.settings import Settings


class Contender(ABC):
    """The running processes of one consumer group."""

    def __init__(self, settings: Settings, cleanup: ExitStack) -> None:
        self.settings = settings
        self.children: list[Child] = []
        self.progress = cleanup.enter_context(topics.Progress(settings))
        self._next_step: dict[Load, int] = {}

    def feed(self, load: Load, events: int) -> Run:
        """Gives the idle processes the next events as one backlog, and waits until they have done with it."""
        first = self._next_step.get(load, 0)
        steps = range(first, first + load.steps_for(events))
        self._next_step[load] = steps.stop
        inputs, homes = self.settings.topics, set(load.homes())
        with topics.held_back(self.settings, homes):
            publish(self.settings, load, steps)
            ends = self.progress.ends(inputs.forecasts, inputs.labels)
            cpu, wall = cpu_seconds(self.children), time.perf_counter()
        self.catch_up({(topic, partition): end for (topic, partition), end in ends.items() if partition in homes})
        return Run(load.events_in(steps), cpu_seconds(self.children) - cpu, time.perf_counter() - wall)

    def catch_up(self, ends: topics.Offsets) -> None:
        def unread() -> int:
            committed = self.progress.committed()
            return sum(max(end - committed[partition], 0) for partition, end in ends.items())

        follow(self.children, unread)

    @abstractmethod
    def check(self, load: Load) -> None:
        """Raises `WrongOutput` unless all that was fed has been published rightly."""


class Entrant(NamedTuple):
    contender: Contender
    load: Load = Load()
    turn: int = 400_000  # events
    warm_up: int = 300_000


def in_turns(session: Session, *entrants: Entrant) -> list[Cost]:
    """Warms each up, gives each a turn in every round, and checks their output. Every other round goes backwards."""
    share = session.size(1, 10)
    for each in entrants:
        each.contender.feed(each.load, max(each.warm_up // share, 4 * each.load.series))
    runs: list[list[Run]] = [[] for _ in entrants]
    for round_ in range(session.turns):
        for each, so_far in list(zip(entrants, runs, strict=True))[:: -1 if round_ % 2 else 1]:
            so_far.append(each.contender.feed(each.load, each.turn // share))
    for each in entrants:
        each.contender.check(each.load)
    return list(map(Cost, runs))
