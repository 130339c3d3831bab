"""Merging all the partitions of both inputs, each partition's own order kept.

A topic is read as if it had one partition: in the order of its records' timestamps, which is how it was written. By
event time alone, a history that was loaded series by series would have each partition run through another series, whose
other half is not in sight. The topics are then merged by event time. Whatever that chooses must wait while another
partition shows an earlier event of its series, so a topic that was written partition by partition comes out right too.
"""

from collections import defaultdict, deque
from collections.abc import Sequence
from heapq import heappop, heappush
from typing import Final

from eci_stream.engine.events import Event
from eci_stream.stream.origins import Element, Rerouted

_TIME_BITS: Final = 46  # more than the years 1700 to 2199 take


def interleave(
    queues: Sequence[list[Event]], usable: Sequence[int], topics: Sequence[int], most: int
) -> tuple[list[Event], list[int], list[int]]:
    """Returns up to `most` events, how many came from each queue, and the queue of each.

    `topics` numbers each queue's topic. Only its first `usable` events may be taken; the rest show what is to come.
    """
    ranks = [[((2 * e.known_at + e.kind) << _TIME_BITS) + e.time for e in queue] for queue in queues]
    coming: dict[str, dict[int, deque[int]]] = defaultdict(dict)  # series -> queue -> ranks
    for index, queue in enumerate(queues):
        by_series: dict[str, deque[int]] = defaultdict(deque)
        for event, rank in zip(queue, ranks[index], strict=True):
            by_series[event.series].append(rank)
        for name, its_ranks in by_series.items():
            coming[name][index] = its_ranks

    taken = [0] * len(queues)
    heads: dict[int, list[tuple[int, int, int, int]]] = {topic: [] for topic in topics}

    def show_head(index: int) -> None:
        if (place := taken[index]) < len(queues[index]):
            origin = queues[index][place].origin
            sent_at = (origin.record if isinstance(origin, Element | Rerouted) else origin).timestamp
            heappush(heads[topics[index]], (sent_at, ranks[index][place], index, place))

    def waits_for(index: int) -> int | None:
        place = taken[index]
        rank = ranks[index][place]
        for other, next_up in coming[queues[index][place].series].items():
            # Two are looked at, in case the first has a wild timestamp.
            if other != index and next_up and (next_up[0] < rank or (len(next_up) > 1 and next_up[1] < rank)):
                return other
        return None

    for index in range(len(queues)):
        show_head(index)
    merged: list[Event] = []
    sources: list[int] = []
    heaps = list(heads.values())
    for _ in range(most):
        first = None
        for heap in heaps:
            while heap and heap[0][3] != taken[heap[0][2]]:
                heappop(heap)
            if heap and (first is None or heap[0][1] < first[1]):
                first = heap[0]
        if first is None:
            break
        chosen, passed_over = first[2], []
        while (other := waits_for(chosen)) is not None:
            passed_over.append(chosen)
            if other in passed_over:  # they wait for each other, so the latest is out of place and goes
                chosen = max(passed_over[passed_over.index(other) :], key=lambda one: ranks[one][taken[one]])
                break
            chosen = other
        if taken[chosen] >= usable[chosen]:
            break
        event = queues[chosen][taken[chosen]]
        merged.append(event)
        sources.append(chosen)
        coming[event.series][chosen].popleft()
        taken[chosen] += 1
        show_head(chosen)
    return merged, taken, sources
