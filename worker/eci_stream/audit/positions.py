"""Where the audit stands in each topic partition, and whether Kafka can still go on from there."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sqlalchemy import Connection, text

from eci_stream.errors import EciError
from eci_stream.kafka.lineage import Epoch

STREAMS = ("outcomes", "journal", "rejected")


class Source(NamedTuple):
    stream: str
    partition: int


class Position(NamedTuple):
    topic_id: str
    next_offset: int
    epoch: Epoch | None = None  # of the record before


class Extent(NamedTuple):
    """What Kafka holds of a partition now."""

    topic: str
    topic_id: str
    first: int
    end: int


class Gap(NamedTuple):
    source: Source
    extent: Extent
    next_offset: int
    reason: str
    agreed: int | None = None  # up to where a truncated log holds what was stored, if Kafka can tell

    @property
    def resume_at(self) -> int:
        if self.reason != "truncated":
            return self.extent.first
        return self.extent.end if self.agreed is None else max(self.agreed, self.extent.first)

    def __str__(self) -> str:
        first = self.extent.first
        what = {
            "removed": f"Kafka removed offsets {self.next_offset} to {first - 1} before the audit stored them",
            "recreated": "it is not the topic that the audit has been storing: that one was deleted, or is elsewhere",
            "truncated": f"it was cut back to offset {self.resume_at} after the audit stored it to {self.next_offset}",
        }[self.reason]
        return f"Topic {self.extent.topic}, partition {self.source.partition}: {what}."


class Overtaken(Exception):
    """Another writer has stored these records."""


_CREATE = text("""
    INSERT INTO eci_private.positions VALUES (:app, :stream, :partition, :topic, :topic_id, 0) ON CONFLICT DO NOTHING
""")
_OPEN_HISTORIES = text("""
    INSERT INTO eci_private.histories (app, partition)
    SELECT app, partition FROM eci_private.positions p WHERE app = :app AND stream = 'outcomes' AND NOT EXISTS (
        SELECT FROM eci_private.histories h WHERE (h.app, h.partition) = (p.app, p.partition) AND closed_at IS NULL
    ) ORDER BY partition ON CONFLICT DO NOTHING
""")
_END_HISTORY = """
    UPDATE eci_private.histories SET closed_at = CASE WHEN entries + outcomes > 0 THEN now() END,
        opened_at = CASE WHEN entries + outcomes > 0 THEN opened_at ELSE now() END
    WHERE (app, partition) = (:app, :partition) AND closed_at IS NULL
"""
_MOVE_TO = text("""
    INSERT INTO eci_private.positions VALUES (:app, :stream, :partition, :topic, :topic_id, :offset)
    ON CONFLICT (app, stream, partition) DO UPDATE SET topic = :topic, topic_id = :topic_id, next_offset = :offset,
        epoch = NULL, epoch_since = NULL, level_at = NULL
""")
_READ = "SELECT * FROM eci_private.positions WHERE app = :app"
_ADVANCE = text("""
    UPDATE eci_private.positions p SET next_offset = m.stop, epoch = m.epoch, epoch_since = m.since
    FROM unnest(
        CAST(:streams AS text[]), CAST(:partitions AS integer[]), CAST(:topic_ids AS text[]),
        CAST(:starts AS bigint[]), CAST(:stops AS bigint[]), CAST(:epochs AS integer[]), CAST(:since AS bigint[])
    ) AS m (stream, partition, topic_id, start, stop, epoch, since)
    WHERE (p.app, p.stream, p.partition, p.topic_id, p.next_offset) = (:app, m.stream, m.partition, m.topic_id, m.start)
