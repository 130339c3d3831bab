"""Runs each feed in a folder as if live, and says how often each state of health is raised.

It also breaks each feed at random moments, and counts the labels until `broken`. A moment counts if the next six
actuals are at least half their mean size, since a solar meter that reads zero at night is right. Feeds are as for
`benchmarks.quality`.
"""

import argparse
from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path
from typing import Final

import msgspec
import numpy as np
import pandas as pd

from benchmarks.quality import read_feed
from benchmarks.results import table_row
from eci_stream.engine.core import Engine
from eci_stream.engine.events import LABEL, Event, forecast_event, known_at_of, label_event
from eci_stream.engine.health.board import HealthBoard
from eci_stream.engine.health.verdict import GRACE_MS
from eci_stream.engine.policy import Policy
from eci_stream.engine.published import HealthChange, State
from eci_stream.engine.snapshot import dump_series, load_series
from eci_stream.engine.times import DAY_MS

FAULTS: Final[tuple[State, ...]] = ("broken", "silent", "unjoined")
_SERIES: Final = "feed"
_MOMENTS: Final = 40
_MOST_LABELS: Final = 48


class Watched:
    """One partition's engine and health, under a wall clock that the caller moves."""

    def __init__(self, policy: Policy | None = None) -> None:
        self.engine = Engine(policy or Policy())
        self.changelog: dict[bytes, bytes] = {}
        self.board = HealthBoard(self.engine, {}, "health")
        self.changes: list[tuple[int, HealthChange]] = []
        self.now = 0

    def state(self, series: str) -> State | None:
        return next((change.state for _, change in reversed(self.changes) if change.series == series), None)

    def take(self, events: list[Event], now: int, *, caught_up: bool = True) -> None:
        self.now = now
        self.board.note_output(self.engine.apply(events, now))
        if events:
            self.board.note_input(events[-1].known_at, now)
        changes, writes = self.board.review(now, caught_up=caught_up)
        self.changes += [(now, change) for change in changes]
        for key, value in writes:
            if value is None:
                del self.changelog[key]
            else:
                self.changelog[key] = value

    def idle_until(self, now: int) -> None:
        """Only the last moments are lived through. A state that idling raises does not end by idling."""
        for at in (now - GRACE_MS - 1000, now - GRACE_MS // 2, now):
            if at > self.now:
                self.take([], at)

    def live(self, events: Iterable[Event]) -> None:
        """Each event comes at the moment that it names."""
        for at, together in groupby(sorted(events, key=lambda event: (event.known_at, event.kind)), known_at_of):
            self.idle_until(at - 1)
            self.take(list(together), at)

    def restarted(self) -> "Watched":
        other = Watched(self.engine.policy)
        for name in self.engine.series:
            load_series(other.engine, dump_series(self.engine, name))
        other.changelog, other.changes, other.now = dict(self.changelog), list(self.changes), self.now
        other.board = HealthBoard(other.engine, self.changelog, "health")
        return other


def events_in(feed: pd.DataFrame, series: str = _SERIES) -> list[Event]:
    def milliseconds(name: str, otherwise: int) -> list[int]:
        times = feed[name if name in feed else "time"].dt.as_unit("ms").astype("int64")
        return list((times + (0 if name in feed else otherwise)).tolist())

    times, issued, observed = milliseconds("time", 0), milliseconds("issued_at", -1), milliseconds("observed_at", 0)
    events = []
    for time, issued_at, observed_at, value, actual in zip(
        times, issued, observed, feed["forecast"], feed["actual"], strict=True
    ):
        events += [forecast_event(series, time, value, issued_at)] if value == value else []
        events += [label_event(series, time, actual, observed_at)] if actual == actual else []
    return sorted(events, key=lambda event: (event.known_at, event.kind))


def days_in(watched: Watched, state: State) -> int:
    """The days on which its only series was in this state at some moment."""
    ends = [at for at, _ in watched.changes[1:]] + [watched.now]
    spells = [(at, end) for (at, change), end in zip(watched.changes, ends, strict=True) if change.state == state]
    return len({day for at, end in spells for day in range(at // DAY_MS, end // DAY_MS + 1)})


def labels_until_broken(watched: Watched, events: list[Event], damage: Callable[[float], float]) -> float:
    trial, labels = watched.restarted(), 0
    for event in events:
        if event.kind == LABEL:
            event, labels = msgspec.structs.replace(event, value=damage(event.value)), labels + 1
        trial.take([event], event.known_at)
        if trial.state(event.series) == "broken":
            return labels
        if labels >= _MOST_LABELS:
            break
    return np.inf


def _in_time(delays: list[list[float]]) -> list[str]:
    return [f"{sum(one[damage] <= 6 for one in delays)} of {len(delays)}" for damage in (0, 1)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.health", description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args(arguments).folder
    print(table_row(["File", "Days", *FAULTS, "Zeros found within 6 labels", "Wrong unit"]))
    print(table_row(["---"] * 7))
    all_delays: list[list[float]] = []
    totals = np.zeros(1 + len(FAULTS), dtype=int)
    for path in sorted(folder.glob("*.csv")):
        if (feed := read_feed(path)) is None:
            continue
        events, watched = events_in(feed), Watched()
        delays, done = [], 0
        for cut in sorted(np.random.default_rng(0).integers(len(events) // 10, len(events) * 9 // 10, _MOMENTS)):
            watched.live(events[done:cut])
            done, rest = cut, events[cut : cut + 100 * _MOST_LABELS]
            coming = [abs(event.value) for event in rest if event.kind == LABEL][:6]
            if watched.state(_SERIES) == "ok" and min(coming, default=0) >= feed["actual"].abs().mean() / 2:
                damages = (lambda _: 0.0, lambda value: 1000 * value)
                delays.append([labels_until_broken(watched, rest, damage) for damage in damages])
        watched.live(events[done:])
        days = [len({event.known_at // DAY_MS for event in events}), *(days_in(watched, state) for state in FAULTS)]
        totals += days
        all_delays += delays
        print(table_row([path.name, *map(str, days), *_in_time(delays)]), flush=True)
    if not totals[0]:
        parser.error(f"{folder} has no CSV file with the columns time, forecast and actual.")
    shares = ", ".join(f"{state} {days / totals[0]:.2%}" for state, days in zip(FAULTS, totals[1:], strict=True))
    print(f"\nOf {totals[0]:,} series-days: {shares}.")
    print("Found within 6 labels: zeros {}, a wrong unit {}.".format(*_in_time(all_delays)))


if __name__ == "__main__":
    main()
