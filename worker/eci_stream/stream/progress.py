"""How far a partition has been read. It is stored with the state, so the two can never disagree."""

from dataclasses import dataclass
from typing import Final, Self

import orjson

from eci_stream.engine.stored import check_version, damaged
from eci_stream.stream.origins import Position

VERSION: Final = 1
PROGRESS_KEY: Final = b"progress"
SOURCES: Final = ("labels", "forecasts", "rerouted")  # the first two are in the order of the event kinds

_WHAT: Final = "progress record"
_NOTE: Final = "partitions="


@dataclass(frozen=True)
class Progress:
    """A partition's position in each input topic, and how far its journal goes."""

    partitions: int
    positions: dict[str, Position]
    sequence: int  # of the last journal entry
    has_checkpoint: bool

    def encode(self) -> bytes:
        return orjson.dumps({"v": VERSION, **vars(self)})

    @classmethod
    def decode(cls, value: bytes) -> Self:
        try:
            stored = orjson.loads(value)
            check_version(_WHAT, stored.get("v"), VERSION)
            positions = {source: stored["positions"][source] for source in SOURCES}
            return cls(
                int(stored["partitions"]),
                {source: (int(offset), int(place)) for source, (offset, place) in positions.items()},
                int(stored["sequence"]),
                bool(stored["has_checkpoint"]),
            )
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise damaged(_WHAT, error) from error


def offset_note(partitions: int) -> str:
    """Metadata for the group's offsets. It tells the owner of a new, empty partition that the count has changed."""
    return f"{_NOTE}{partitions}"


def partitions_in(note: str | None) -> int | None:
    count = (note or "").removeprefix(_NOTE)
    return int(count) if note != count and count.isdecimal() else None
