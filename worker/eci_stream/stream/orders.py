"""An operator's orders, which are repairs and redriven events: their records, and their place among the input.

They come on the rerouted topic, in its format 2. Each names the offsets at which its partition's labels and forecasts
ended when it was given, and is applied once everything before those offsets has been, and nothing after them.
If the inputs are gathered, it goes to their reader with the ends of all partitions, and is passed on from there.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import islice, takewhile
from operator import attrgetter
from typing import Any, Final

import orjson
from msgspec.structs import replace

from eci_stream.engine.events import REPAIRS, Event, plain_fields
from eci_stream.engine.repairs import note_of, repair_event
from eci_stream.stream.origins import ORDER_VERSION, Fence, Rerouted, position_of

by_time: Final = attrgetter("known_at", "kind")  # a label comes first on a tie
PASSED: Final[Fence] = ((), ())  # the fence of an order that the reader has put in its place


def encode_order(event: Event, after: Fence, source: dict[str, Any] | None = None) -> bytes:
    """`source` is a redriven event's, which the worker decodes again under its own settings."""
    return orjson.dumps({"v": ORDER_VERSION, "event": plain_fields(event), "source": source, "after": after})


def with_fence(order: Rerouted, after: Fence) -> bytes:
    return orjson.dumps(orjson.loads(order.record.value or b"") | {"after": after})


def is_for_one_partition(fence: Fence) -> bool:
    return isinstance(fence[0], int)


def for_all_partitions(fence: Fence, number: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """`number` is the partition that the order came to."""
    labels, forecasts = ((*[0] * number, ends) if isinstance(ends, int) else ends for ends in fence)
    return labels, forecasts


def events_before(queues: Sequence[list[Event]], ends: Sequence[int]) -> list[list[Event]]:
    """Each queue's events before its offset in `ends`.

    An empty input queue has been read to its end, so an offset that its topic no longer reaches holds nothing up.
    """
    return [
        events[: bisect_left(events, (end, 0), key=lambda event: position_of(event.origin))]
        for events, end in zip(queues, ends, strict=True)
    ]


def leading_orders(rerouted: list[Event], usable: int, outcomes_end: int) -> list[Event]:
    """The order at the head of the queue, and those given with it."""
    first = rerouted[0]
    orders = list(takewhile(lambda event: _goes_with(first, event), islice(rerouted, usable)))
    if first.kind in REPAIRS:
        return [_applied_at(outcomes_end, event) for event in orders]
    return sorted(orders, key=by_time)  # the sender may not have known this worker's time zone


def _goes_with(first: Event, event: Event) -> bool:
    """Each kind of repair gets a batch of its own, so an ERASE follows all the outcomes of its DELETE."""
    alike = event.kind == first.kind or (event.kind not in REPAIRS and first.kind not in REPAIRS)
    return alike and bool(event.origin.after == first.origin.after)


def _applied_at(outcomes_end: int, event: Event) -> Event:
    note = replace(note_of(event), outcomes_end=outcomes_end)
    return repair_event(event.kind, event.series, event.known_at, note, event.origin)
