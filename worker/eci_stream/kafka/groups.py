"""A consumer group as seen from outside: who is in it, and how far behind it is."""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final, TypeAlias, TypeVar

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import OffsetSpec

from eci_stream.errors import EciError
from eci_stream.kafka.reading import read_stretches
from eci_stream.kafka.records import Record
from eci_stream.kafka.topics import admin_client
from eci_stream.settings import Settings

Offsets: TypeAlias = Mapping[TopicPartition, int]

_BEHIND_SECONDS: Final = 60
_CATCH_UP_SECONDS: Final = 3
_COORDINATOR_SECONDS: Final = 20
_NO_COORDINATOR: Final = (
    errors.CoordinatorNotAvailableError,
    errors.CoordinatorLoadInProgressError,
    errors.NotCoordinatorError,
)

_Answer = TypeVar("_Answer")


@dataclass(frozen=True)
class Member:
    host: str
    partitions: list[int]


@dataclass(frozen=True)
class Group:
    name: str
    members: list[Member]
    lag: int
    """Offsets from its place to the end, in the partitions where a record waits."""
    lag_seconds: float
    """The age of the oldest record that waits, by its timestamp."""
    behind: bool


def ask_about_groups(settings: Settings, ask: Callable[[KafkaAdminClient], _Answer]) -> _Answer:
    """A new broker makes its coordinators only once it is asked for one, and a client never forgets one that moved."""
    deadline = time.monotonic() + _COORDINATOR_SECONDS
    while True:
        with admin_client(settings) as admin:
            try:
                return ask(admin)
            except _NO_COORDINATOR:
                if time.monotonic() > deadline:
                    raise
        time.sleep(0.5)


def held_offsets(admin: KafkaAdminClient, topics: Collection[str]) -> dict[TopicPartition, range]:
    partitions = [
        TopicPartition(topic["name"], partition["partition_index"])
        for topic in admin.describe_topics(list(topics))
        for partition in topic["partitions"]
    ]
    first, end = (
        admin.list_partition_offsets(dict.fromkeys(partitions, which))
        for which in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
    )
    return {partition: range(first[partition].offset, end[partition].offset) for partition in partitions}


def committed_offsets(admin: KafkaAdminClient, group: str) -> Offsets:
    return {partition: at.offset for partition, at in admin.list_group_offsets(group)[group].items() if at.offset >= 0}


def describe_group(admin: KafkaAdminClient, settings: Settings, name: str, topics: Collection[str]) -> Group:
    members = members_of(admin, name)
    done = committed_offsets(admin, name)
    unread = {
        partition: range(max(done.get(partition, 0), held.start), held.stop)
        for partition, held in held_offsets(admin, topics).items()
    }
    # Offsets alone would mislead: a transaction's marker takes one, and no reader need ever commit past it.
    oldest: dict[TopicPartition, Record] = {}

    def note_first(partition: Any, records: Sequence[Record]) -> bool:
        oldest[TopicPartition(*partition)] = records[0]
        return False

    read_stretches(settings, unread, note_first)
    ages = {partition: time.time() - record.timestamp / 1000 for partition, record in oldest.items()}
    late = {
        partition: max(unread[partition].stop - 1, oldest[partition].offset + 1)  # the last offset may be a marker's
        for partition, age in ages.items()
        if abs(age) > _BEHIND_SECONDS
    }
    behind = bool(late) and not (members and _soon_reaches(admin, name, late))
    lag = sum(len(unread[partition]) for partition in oldest)
    return Group(name, members, lag, round(max([0.0, *ages.values()]), 1), behind)


def _soon_reaches(admin: KafkaAdminClient, group: str, ends: Offsets) -> bool:
    """A producer may stamp its records with any time, so one that looks old may have only just come."""
    deadline = time.monotonic() + _CATCH_UP_SECONDS
    while time.monotonic() < deadline:
        time.sleep(0.25)
        done = committed_offsets(admin, group)
        if all(done.get(partition, 0) >= end for partition, end in ends.items()):
            return True
    return False


def members_of(admin: KafkaAdminClient, name: str) -> list[Member]:
    group = admin.describe_groups([name])[name]
    for passing in _NO_COORDINATOR:
        if passing.__name__ in (group["error"] or ""):  # this client gives it as text
            raise passing
    if group["error"] and "GroupIdNotFound" not in group["error"]:
        advice = " Grant the ACLs listed in docs/operations.md." if "Authorization" in group["error"] else ""
        raise EciError(f"Kafka does not describe group {name}: {group['error']}.{advice}")
    members = []
    for member in group["members"]:
        assignment = member["member_assignment"]
        topics = assignment["assigned_partitions"] if isinstance(assignment, dict) else ()
        partitions = sorted({number for topic in topics for number in topic["partitions"]})
        members.append(Member(member["client_host"].lstrip("/"), partitions))
    return sorted(members, key=lambda member: (member.partitions, member.host))
