"""A made-up history in Postgres: one outcome per series every five minutes, interleaved as live traffic is."""

import random
import time
from datetime import timedelta

import orjson
from sqlalchemy import Engine, text

from benchmarks.audit_rows import START_MS, STEP_MS
from eci_stream.audit import expiry, positions, retention, segments, totals
from eci_stream.audit.positions import Extent, Gap, Source
from eci_stream.audit.store import Slice, Store
from eci_stream.engine.events import label_event
from eci_stream.engine.journal import encode_entries
from eci_stream.engine.times import format_time
from eci_stream.kafka.records import Bare
from eci_stream.kafka.spans import Spans

APP = "eci"
_SOURCE = Source("outcomes", 0)
_EXTENT = Extent("outcomes", "", 0, 0)
_ROWS_PER_ENTRY = 100_000  # what one step of retention removes
_KEEP = timedelta(days=1)
_PATIENCE_SECONDS = 600

_MAKE_UP = """
    INSERT INTO {table}
    SELECT :history, tracks[1 + (number - 1) % :series], number, CAST(md5(CAST(number AS text)) AS uuid),
        time, time - :step, time, 0, -0.9, 0.9, 2 * random() - 1, true, false, false, 'eci-auto'
    FROM (SELECT ARRAY(SELECT track FROM eci_private.tracks ORDER BY series) AS tracks OFFSET 0) known,
        generate_series(CAST(:after AS bigint) + 1, :through) number,
        LATERAL (SELECT to_timestamp(:start) + (number - 1) / :series * :step AS time) moment
"""
_NOTE_ENTRY = text("""
    WITH counted AS (UPDATE eci_private.histories SET entries = entries + 1, outcomes = :through RETURNING *)
    INSERT INTO eci_private.journal (history, number, outcomes_stored, entry)
    SELECT history, entries, outcomes, :entry FROM counted
""")
_AGE_AN_ENTRY = text("""
    UPDATE eci_private.journal SET stored_at = now() - 2 * :keep
    WHERE number = (SELECT min(number) FROM eci_private.journal) AND outcomes_stored <= :through
""")
_AGE_SEGMENTS = text("UPDATE eci_private.segments SET closed_at = closed_at - 2 * :keep")


class MadeUpHistory:
    """It follows a gap, so retention has no journal to replay."""

    def __init__(self, database: Engine, names: list[str]) -> None:
        self._database, self._names = database, names
        self._store, self._noise = Store(database, APP), random.Random(1)
        self._steps = self._offset = 0
        with database.begin() as connection:
            positions.create(connection, APP, {_SOURCE: _EXTENT})
            positions.accept(connection, APP, Gap(_SOURCE, _EXTENT, 0, "removed"))
        self.store(1)

    @property
    def rows(self) -> int:
        return self._steps * len(self._names)

    def store(self, steps: int) -> float:
        """Adds one batch through the writer's own store, and returns the seconds that took."""
        records = []
        for step in range(self._steps, self._steps + steps):
            at = START_MS + step * STEP_MS
            outcome = {"v": 1, "kind": "settled", "horizon": None, "method": "eci-auto", "status": "calibrated"}
            outcome |= {"time": format_time(at), "issued_at": format_time(at - STEP_MS), "observed_at": format_time(at)}
            outcome |= {"forecast": 0.0, "issued_after_label": False, "superseded": False}
            outcome["intervals"] = [{"level": 0.9, "lower": -0.9, "upper": 0.9}]
            for name in self._names:
                outcome.update(id=self._noise.randbytes(16).hex(), series=name, actual=self._noise.uniform(-1, 1))
                records.append(Bare(self._offset + len(records), at, None, orjson.dumps(outcome)))
        batch = [Slice(_SOURCE, "outcomes", "", self._offset, self._offset + len(records), Spans.of(records))]
        self._steps, self._offset = self._steps + steps, self._offset + len(records)
        start = time.perf_counter()
        self._store.write(batch)
        return time.perf_counter() - start

    def grow_to(self, steps: int) -> None:
        """Adds the same kind of rows with SQL alone. Segments open as they do under a writer."""
        (entry,) = encode_entries(2, 0, None, [label_event("none", START_MS, 0.0, START_MS)], fresh=False)
        values = {"series": len(self._names), "start": START_MS / 1000, "step": timedelta(milliseconds=STEP_MS)}
        while self._steps < steps:
            segments.open_when_due(self._database, APP, None)
            after = self.rows
            self._steps = min(self._steps + max(_ROWS_PER_ENTRY // len(self._names), 1), steps)
            with self._database.begin() as connection:
                history = connection.execute(text("SELECT history FROM eci_private.histories")).scalar_one()
                segment = segments.segment_to_write(connection, APP)
                bounds = {"history": history, "after": after, "through": self.rows}
                connection.execute(text(_MAKE_UP.format(table=segments.Tables.of(segment).outcomes)), values | bounds)
                connection.execute(_NOTE_ENTRY, {"through": self.rows, "entry": entry})
                totals.add_new_rows(connection, segment, {history: after})

    def remove_table(self, segment: int | None) -> tuple[int, float]:
        """Has retention remove the oldest table's rows and free their space. Returns the rows and the seconds."""
        table = segments.Tables.of(segment).outcomes
        with self._database.begin() as connection:
            rows, through = connection.execute(text(f"SELECT count(*), max(number) FROM ONLY {table}")).one()
            connection.execute(_AGE_SEGMENTS, {"keep": _KEEP})
        start = time.perf_counter()
        while self._age_an_entry(through):
            retention.prune_step(self._database, APP, _SOURCE.partition, _KEEP)
        if segment is None:
            self._vacuum(table)
        while segment and self._exists(table):
            if time.perf_counter() > start + _PATIENCE_SECONDS:
                raise TimeoutError(f"{table} is not being dropped.")
            if not expiry.drop_spent(self._database, APP):
                time.sleep(0.05)
        return rows, time.perf_counter() - start

    def _age_an_entry(self, through: int) -> bool:
        with self._database.begin() as connection:
            return bool(connection.execute(_AGE_AN_ENTRY, {"keep": _KEEP, "through": through}).rowcount)

    def _exists(self, table: str) -> bool:
        with self._database.connect() as connection:
            return connection.scalar(text("SELECT to_regclass(:table)"), {"table": table}) is not None

    def _vacuum(self, table: str) -> None:
        with self._database.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            only = "ONLY" if connection.dialect.server_version_info >= (18,) else ""  # which it was, until then
            connection.execute(text(f"VACUUM {only} {table}"))
