"""A set of instants that stays small for a regular series."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from math import gcd


class TimeSet:
    """Runs of times on a grid: 16 bytes per gap, however many times there are.

    It is exact until it has more gaps than allowed. Then the earliest gaps close, and it holds too much, never too
    little: an event may be taken for a repeat and refused, but no repeat is taken for new.
    """

    __slots__ = ("_edges", "_step")

    def __init__(self, step: int = 0, edges: Iterable[int] = ()) -> None:
        self._step = step  # the grid; 0 until there are two times
        self._edges = array("q", edges)  # first and last time of each run, ascending

    def dump(self) -> tuple[int, list[int]]:
        return self._step, self._edges.tolist()

    def latest_gaps(self) -> tuple[int, int]:
        """The lengths of the last two gaps, the longer first; 0 for one that is not there."""
        edges = self._edges[-6:]
        gaps = sorted([0, 0, *(start - end for end, start in zip(edges[1::2], edges[2::2], strict=False))])
        return gaps[-1], gaps[-2]

    def __contains__(self, time: int) -> bool:
        edges = self._edges
        place = bisect_left(edges, time)
        if place % 2 == 0:
            return place < len(edges) and edges[place] == time
        return (time - edges[0]) % self._step == 0

    def add(self, times: Sequence[int], most_gaps: int) -> None:
        edges = self._edges
        if not edges:
            edges.extend([*times[:1]] * 2)
        last, step = edges[-1], self._step
        for time in times:
            if time == last + step:
                last = time
            elif time != last:
                edges[-1] = last
                self._insert(time, most_gaps)
                last, step = edges[-1], self._step
        edges[-1] = last
        if (excess := len(edges) // 2 - 1 - most_gaps) > 0:
            del edges[1 : 1 + 2 * excess]

    def _insert(self, time: int, most_gaps: int) -> None:
        edges = self._edges
        step = gcd(self._step, time - edges[0])
        if step != self._step:
            self._refine(step, most_gaps)
        if time in self:
            return
        place = bisect_left(edges, time)
        joins_left = place > 0 and edges[place - 1] == time - step
        joins_right = place < len(edges) and edges[place] == time + step
        edges[place - joins_left : place + joins_right] = array("q", [time] * (2 - joins_left - joins_right))

    def _refine(self, step: int, most_gaps: int) -> None:
        """On a finer grid, each run is single times with gaps between them."""
        edges, old, self._step = self._edges, self._step, step
        if old:
            runs = [range(first, last + 1, old) for first, last in zip(edges[::2], edges[1::2], strict=True)]
            if sum(map(len, runs)) <= most_gaps:
                edges[:] = array("q", (time for run in runs for time in run for _ in range(2)))
