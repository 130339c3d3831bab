"""Merging queues of events by event time, each queue's own order kept."""

from bisect import bisect_left, bisect_right
from collections import defaultdict, deque

from eci_stream.engine.events import Event, known_at_of


def merge(queues: list[list[Event]], usable: list[int]) -> tuple[list[Event], list[int]]:
    """Merge up to the first event that is not usable yet. Returns the events, and how many came from each queue.

    The queues are the labels, the forecasts, and events of both kinds. Only the first `usable` events of a queue may
    be taken; the rest show what is to come.
    """
    if sum(map(bool, queues)) <= 1:
        return [event for queue, count in zip(queues, usable, strict=True) for event in queue[:count]], usable
    labels, forecasts, mixed = queues
    label_times, forecast_times = list(map(known_at_of, labels)), list(map(known_at_of, forecasts))
    if mixed or label_times != sorted(label_times) or forecast_times != sorted(forecast_times):
        return _merge_by_series(queues, usable)

    label_count, forecast_count, _ = usable
    if label_count < len(labels):
        forecast_count = min(forecast_count, bisect_left(forecast_times, label_times[label_count]))
    if usable[1] < len(forecasts):
        label_count = min(label_count, bisect_right(label_times, forecast_times[usable[1]]))
    # The sort is stable, so a label comes first on a tie.
    return sorted(labels[:label_count] + forecasts[:forecast_count], key=known_at_of), [label_count, forecast_count, 0]


def _merge_by_series(queues: list[list[Event]], usable: list[int]) -> tuple[list[Event], list[int]]:
    """For queues that are out of order: one history loaded after another, or a wild timestamp.

    Taking the earliest head would let one queue run far ahead of the other. So a head is passed over while another
    queue holds an earlier event of its series, and if every head is, the latest one is out of place and goes.
    """
    ranks = [[2 * event.known_at + event.kind for event in queue] for queue in queues]
    ahead: list[dict[str, deque[int]]] = [defaultdict(deque) for _ in queues]
    for queue, queue_ranks, by_series in zip(queues, ranks, ahead, strict=True):
        for event, rank in zip(queue, queue_ranks, strict=True):
            by_series[event.series].append(rank)

    merged: list[Event] = []
    taken = [0] * len(queues)
    live = [index for index, queue in enumerate(queues) if queue]
    while live:
        heads = sorted([(ranks[index][taken[index]], index) for index in live])
        for rank, chosen in heads:
            series = queues[chosen][taken[chosen]].series
            for other in live:
                # Two are looked at, in case the first is the wild one.
                next_up = ahead[other].get(series) if other != chosen else None
                if next_up and (next_up[0] < rank or (len(next_up) > 1 and next_up[1] < rank)):
                    break
            else:
                break
        if taken[chosen] >= usable[chosen]:
            break
        event = queues[chosen][taken[chosen]]
        merged.append(event)
        ahead[chosen][event.series].popleft()
        taken[chosen] += 1
        if taken[chosen] == len(queues[chosen]):
            live.remove(chosen)
    return merged, taken
