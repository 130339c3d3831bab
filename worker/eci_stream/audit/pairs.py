"""Finds the intervals whose outcomes were read with them. In a backlog that is most, and neither need be parsed.

It compares bytes, as `engine/published.py` orders the fields. A pair that it misses only takes the longer way.
"""

from collections.abc import Sequence
from typing import Final

from eci_stream.kafka.records import Record

_INTERVAL_FIELDS: Final = len(b'{"v":1')
_OUTCOME_FIELDS: Final = len(b'{"v":1,"kind":"settled"')
_ID: Final = len(b',"id":""') + 32
_COVERED: Final = b',"covered":true,"missed":null'
_BELOW: Final = b',"covered":false,"missed":"below"'
_ABOVE: Final = b',"covered":false,"missed":"above"'


def without_pairs(intervals: Sequence[Record], outcomes: Sequence[Record]) -> tuple[list[Record], list[Record]]:
    """The intervals that still wait, and the outcomes of intervals that were read before."""
    id_in_interval, id_in_outcome = (slice(start, start + _ID) for start in (_INTERVAL_FIELDS, _OUTCOME_FIELDS))
    by_id = {(record.value or b"")[id_in_interval]: record for record in intervals}
    if len(by_id) < len(intervals):  # a deleted series has published an id again
        return list(intervals), list(outcomes)
    ended, find = [], by_id.get
    for record in outcomes:
        outcome = record.value or b""
        twin = find(id_ := outcome[id_in_outcome])
        # A transaction's records share their timestamp, and none both deletes a series and goes on with it.
        if twin is not None and (twin.timestamp == record.timestamp or _is_outcome_of(outcome, twin.value or b"")):
            del by_id[id_]
        else:
            ended.append(record)
    return list(by_id.values()), ended


def _is_outcome_of(outcome: bytes, interval: bytes) -> bool:
    """The id is not enough: the outcome may be of an earlier interval, from before its series was deleted."""
    forecast, _, rest = interval.partition(b',"labels_seen":')
    if not (rest and outcome.startswith(forecast[_INTERVAL_FIELDS:], _OUTCOME_FIELDS)):
        return False
    bounds, outcome = rest.partition(b",")[2], outcome.replace(_COVERED, b"")
    if not bounds.endswith(b"]}"):
        bounds = bounds.partition(b',"extra":')[0] + b"}"  # an outcome does not repeat it
    return outcome.endswith(bounds) or outcome.replace(_BELOW, b"").replace(_ABOVE, b"").endswith(bounds)
