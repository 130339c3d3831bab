"""How far a partition has been read. It is stored with the state, so the two can never disagree."""

from dataclasses import dataclass
from typing import Any, Final, Self, TypeAlias
from uuid import UUID

import orjson

from eci_stream.engine.stored import check_version, damaged
from eci_stream.kafka.lineage import Epoch, Lineage
from eci_stream.stream.origins import Position

VERSION: Final = 2
PROGRESS_KEY: Final = b"progress"
SOURCES: Final = ("labels", "forecasts", "rerouted")  # the first two are in the order of the event kinds

Start: TypeAlias = tuple[Position, Lineage]  # where an input queue begins

_WHAT: Final = "progress record"
_NOTE: Final = "partitions="


@dataclass(frozen=True)
class Progress:
    """A partition's position in each input topic, and how far its journal goes."""

    partitions: int
    positions: dict[str, Position]
    sequence: int  # of the last journal entry
    has_checkpoint: bool
    lineages: dict[str, Lineage]  # of the logs that the positions are in. Version 1 had none

    def encode(self) -> bytes:
        lineages = {}
        for source, lineage in self.lineages.items():
            epoch = lineage.epoch_before(self.positions[source][0])
            lineages[source] = {"topic_id": lineage.topic_id, "epoch": epoch and tuple(epoch)}
        return orjson.dumps({"v": VERSION, **vars(self), "lineages": lineages})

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
                {source: _lineage(stored["lineages"][source]) if stored["v"] > 1 else Lineage() for source in SOURCES},
            )
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise damaged(_WHAT, error) from error


def _lineage(stored: dict[str, Any]) -> Lineage:
    topic_id, epoch = stored["topic_id"], stored["epoch"]
    return Lineage(UUID(topic_id) if topic_id else None, [Epoch(*map(int, epoch))] if epoch else [])


def offset_note(partitions: int) -> str:
    """Metadata for the group's offsets. It tells the owner of a new, empty partition that the count has changed."""
    return f"{_NOTE}{partitions}"


def partitions_in(note: str | None) -> int | None:
    count = (note or "").removeprefix(_NOTE)
    return int(count) if note != count and count.isdecimal() else None
