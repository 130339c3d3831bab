"""What a number of events cost a process."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import median

import psutil

from benchmarks.results import Result, figure
from eci_stream.local.process import Child


@dataclass(frozen=True)
class Run:
    events: int
    cpu_seconds: float
    wall_seconds: float


@dataclass(frozen=True)
class Cost:
    runs: list[Run]

    @property
    def cpu_us(self) -> float:
        return median(run.cpu_seconds / run.events for run in self.runs) * 1e6

    @property
    def per_second(self) -> float:
        return median(run.events / run.wall_seconds for run in self.runs)

    def __str__(self) -> str:
        return f"{figure(self.cpu_us)} µs, {figure(self.per_second)} events/s"


def cpu_seconds(children: Iterable[Child]) -> float:
    """User and system time, of every thread."""
    return sum(sum(psutil.Process(child.pid).cpu_times()[:2]) for child in children)


def versus(measure: str, ratio: float, ours: Cost, name: str, peer: Cost) -> Result:
    samples = {"ours": ours.runs, "peer": peer.runs}
    return Result(measure, ratio, ours=ours, compared_with=f"{name}: {peer}", samples=samples)
