"""The hash chain over a history's journal. Postgres stores each link with its entry; here they are recomputed."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from datetime import datetime
from hashlib import sha256
from typing import NamedTuple

from sqlalchemy import Connection, text

from eci_stream.audit.database import has_relation
from eci_stream.audit.replaying import History
from eci_stream.audit.verification import Problem

_BEFORE_THE_FIRST = bytes(32)

_ENTRIES = """
    SELECT number, stored_at, outcomes_stored, entry, {link} FROM eci_private.journal j
    WHERE history = :history AND number > :after AND number <= :through ORDER BY number
"""
_STORED_LINK = "(SELECT link FROM eci_private.chain c WHERE (c.history, c.number) = (j.history, j.number))"
_FIRST_LINKED = text("SELECT min(number) FROM eci_private.chain WHERE history = :history")
_LINK = text("SELECT link FROM eci_private.chain WHERE history = :history AND number = :number")


class Start(NamedTuple):
    """Where a recomputation begins: after this entry, from this link."""

    after: int
    link: bytes


class Linked(NamedTuple):
    """A stored entry. `link` is recomputed, and None for an entry before the start."""

    number: int
    stored_at: datetime
    outcomes_stored: int
    entry: bytes
    link: bytes | None
    stored_link: bytes | None


def is_chained(connection: Connection) -> bool:
    return has_relation(connection, "eci_private", "chain")


def stored_start(connection: Connection, history: History) -> Start:
    """After what retention has removed, and after what was stored before there was a chain."""
    first = connection.scalar(_FIRST_LINKED, {"history": history.id}) if is_chained(connection) else None
    if first is None:
        return Start(history.entries, _BEFORE_THE_FIRST)
    return start_after(connection, history, max(first - 1, history.removed_entries))


def start_after(connection: Connection, history: History, number: int) -> Start:
    """This takes a stored link on no trust: no other leads from the same entries to a head that is known."""
    return Start(number, connection.scalar(_LINK, {"history": history.id, "number": number}) or _BEFORE_THE_FIRST)


def walk(connection: Connection, history: History, start: Start, through: int) -> Generator[Linked, None, None]:
    """The entries that are stored, up to that number."""
    query = text(_ENTRIES.format(link=_STORED_LINK if is_chained(connection) else "NULL"))
    bounds = {"history": history.id, "after": history.removed_entries, "through": through}
    link = start.link
    with connection.execute(query.execution_options(yield_per=64), bounds) as rows:
        for number, stored_at, outcomes_stored, entry, stored_link in rows:
            if number > start.after:
                link = sha256(link + entry).digest()
            yield Linked(number, stored_at, outcomes_stored, entry, link if number > start.after else None, stored_link)


def broken_links(connection: Connection, histories: Sequence[History]) -> Iterator[Problem]:
    """Each history's first entry whose stored link is not the recomputed one."""
    for history in histories:
        with closing(walk(connection, history, stored_start(connection, history), history.entries)) as entries:
            broken = next((each for each in entries if each.link != each.stored_link), None)
        if broken:
            what = f"Journal entry {broken.number} does not fit the hash chain: it or its link has been changed."
            yield Problem("journal", f"Partition {history.partition}: {what}", history.partition)
