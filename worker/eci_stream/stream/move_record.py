"""What the changelog and the group's offsets say of a move to more partitions. Keys, besides `MOVING_KEY`:

moving/plan   in partition 0, while a move is unfinished: what it does, and how far it has got
moved         in each partition: where the last move left its input
"""

from typing import Any, Final, TypeVar

import msgspec

from eci_stream.audit.moves import Move
from eci_stream.engine.stored import check_version, damaged
from eci_stream.stream.origins import Position

VERSION: Final = 1
PLAN_KEY: Final = b"moving/plan"
MOVED_KEY: Final = b"moved"

_WHAT: Final = "record of a move"
_Stored = TypeVar("_Stored", bound=msgspec.Struct)


class Plan(msgspec.Struct):
    """It commits with each piece of the work, so a later run goes on from there."""

    move: Move
    policy: dict[str, Any]
    inputs: str  # a progress record, as the reader of gathered inputs would have it
    rerouted_from: list[Position]  # for each earlier partition, its first unread event
    sequence: int  # of the entries that announce the move: above all before, so every snapshot is older
    grows_inputs: bool
    copied: int = 0  # how many earlier partitions have sent their series to their new homes
    is_announced: bool = False
    entries: int = 0  # how many entries of snapshots the next partition to settle has in its journal
    sequences: list[int] = []  # the last of each partition that has settled
    rerouted_to: list[int] | None = None  # where the unread events end, and their copies may begin
    v: int = VERSION


class Moved(msgspec.Struct):
    carried_until: int  # rerouted records before this offset were read before the move, so they precede all input
    apart_from: tuple[list[int], list[int]] | None  # the offsets from which the labels and forecasts are read apart
    v: int = VERSION


class _Versioned(msgspec.Struct):
    v: int


def decode_stored(value: bytes, kind: type[_Stored]) -> _Stored:
    try:
        check_version(_WHAT, msgspec.json.decode(value, type=_Versioned).v, VERSION)
        return msgspec.json.decode(value, type=kind)
    except ValueError as error:
        raise damaged(_WHAT, error) from error
