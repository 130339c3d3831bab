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

    @property
    def cpu_us(self) -> float:
        return self.cpu_seconds / self.events * 1e6


@dataclass(frozen=True)
class Cost:
    runs: list[Run]

    @property
    def cpu_us(self) -> float:
        return median(run.cpu_us for run in self.runs)

    @property
    def per_second(self) -> float:
        return median(run.events / run.wall_seconds for run in self.runs)

    def __str__(self) -> str:
        return f"{figure(self.cpu_us)} µs"


def cpu_seconds(children: Iterable[Child]) -> float:
    """User and system time, of every thread."""
    return sum(sum(psutil.Process(child.pid).cpu_times()[:2]) for child in children)


def versus(measure: str, ours: Cost, name: str, peer: Cost, *, as_speed: bool = False) -> Result:
    """CPU per event, ours over the peer's in each turn. `as_speed` gives events per CPU second instead."""
    ratios = [
        (here.cpu_us / there.cpu_us) ** (-1 if as_speed else 1)
        for here, there in zip(ours.runs, peer.runs, strict=True)
    ]
    samples, spread = {"ours": ours.runs, "peer": peer.runs}, (min(ratios), max(ratios))
    return Result(measure, median(ratios), ours=ours, compared_with=f"{name}: {peer}", samples=samples, spread=spread)
