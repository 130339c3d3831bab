"""Stores one batch of records, with its offsets and its roll-up, in one transaction."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import msgspec
import numpy as np
import psycopg
from sqlalchemy import Connection, Engine, text
from sqlalchemy.exc import DBAPIError

from eci_stream.audit import copying, layout, positions, rows, totals
from eci_stream.audit.database import cause, driver, release_locks_if_frozen, use_indexes
from eci_stream.audit.positions import Move, Source
from eci_stream.audit.quantile_rows import QuantileRows
from eci_stream.audit.records import (
    UNREADABLE,
    Rejection,
    Revision,
    parse_outcome,
    parse_rejection,
    refuse_newer_format,
    set_aside,
)
from eci_stream.audit.repair_rows import RepairRows
from eci_stream.audit.segments import Tables, segment_to_write
from eci_stream.audit.tracks import Tracks, series_key
from eci_stream.engine.published import Outcome
from eci_stream.kafka.lineage import Lineage
from eci_stream.kafka.records import Record
from eci_stream.kafka.spans import NO_SPANS, Spans

log = logging.getLogger(__name__)
T = TypeVar("T")

_COPY_JOURNAL = "COPY eci_private.journal (history, number, outcomes_stored, entry) FROM STDIN (FORMAT binary)"
_COPY_REVISIONS = """
    COPY eci_private.revisions (history, number, series_key, time, observed_at, actual, late, app, series) FROM STDIN
"""
_REJECTED_COLUMNS = ", ".join(f'"{name}"' for name in Rejection.__struct_fields__[1:-1])  # all but `v` and `key`
_COPY_REJECTED = f"COPY eci_private.rejected (app, {_REJECTED_COLUMNS}) FROM STDIN"
_LOCK_HISTORIES = text("""
    SELECT partition, history, entries, outcomes FROM eci_private.histories
    WHERE app = :app AND partition = ANY(:partitions) AND closed_at IS NULL ORDER BY partition FOR NO KEY UPDATE
""")
_SAVE_HISTORIES = text("""
    UPDATE eci_private.histories h SET entries = n.entries, outcomes = n.outcomes
    FROM unnest(CAST(:ids AS integer[]), CAST(:entries AS bigint[]), CAST(:outcomes AS bigint[]))
        AS n (history, entries, outcomes)
    WHERE h.history = n.history
""")
_MARK_DUPLICATES = text("""
    UPDATE eci_private.revisions SET duplicate = true WHERE history = :history AND number = ANY(ARRAY(
        SELECT number FROM eci_private.compared_revisions WHERE history = :history AND number > :after AND repeats
    ))
""")
# Postgres takes in one chunk while the next is parsed.
_CHUNK = 4000
BAD_DATA = (psycopg.DataError, psycopg.errors.CheckViolation, psycopg.errors.ProgramLimitExceeded, ValueError)


@dataclass
class Slice:
    """The records of one partition from offset `start` up to `stop`. Offsets may be missing in between."""

    source: Source
    topic: str
    topic_id: str
    start: int
    stop: int
    records: Spans = NO_SPANS
    lineage: Lineage = field(default_factory=Lineage)


@dataclass
class _History:
    id: int
    entries: int
    outcomes: int


class Store:
    """One app's way into the audit tables, with the tracks that it has registered."""

    def __init__(self, database: Engine, app: str) -> None:
        self._database = database
        self._app = app
        self._tracks = Tracks(database, app)

    def write(self, batch: Sequence[Slice]) -> None:
        """Store the batch, or raise `Overtaken`. A record that Postgres refuses is found by halving and set aside."""
        try:
            self._commit(batch)
        except (DBAPIError, *BAD_DATA) as error:
            if not isinstance(cause(error), BAD_DATA):
                raise
            if halves := _halve(batch):
                for half in halves:
                    self.write(half)
            else:
                (only,) = batch
                why = str(cause(error)).partition("\n")[0]
                refused = [set_aside(only.topic, only.source.partition, record, why) for record in only.records]
                self._commit([replace(only, records=NO_SPANS)], refused)

    def _commit(self, batch: Sequence[Slice], refused: Sequence[Rejection] = ()) -> None:
        with self._database.begin() as connection:
            _Transaction(connection, self._app, self._tracks, refused).run(batch)


