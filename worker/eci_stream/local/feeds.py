"""What the demo publishes."""

from collections.abc import Iterator, Mapping
from itertools import chain, groupby, islice
from typing import NamedTuple

from eci_stream.engine.events import Event, known_at_of
from eci_stream.local.simulation import HISTORY_STEPS, SERIES, simulated_grid

_LIVE_SHARE_OF_A_FILE = 0.2
_MOST_LIVE_MOMENTS = 1800


class Feed(NamedTuple):
    name: str
    backlog: list[Event]
    live: Iterator[list[Event]]
    """What follows the backlog, one moment of event time after another."""
    stories: Mapping[str, str] = {}
    """What is special about each series."""


def simulated_feed() -> Feed:
    grid = simulated_grid()
    backlog = list(chain.from_iterable(islice(grid, HISTORY_STEPS)))
    return Feed("a simulated grid (not real data)", backlog, grid, {name: one.story for name, one in SERIES.items()})


def file_feed(name: str, events: list[Event], live: bool) -> Feed:
    """For a live demo, the end of the file is held back so that there is something to watch."""
    if not live:
        return Feed(name, events, iter(()))
    moments = [list(moment) for _, moment in groupby(events, known_at_of)]
    cut = len(moments) - min(int(len(moments) * _LIVE_SHARE_OF_A_FILE), _MOST_LIVE_MOMENTS)
    return Feed(name, list(chain.from_iterable(moments[:cut])), iter(moments[cut:]))
