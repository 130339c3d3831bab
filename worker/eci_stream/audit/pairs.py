"""Finds the intervals whose outcomes were read with them. In a backlog that is most, and neither need be parsed.

It compares bytes, as `engine/published.py` orders the fields. A pair that it misses only takes the longer way.
"""

from typing import Final

import numpy as np

from eci_stream.kafka.spans import TIMESTAMP, VALUE, VALUE_SIZE, WIDTH, Spans
from eci_stream.machine.byte_ranges import byte_at, common_length, hash_bytes, starts_with
from eci_stream.machine.marks import native
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Bytes, Ints

_INTERVAL_FIELDS: Final = len(b'{"v":1')
_OUTCOME_FIELDS: Final = len(b'{"v":1,"kind":"settled"')
_ID: Final = len(b',"id":""') + 32
_FIELD_START: Final = len(b',"')
_OPEN_ARRAY: Final = ord("[")
_COVERED: Final = b',"covered":true,"missed":null'
_BELOW: Final = b',"covered":false,"missed":"below"'
_ABOVE: Final = b',"covered":false,"missed":"above"'
_EMPTY: Final = -1


def without_pairs(intervals: Spans, outcomes: Spans) -> tuple[Spans, Spans]:
    """The intervals that still wait, and the outcomes of intervals that were read before."""
    if not (intervals and outcomes):
        return intervals, outcomes
    slots = np.full(2 << len(intervals).bit_length(), _EMPTY, np.int64)
    waits, is_alone = np.ones(len(intervals), np.uint8), np.ones(len(outcomes), np.uint8)
    if not find_pairs(intervals.flat, outcomes.flat, slots, waits, is_alone):
        return intervals, outcomes
    return intervals.where(waits.view(np.bool_)), outcomes.where(is_alone.view(np.bool_))


@routine
def find_pairs(intervals: Ints, outcomes: Ints, slots: Ints, waits: Bytes, is_alone: Bytes) -> int:
    """Clears the flags of each pair, and returns how many there are. `slots` is for a hash table of the intervals."""
    for row in range(0, len(intervals), WIDTH):
        if intervals[row + VALUE_SIZE] >= _INTERVAL_FIELDS + _ID:
            slot = _slot_of(intervals[row + VALUE] + _INTERVAL_FIELDS, intervals, slots)
            if slots[slot] != _EMPTY:  # a deleted series has published an id again
                return 0
            slots[slot] = row
    count = 0
    for row in range(0, len(outcomes), WIDTH):
        outcome, size = outcomes[row + VALUE], outcomes[row + VALUE_SIZE]
        twin = slots[_slot_of(outcome + _OUTCOME_FIELDS, intervals, slots)] if size >= _OUTCOME_FIELDS + _ID else _EMPTY
        if twin == _EMPTY or not waits[twin // WIDTH]:
            continue
        # A transaction's records share their timestamp, and none both deletes a series and goes on with it.
        is_together, interval = intervals[twin + TIMESTAMP] == outcomes[row + TIMESTAMP], intervals[twin + VALUE]
        if is_together or _is_outcome_of(outcome, outcome + size, interval, interval + intervals[twin + VALUE_SIZE]):
            waits[twin // WIDTH] = is_alone[row // WIDTH] = 0
            count += 1
    return count


@native
def _slot_of(id_: int, intervals: Ints, slots: Ints) -> int:
    """That of the interval with the id at this address, or else the empty one where it belongs."""
    mask = len(slots) - 1
    slot = hash_bytes(0, id_, _ID) & mask
    while slots[slot] != _EMPTY and common_length(id_, intervals[slots[slot] + VALUE] + _INTERVAL_FIELDS, _ID) < _ID:
        slot = slot + 1 & mask
    return slot


@native
def _is_outcome_of(outcome: int, outcome_end: int, interval: int, interval_end: int) -> bool:
    """The id is not enough: the outcome may be of an earlier interval, from before its series was deleted."""
    outcome, interval = outcome + _OUTCOME_FIELDS, interval + _INTERVAL_FIELDS
    same = common_length(outcome, interval, min(outcome_end - outcome, interval_end - interval)) - _FIELD_START
    if not starts_with(interval + same, interval_end - interval - same, b',"labels_seen":'):
        return False
    outcome, interval = _next_array(outcome + same, outcome_end), _next_array(interval + same, interval_end)
    while True:
        same = common_length(outcome, interval, min(outcome_end - outcome, interval_end - interval))
        outcome, interval = outcome + same, interval + same
        left = outcome_end - outcome
        if starts_with(outcome, left, _COVERED):
            outcome += len(_COVERED)
        elif starts_with(outcome, left, _BELOW) or starts_with(outcome, left, _ABOVE):
            outcome += len(_BELOW)
        elif left == 1:  # an outcome does not repeat these
            return starts_with(outcome, left, b"}") and starts_with(interval, interval_end - interval, b',"extra":')
        else:
            return left == 0 and interval == interval_end and same > 0


@native
def _next_array(address: int, end: int) -> int:
    while address < end and byte_at(address) != _OPEN_ARRAY:
        address += 1
    return address