class _Transaction:
    def __init__(self, connection: Connection, app: str, tracks: Tracks, refused: Sequence[Rejection]) -> None:
        self._connection = connection
        self._cursor = driver(connection).cursor()
        self._app = app
        self._tracks = tracks
        self._histories: dict[int, _History] = {}
        self._revisions: list[tuple[int, int, Revision]] = []
        self._quantiles = QuantileRows()
        self._unreadable = list(refused)

    def run(self, batch: Sequence[Slice]) -> None:
        use_indexes(self._connection)
        release_locks_if_frozen(self._connection, copies=True)
        self._lock({part.source.partition for part in batch})
        moves = {p.source: Move(p.topic_id, p.start, p.stop, p.lineage.epoch_before(p.stop)) for p in batch}
        positions.advance(self._connection, self._app, moves)
        outcomes, journal, rejected = (
            [part for part in batch if part.records and part.source.stream == stream] for stream in positions.STREAMS
        )
        if outcomes:
            self._store_outcomes(outcomes)
        if journal:
            self._store_journal(journal)
        if outcomes or journal:
            self._save_counts()
        self._store_rejected(rejected)

    def _lock(self, partitions: set[int]) -> None:
        locked = self._connection.execute(_LOCK_HISTORIES, {"app": self._app, "partitions": list(partitions)})
        self._histories = {row.partition: _History(row.history, row.entries, row.outcomes) for row in locked}
        if len(self._histories) != len(partitions):
            raise positions.Overtaken

    def _save_counts(self) -> None:
        histories = self._histories.values()
        counts = {
            "ids": [history.id for history in histories],
            "entries": [history.entries for history in histories],
            "outcomes": [history.outcomes for history in histories],
        }
        self._connection.execute(_SAVE_HISTORIES, counts)

    def _store_outcomes(self, parts: Sequence[Slice]) -> None:
        before = {history.id: history.outcomes for history in self._histories.values()}
        segment = segment_to_write(self._connection, self._app)
        tables = Tables.of(segment)  # Postgres routes no rows between tables that inherit
        with self._cursor.copy(rows.COPY_OUTCOMES.format(table=tables.outcomes).encode()) as copy:
            copy.write(copying.HEADER)
            for part in parts:
                for start in range(0, len(part.records), _CHUNK):
                    copy.write(self._encode(part, part.records[start : start + _CHUNK]))
            copy.write(copying.TRAILER)
        totals.add_new_rows(self._connection, segment, before)
        self._quantiles.store(self._cursor, tables.quantiles)
        if self._revisions:
            self._store_revisions(before)

    def _encode(self, part: Slice, records: Spans) -> memoryview:
        history, columns = self._histories[part.source.partition], self._tracks.new_columns(len(records))
        layout.read_records(columns, records, are_outcomes=True)
        is_numbered = columns.events.array()["is_read"].copy()
        parsed = dict(self._parse(parse_outcome, part, columns.unread(records)))
        layout.read_parsed(columns, {place: one for place, one in parsed.items() if isinstance(one, Outcome)})
        is_numbered[list(parsed)] = True
        numbers = history.outcomes + is_numbered.cumsum(dtype=np.int64)
        history.outcomes = int(numbers[-1])
        self._revisions += [(history.id, int(numbers[at]), r) for at, r in parsed.items() if isinstance(r, Revision)]
        self._tracks.register(columns.keys, columns.levels.array()["key"])
        self._quantiles.add(history.id, numbers, columns)
        return rows.encode_rows(history.id, numbers, columns)

    def _store_revisions(self, before: Mapping[int, int]) -> None:
        with self._cursor.copy(_COPY_REVISIONS) as copy:
            for history, number, r in self._revisions:
                key, late = series_key(self._app, r.series), r.kind == "late_label"
                copy.write_row((history, number, key, r.time, r.observed_at, r.actual, late, self._app, r.series))
        for history in {history for history, _, r in self._revisions if r.kind == "late_label"}:
            self._connection.execute(_MARK_DUPLICATES, {"history": history, "after": before[history]})

    def _store_journal(self, parts: Sequence[Slice]) -> None:
        repairs = RepairRows(self._app)
        with self._cursor.copy(_COPY_JOURNAL) as copy:
            copy.set_types(["int4", "int8", "int8", "bytea"])
            for part in parts:
                history = self._histories[part.source.partition]
                for record in part.records:
                    if (value := record.value) and (record.key or b"").isdigit():
                        history.entries += 1
                        copy.write_row((history.id, history.entries, history.outcomes, value))
                        repairs.add(history.id, part.source.partition, history.entries, value)
                    else:
                        self._set_aside(part, record, "it is not a journal entry")
        repairs.store(self._cursor)

    def _store_rejected(self, parts: Sequence[Slice]) -> None:
        rejections = [
            r.storable() for part in parts for _, r in self._parse(parse_rejection, part, enumerate(part.records))
        ]
        if self._unreadable:
            log.warning(
                "Setting %d records aside in eci.rejected. %s", len(self._unreadable), self._unreadable[0].message
            )
        if rejections or self._unreadable:
            with self._cursor.copy(_COPY_REJECTED) as copy:
                for rejection in rejections + self._unreadable:
                    copy.write_row((self._app, *msgspec.structs.astuple(rejection)[1:-1]))

    def _parse(
        self, parse: Callable[[Any], T], part: Slice, placed: Iterable[tuple[int, Record]]
    ) -> Iterator[tuple[int, T]]:
        for place, record in placed:
            try:
                yield place, parse(record.value)
            except UNREADABLE as error:
                refuse_newer_format(part.topic, part.source.partition, record)
                self._set_aside(part, record, str(error))

    def _set_aside(self, part: Slice, record: Record, why: str) -> None:
        self._unreadable.append(set_aside(part.topic, part.source.partition, record, why))


def _halve(batch: Sequence[Slice]) -> list[Sequence[Slice]]:
    if len(batch) > 1:
        return [batch[: len(batch) // 2], batch[len(batch) // 2 :]]
    (only,) = batch
    if len(only.records) <= 1:
        return []
    early, late = only.records[: len(only.records) // 2], only.records[len(only.records) // 2 :]
    return [[replace(only, stop=late[0].offset, records=early)], [replace(only, start=late[0].offset, records=late)]]
