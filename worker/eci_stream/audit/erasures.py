"""The record of what has been erased, and whether the journal bears it out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby
from math import inf
from typing import Final

from sqlalchemy import Connection, text

from eci_stream.audit.database import has_relation
from eci_stream.audit.replaying import History
from eci_stream.engine.events import ERASE
from eci_stream.engine.journal import decode_entry
from eci_stream.engine.repairs import note_of
from eci_stream.engine.stored import StateError

_MOST_NAMED: Final = 10

_ERASURES = text("""
    SELECT series, asked_by, erased_at, erased_rows, history, entry FROM eci_private.repairs
    WHERE app = :app AND action = 'erase' ORDER BY history, entry, place
""")
_ENTRY = text("SELECT entry FROM eci_private.journal WHERE (history, number) = (:history, :entry)")
_WITH_ROWS = text("""
    SELECT series FROM eci_private.tracks JOIN eci_private.totals USING (track) WHERE app = :app
    UNION SELECT series FROM eci_private.revisions WHERE app = :app
""")
_ERASED_ROWS = text("""
    SELECT count(*), coalesce(sum(erased_rows), 0) FROM eci_private.repairs
    WHERE (app, asked_at) = (:app, :asked_at) AND erased_at IS NOT NULL AND series = ANY(:names)
""")


@dataclass(frozen=True)
class Erasure:
    """An order to erase a series' rows, and the journal entry that holds it."""

    series: str
    erased_by: str
    erased_at: datetime | None
    """None until an audit writer has done it."""
    rows: int | None
    history: int
    entry: int


def read_erasures(connection: Connection, app: str) -> list[Erasure]:
    """In the journal's order."""
    if not has_relation(connection, "eci_private", "repairs"):
        return []
    return [Erasure(*row) for row in connection.execute(_ERASURES, {"app": app})]


def last_erased(erasures: Sequence[Erasure], histories: Sequence[History], history: History) -> dict[str, float]:
    """For each series that has been erased from this history, the entry from which its rows are there again."""
    later = {other.id for other in histories if other.id >= history.id}  # of any partition: a series may have moved
    return {
        erasure.series: erasure.entry if erasure.history == history.id else inf
        for erasure in erasures
        if erasure.erased_at and erasure.history in later
    }


def never_ordered(
    connection: Connection, erasures: Sequence[Erasure], histories: Sequence[History]
) -> Iterator[Erasure]:
    """Those that are not in their journal entries, unless retention has removed the entry."""
    removed = {history.id: history.removed_entries for history in histories}
    for (history, entry), alike in groupby(erasures, lambda erasure: (erasure.history, erasure.entry)):
        if entry > removed.get(history, inf):
            ordered = _orders_in(connection.scalar(_ENTRY, {"history": history, "entry": entry}) or b"")
            yield from (erasure for erasure in alike if (erasure.series, erasure.erased_by) not in ordered)


def _orders_in(entry: bytes) -> set[tuple[str, str]]:
    try:
        return {(event.series, note_of(event).by) for event in decode_entry(entry).events if event.kind == ERASE}
    except (StateError, ValueError):
        return set()


def describe_erasures(erasures: Sequence[Erasure]) -> Iterator[str]:
    """For whoever reads that the history is verified."""
    done = [(erasure, erasure.erased_at) for erasure in erasures if erasure.erased_at]
    for erasure, erased_at in done[-_MOST_NAMED:]:
        yield (
            f"Erased: {erasure.rows or 0:,} rows of series {erasure.series!r}, "
            f"on {erased_at.astimezone(UTC):%Y-%m-%d %H:%M} UTC, at the request of {erasure.erased_by!r}."
        )
    if earlier := done[:-_MOST_NAMED]:
        rows = sum(erasure.rows or 0 for erasure, _ in earlier)
        yield f"Erased before those: {rows:,} rows, in {len(earlier):,} more erasures. See eci.erasures."
    if waiting := len(erasures) - len(done):
        yield f"Not erased yet: the rows of {waiting:,} deleted series, which wait for an audit writer."


def series_with_rows(connection: Connection, app: str) -> list[str]:
    has_audit = has_relation(connection, "eci_private", "totals")
    return list(connection.scalars(_WITH_ROWS, {"app": app})) if has_audit else []


def count_erased(connection: Connection, app: str, names: Sequence[str], asked_at: datetime) -> tuple[int, int]:
    """How many of the series that one command named are erased so far, and their rows."""
    if not has_relation(connection, "eci_private", "repairs"):
        return 0, 0
    series, rows = connection.execute(_ERASED_ROWS, {"app": app, "names": list(names), "asked_at": asked_at}).one()
    return series, int(rows)
