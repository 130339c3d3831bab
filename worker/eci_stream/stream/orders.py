"""An operator's orders, which are repairs and redriven events: their records, and their place among the input.

They come on the rerouted topic, in its format 2. Each names the offsets at which its partition's labels and forecasts
ended when it was given, and is applied once everything before those offsets has been, and nothing after them.
"""

from bisect import bisect_left
from itertools import islice, takewhile
from operator import attrgetter
from typing import Any, Final

import orjson
from msgspec.structs import replace

from eci_stream.engine.events import REPAIRS, Event, plain_fields
from eci_stream.engine.merge import merge
from eci_stream.engine.repairs import note_of, repair_event
from eci_stream.stream.origins import ORDER_VERSION, Fence, position_of

by_time: Final = attrgetter("known_at", "kind")  # a label comes first on a tie


def encode_order(event: Event, after: Fence, source: dict[str, Any] | None = None) -> bytes:
    """`source` is a redriven event's, which the worker decodes again under its own settings."""
    return orjson.dumps({"v": ORDER_VERSION, "event": plain_fields(event), "source": source, "after": after})


def merge_up_to_order(queues: list[list[Event]], usable: list[int], outcomes_end: int) -> tuple[list[Event], list[int]]:
    """As `merge`, when the last queue holds an order: the events ahead of it, or else it and those given with it.

    An empty input queue has been read to its end, so an offset that its topic no longer reaches holds nothing up.
    """
    *inputs, rerouted = queues
    place, first = next((place, event) for place, event in enumerate(rerouted) if event.origin.after)
    ahead = [
        events[: bisect_left(events, (end, 0), key=lambda event: position_of(event.origin))]
        for events, end in zip(inputs, first.origin.after, strict=True)
    ]
    ahead.append(rerouted[:place])
    if any(ahead):
        return merge(ahead, [min(count, len(events)) for count, events in zip(usable, ahead, strict=True)])

    orders = list(takewhile(lambda event: _goes_with(first, event), islice(rerouted, usable[-1])))
    if first.kind in REPAIRS:
        orders = [_applied_at(outcomes_end, event) for event in orders]
    else:
        orders.sort(key=by_time)  # the sender may not have known this worker's time zone
    return orders, [0, 0, len(orders)]


def _goes_with(first: Event, event: Event) -> bool:
    """Each kind of repair gets a batch of its own, so an ERASE follows all the outcomes of its DELETE."""
    alike = event.kind == first.kind or (event.kind not in REPAIRS and first.kind not in REPAIRS)
    return alike and bool(event.origin.after == first.origin.after)


def _applied_at(outcomes_end: int, event: Event) -> Event:
    note = replace(note_of(event), outcomes_end=outcomes_end)
    return repair_event(event.kind, event.series, event.known_at, note, event.origin)
