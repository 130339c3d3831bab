"""The seal: what a report holds of the history as it stood, so that the history can be checked against it later."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Final
from xml.etree.ElementTree import Element

import msgspec
from sqlalchemy import Connection, text

from eci_stream.audit import chain
from eci_stream.audit.database import has_relation
from eci_stream.audit.digests import digest_rows
from eci_stream.audit.erasures import read_erasures
from eci_stream.audit.replaying import History
from eci_stream.errors import InputError

VERSION: Final = 1

_Instant = Annotated[datetime, msgspec.Meta(tz=True)]
_Hash = Annotated[str, msgspec.Meta(pattern="^[0-9a-f]{64}$")]
_MOST_MARKS: Final = 256
_EMBEDDED: Final = re.compile(b'<script type="application/json" id="eci-seal">([^<]*)</script>')

# A writer that has retention applies it every hour.
_RETENTION = text("SELECT days FROM eci_private.retention WHERE app = :app AND applied_at > now() - interval '1 day'")
_GAPS = text("SELECT count(*) FROM eci_private.gaps WHERE app = :app")
_SPAN = text("SELECT max(stored_at) - min(stored_at) FROM eci_private.journal WHERE history = :history")
_OPENED_AT = text("SELECT opened_at FROM eci_private.histories WHERE history = :history")


class Mark(msgspec.Struct, array_like=True):
    """An entry on the way to the head. Marks tell the age of what is removed later, and where a change lies."""

    entry: int
    stored_at: _Instant
    outcomes_stored: int
    link: _Hash | None


class HistorySeal(msgspec.Struct):
    history: int
    partition: int
    opened_at: _Instant
    entries: int
    outcomes: int
    removed_entries: int
    removed_outcomes: int
    chained_after: int
    start: _Hash
    head: _Hash
    marks: list[Mark]
    series: dict[str, tuple[int, _Hash]]
    """The number of each one's last outcome, and the digest of its rows."""


class Seal(msgspec.Struct):
    v: int
    app: str
    made_at: _Instant
    retention_days: Annotated[float, msgspec.Meta(gt=0, le=100_000)] | None
    gaps: int
    erasures: dict[str, int]
    histories: list[HistorySeal]

    @property
    def fingerprint(self) -> str:
        """Ties a printed report to its file."""
        return sha256(msgspec.json.encode(self)).hexdigest()

    def as_element(self) -> Element:
        element = Element("script", type="application/json", id="eci-seal")
        element.text = msgspec.json.encode(self).decode().replace("<", "\\u003c")
        return element


class _Versioned(msgspec.Struct):
    v: int


def make_seal(connection: Connection, histories: Sequence[History], names: Collection[str]) -> Seal:
    """Of the whole journal, and of these series' rows. Every hash is computed from what it covers."""
    app = histories[0].app
    return Seal(
        VERSION,
        app,
        made_at=connection.execute(text("SELECT now()")).scalar_one(),
        retention_days=applied_retention(connection, app),
        gaps=count_gaps(connection, app),
        erasures=dict(Counter(e.series for e in read_erasures(connection, app) if e.erased_at and e.series in names)),
        histories=[_seal_history(connection, history, names) for history in histories],
    )


def read_seal(path: Path) -> Seal:
    try:
        found = _EMBEDDED.search(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if found is None:
        raise InputError(f"{path} holds no seal. Give the file that `eci audit --html` wrote, not a print of it.")
    try:
        if msgspec.json.decode(found[1], type=_Versioned).v > VERSION:
            raise InputError(f"{path} was written by a newer release of eci-stream. Upgrade it.")
        return msgspec.json.decode(found[1], type=Seal)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The seal in {path} is damaged: {error}.") from None


def applied_retention(connection: Connection, app: str) -> float | None:
    """In days."""
    is_noted = has_relation(connection, "eci_private", "retention")
    days: float | None = connection.scalar(_RETENTION, {"app": app}) if is_noted else None
    return days


def count_gaps(connection: Connection, app: str) -> int:
    return int(connection.execute(_GAPS, {"app": app}).scalar_one())


def _seal_history(connection: Connection, history: History, names: Collection[str]) -> HistorySeal:
    start = chain.stored_start(connection, history)
    marks = _marks(connection, history, chain.walk(connection, history, start, history.entries))
    digests = digest_rows(connection, history, history.outcomes)
    return HistorySeal(
        history.id,
        history.partition,
        connection.execute(_OPENED_AT, {"history": history.id}).scalar_one(),
        history.entries,
        history.outcomes,
        history.removed_entries,
        history.removed_outcomes,
        chained_after=start.after,
        start=start.link.hex(),
        head=(marks and marks[-1].link) or start.link.hex(),
        marks=marks,
        series={name: (digest.last, digest.value.hex()) for name, digest in digests.items() if name in names},
    )


def _marks(connection: Connection, history: History, entries: Iterable[chain.Linked]) -> list[Mark]:
    """The first entry, the last, and some between that are evenly spread in time."""
    span = connection.scalar(_SPAN, {"history": history.id})
    marks: list[Mark] = []
    mark = None
    for each in entries:
        mark = Mark(each.number, each.stored_at, each.outcomes_stored, each.link.hex() if each.link else None)
        if not marks or mark.stored_at - marks[-1].stored_at > span / _MOST_MARKS:
            marks.append(mark)
    return marks if mark is None or mark is marks[-1] else [*marks, mark]