""")


class Move(NamedTuple):
    topic_id: str
    start: int
    stop: int
    epoch: Epoch | None


def read(connection: Connection, app: str) -> dict[Source, Position]:
    """Of every partition that the audit knows."""
    return {
        Source(row.stream, row.partition): Position(
            row.topic_id, row.next_offset, None if row.epoch is None else Epoch(row.epoch, row.epoch_since)
        )
        for row in connection.execute(text(_READ), {"app": app})
    }


def create(connection: Connection, app: str, extents: Mapping[Source, Extent]) -> None:
    """Start new partitions at offset 0."""
    if rows := [{"app": app, **source._asdict(), **extents[source]._asdict()} for source in sorted(extents)]:
        connection.execute(_CREATE, rows)
        connection.execute(_OPEN_HISTORIES, {"app": app})


def begin_histories(connection: Connection, app: str) -> None:
    """End all of the app's, so that each new one has a higher number than any before."""
    for statement in (
        "SELECT FROM eci_private.histories WHERE app = :app AND closed_at IS NULL ORDER BY partition FOR NO KEY UPDATE",
        "UPDATE eci_private.histories SET closed_at = now() WHERE app = :app AND closed_at IS NULL",
    ):
        connection.execute(text(statement), {"app": app})
    connection.execute(_OPEN_HISTORIES, {"app": app})


def find_gaps(
    stored: Mapping[Source, Position], extents: Mapping[Source, Extent], truncations: Mapping[Source, int]
) -> list[Gap]:
    """Read `stored` first: another writer may be moving it on. `truncations` has each `Gap.agreed` that is known."""
    gaps = []
    for source, extent in sorted(extents.items()):
        topic_id, next_offset, _ = stored.get(source, Position(extent.topic_id, 0))
        if topic_id != extent.topic_id:
            gaps.append(Gap(source, extent, next_offset, "recreated"))
        elif next_offset > extent.end or source in truncations:
            gaps.append(Gap(source, extent, next_offset, "truncated", truncations.get(source)))
        elif next_offset < extent.first:
            gaps.append(Gap(source, extent, next_offset, "removed"))
    return gaps


def refuse(gaps: Collection[Gap]) -> EciError:
    more = f" {len(gaps) - 1} more partitions are affected." if len(gaps) > 1 else ""
    return EciError(
        f"The audit cannot go on without a gap. {next(iter(gaps))}{more} Check that the brokers, the app name and the "
        "database are the right ones. To record the gap in eci.gaps and carry on, run `eci audit --accept-gaps`."
    )


def advance(connection: Connection, app: str, moves: Mapping[Source, Move]) -> None:
    """Move on from exactly the given offsets, or raise. The rows stay locked until the transaction ends."""
    streams, partitions = map(list, zip(*moves, strict=True))
    topic_ids, starts, stops, epochs = map(list, zip(*moves.values(), strict=True))
    values = {"streams": streams, "partitions": partitions, "topic_ids": topic_ids, "starts": starts, "stops": stops}
    values |= {"epochs": [one and one.number for one in epochs], "since": [one and one.since for one in epochs]}
    if connection.execute(_ADVANCE, {"app": app, **values}).rowcount != len(moves):
        raise Overtaken


def move_to(connection: Connection, app: str, source: Source, extent: Extent, offset: int) -> None:
    connection.execute(_MOVE_TO, {"app": app, **source._asdict(), **extent._asdict(), "offset": offset})


def accept(connection: Connection, app: str, gap: Gap) -> None:
    """Record the gap and go on after it."""
    values = {"app": app, **gap.source._asdict(), **gap.extent._asdict()}
    values |= {"reason": gap.reason, "stopped": gap.next_offset, "resume": gap.resume_at}
    statements = [
        """INSERT INTO eci_private.gaps (app, stream, topic, partition, reason, stopped_at_offset, resumed_at_offset)
        VALUES (:app, :stream, :topic, :partition, :reason, :stopped, :resume)""",
        # What waits is taken afresh from the worker, whose state may have been lost with these records.
        "UPDATE eci_private.tallies SET changelog_id = NULL WHERE (app, partition) = (:app, :partition)",
    ]
    if gap.source.stream != "rejected":
        # First, to take its lock in the writer's order. A history that is still empty just begins again.
        statements.insert(0, _END_HISTORY)
    for statement in statements:
        connection.execute(text(statement), values)
    move_to(connection, app, gap.source, gap.extent, gap.resume_at)
    connection.execute(_OPEN_HISTORIES, {"app": app})
