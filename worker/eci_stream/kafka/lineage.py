"""Which log an offset belongs to. Kafka gives the same offsets out again once a topic is recreated or truncated."""

import struct
from dataclasses import dataclass, field
from typing import Final, NamedTuple
from uuid import UUID

from aiokafka import TopicPartition

from eci_stream.errors import EciError

_BATCH_START: Final = struct.Struct(">qiib")  # first offset, length of the rest, leader epoch, format
_BEFORE_THE_REST: Final = 12


class Epoch(NamedTuple):
    """The records that one leader wrote."""

    number: int
    since: int  # the first of their offsets that was fetched


@dataclass
class Lineage:
    """A topic's id, and the epochs of what was fetched from one of its partitions. Either may be unknown."""

    topic_id: UUID | None = None
    epochs: list[Epoch] = field(default_factory=list)

    def is_other_topic(self, topic_id: UUID | None) -> bool:
        return None not in (self.topic_id, topic_id) and self.topic_id != topic_id

    def epoch_before(self, offset: int) -> Epoch | None:
        return next((epoch for epoch in reversed(self.epochs) if epoch.since < offset), None)

    def extend(self, batches: bytes, leader_epoch: int) -> None:
        """Note the epochs of fetched record batches. None can be later than the leader's."""
        start, last = 0, self.epochs[-1].number if self.epochs else -1
        while last < leader_epoch and start + _BATCH_START.size <= len(batches):
            offset, length, epoch, magic = _BATCH_START.unpack_from(batches, start)
            start += _BEFORE_THE_REST + length
            if magic >= 2 and epoch > last and start <= len(batches):
                self.epochs.append(Epoch(last := epoch, offset))


class LogChanged(EciError):
    """A partition does not go on from where it was read to."""

    def __init__(self, partition: TopicPartition, message: str) -> None:
        super().__init__(message)
        self.partition = partition


class Recreated(LogChanged):
    def __init__(self, partition: TopicPartition) -> None:
        super().__init__(partition, f"Topic {partition.topic} was deleted and created again")


class Truncated(LogChanged):
    def __init__(self, partition: TopicPartition, offset: int, agreed: int | None) -> None:
        """Before `agreed`, the log holds what was read. None if Kafka cannot tell."""
        where = "" if agreed is None else f" to offset {agreed}"
        super().__init__(partition, f"{_name(partition)} was truncated{where} after it was read up to {offset}")
        self.agreed = agreed


class Expired(LogChanged):
    def __init__(self, partition: TopicPartition, offset: int) -> None:
        super().__init__(partition, f"{_name(partition)} does not hold offset {offset}")


def _name(partition: TopicPartition) -> str:
    return f"Partition {partition.partition} of {partition.topic}"
