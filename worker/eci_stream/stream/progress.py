"""How far a partition has been read. It is stored with the state, so the two can never disagree."""

from dataclasses import dataclass
from typing import Any, Final, Self, TypeAlias
from uuid import UUID

import orjson
from aiokafka import TopicPartition

from eci_stream.engine.stored import check_version, damaged
from eci_stream.kafka.lineage import Epoch, Lineage
from eci_stream.settings.model import Topics
from eci_stream.stream.origins import Position

VERSION: Final = 2
PROGRESS_KEY: Final = b"progress"
# A partition's sources are its own number of these topics. Another number of an input is named as in "labels/3".
INPUTS: Final = ("labels", "forecasts")  # in the order of the event kinds
REROUTED: Final = "rerouted"
SOURCES: Final = (*INPUTS, REROUTED)

Start: TypeAlias = tuple[Position, Lineage]  # where an input queue begins

_WHAT: Final = "progress record"
_NOTE: Final = "partitions="
_MOVING: Final = ",moving="


@dataclass(frozen=True)
class Progress:
    """A partition's position in each input topic, and how far its journal goes."""

    partitions: int
    positions: dict[str, Position]
    sequence: int  # of the last journal entry
    has_checkpoint: bool
    lineages: dict[str, Lineage]  # of the logs that the positions are in. Version 1 had none
    is_gathered: bool = False  # see gathering.py

    @classmethod
    def of(
        cls, partitions: int, starts: dict[str, Start], sequence: int, *, has_checkpoint: bool, is_gathered: bool
    ) -> Self:
        positions = {source: position for source, (position, _) in starts.items()}
        lineages = {source: lineage for source, (_, lineage) in starts.items()}
        return cls(partitions, positions, sequence, has_checkpoint, lineages, is_gathered)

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
            is_gathered = bool(stored.get("is_gathered"))
            sources = {*stored["positions"], REROUTED} if is_gathered else SOURCES
            positions = {source: stored["positions"][source] for source in sorted(sources, key=rank_of)}
            return cls(
                int(stored["partitions"]),
                {source: (int(offset), int(place)) for source, (offset, place) in positions.items()},
                int(stored["sequence"]),
                bool(stored["has_checkpoint"]),
                {source: _lineage(stored["lineages"][source]) if stored["v"] > 1 else Lineage() for source in sources},
                is_gathered,
            )
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise damaged(_WHAT, error) from error


def _lineage(stored: dict[str, Any]) -> Lineage:
    topic_id, epoch = stored["topic_id"], stored["epoch"]
    return Lineage(UUID(topic_id) if topic_id else None, [Epoch(*map(int, epoch))] if epoch else [])


def source_name(role: str, partition: int, reader: int) -> str:
    return role if partition == reader else f"{role}/{partition}"


def rank_of(source: str) -> tuple[int, int]:
    """The place of its topic in SOURCES, and its partition if that is not the reader's own."""
    role, _, partition = source.partition("/")
    return SOURCES.index(role), int(partition or -1)


def partition_of(source: str, topics: Topics, reader: int) -> TopicPartition:
    role, partition = rank_of(source)
    return TopicPartition(getattr(topics, SOURCES[role]), reader if partition < 0 else partition)


def offset_note(partitions: int, *, is_gathered: bool) -> str:
    """Metadata for the group's offsets, by which a worker knows how the partitions that it does not own stand.

    It tells the owner of a new, empty partition that the count has changed.
    """
    return f"{_NOTE}{partitions},{'gathered' if is_gathered else 'apart'}"


def moving_note(before: int, after: int) -> str:
    return f"{_NOTE}{before}{_MOVING}{after}"


def moving_to(note: str | None) -> int | None:
    count = (note or "").partition(_MOVING)[2]
    return int(count) if count.isdecimal() else None


def partitions_in(note: str | None) -> int | None:
    count = (note or "").partition(",")[0].removeprefix(_NOTE)
    return int(count) if (note or "").startswith(_NOTE) and count.isdecimal() else None


def says_gathered(note: str | None) -> bool:
    return (note or "").endswith(",gathered")


def is_of_first_release(note: str | None) -> bool:
    return partitions_in(note) is not None and "," not in (note or "")
