"""Checks that the history which a report sealed is still there, unchanged."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from typing import Final

from sqlalchemy import Connection

from eci_stream.audit import chain
from eci_stream.audit.digests import digest_rows
from eci_stream.audit.ended_states import read_crossed
from eci_stream.audit.erasures import read_erasures
from eci_stream.audit.replaying import History
from eci_stream.audit.seal import HistorySeal, Seal, applied_retention, count_gaps
from eci_stream.audit.verification import Problem

# Clocks differ, and in a backlog an outcome is stored some time after the entry that it is removed with.
_LEEWAY: Final = timedelta(hours=1)
_MOST_NAMED: Final = 5


@dataclass
class Comparison:
    """What was found as reported, what can no longer be checked, and what was changed or cut."""

    made_at: datetime
    fingerprint: str
    entries: int = 0
    series: int = 0
    unchecked: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)


def compare(
    connection: Connection,
    seal: Seal,
    histories: Sequence[History],
    retention_days: float | None = None,
    allow_erased: Collection[str] = (),
) -> Comparison:
    """`retention_days` replaces the report's. The database is never believed about what it was allowed to remove."""
    return _Comparing(connection, seal, retention_days or seal.retention_days, allow_erased).run(histories)


class _Comparing:
    def __init__(self, connection: Connection, seal: Seal, days: float | None, allow_erased: Collection[str]) -> None:
        self._connection = connection
        self._seal = seal
        self._days = days
        self._allow_erased = allow_erased
        self._result = Comparison(seal.made_at, seal.fingerprint)
        self._intact: set[str] = set()
        self._erased: set[str] = set()
        self._erasures: dict[str, list[tuple[datetime, str]]] = defaultdict(list)
        for erasure in read_erasures(connection, seal.app):
            if erasure.erased_at:
                self._erasures[erasure.series].append((erasure.erased_at, erasure.erased_by))

    def run(self, histories: Sequence[History]) -> Comparison:
        result, seal = self._result, self._seal
        stored = {(history.id, history.partition): history for history in histories}
        for sealed in seal.histories:
            if history := stored.get((sealed.history, sealed.partition)):
                result.problems += self._check(sealed, history)
            else:
                result.problems += self._check_absent(sealed, histories)
        result.problems += self._check_erased()
        if (lost := seal.gaps - count_gaps(self._connection, seal.app)) > 0:
            result.problems.append(Problem("cut", f"eci.gaps has lost {lost:,} of the {seal.gaps:,} rows reported."))
        if hidden := sorted(name for name, count in seal.erasures.items() if len(self._erasures[name]) < count):
            result.problems.append(Problem("cut", f"eci.erasures has lost the reported erasure of {_some(hidden)}."))
        result.series = len(self._intact - self._erased)
        return result

    def _check(self, sealed: HistorySeal, history: History) -> Iterator[Problem]:
        if history.entries < sealed.entries or history.outcomes < sealed.outcomes:
            yield _problem(
                "cut",
                sealed,
                f"its end has been cut off. It was reported with {sealed.entries:,} journal entries and "
                f"{sealed.outcomes:,} outcomes, and has {history.entries:,} and {history.outcomes:,}. "
                "If the database was restored from a backup, let the audit writer catch up first.",
            )
            return
        if history.removed_entries < sealed.removed_entries or history.removed_outcomes < sealed.removed_outcomes:
            what = "it holds entries that had been removed. If it was restored from a backup, let retention run first."
            yield _problem("rewritten", sealed, what)
            return
        yield from self._check_removal(sealed, history.removed_entries, history.removed_outcomes)
        yield from self._check_entries(sealed, history)
        yield from self._check_rows(sealed, history)

    def _check_absent(self, sealed: HistorySeal, histories: Sequence[History]) -> Iterator[Problem]:
        """Retention removes a whole history only after a gap or a move has closed it."""
        later = [h for h in histories if h.partition == sealed.partition and h.id > sealed.history]
        is_before_move = sealed.history <= max(read_crossed(self._connection, self._seal.app).values(), default=0)
        if any(h.follows_gap or is_before_move for h in later):
            yield from self._check_removal(sealed, sealed.entries, sealed.outcomes)
        elif sealed.entries or sealed.outcomes:
            what = f"its whole history is gone: {sealed.entries:,} journal entries and {sealed.outcomes:,} outcomes."
            yield _problem("cut", sealed, what)

    def _check_removal(self, sealed: HistorySeal, removed_entries: int, removed_outcomes: int) -> Iterator[Problem]:
        entries = min(removed_entries, sealed.entries) - sealed.removed_entries
        outcomes = min(removed_outcomes, sealed.outcomes) - sealed.removed_outcomes
        if not entries and not outcomes:
            return
        passed = (m for m in sealed.marks if m.entry <= removed_entries or m.outcomes_stored < removed_outcomes)
        youngest = max((mark.stored_at for mark in passed), default=sealed.opened_at)
        if removed_entries > sealed.entries:
            youngest = self._seal.made_at
        what = f"the first {entries:,} journal entries and {outcomes:,} outcomes of those reported"
        days = self._days
        if days is not None and youngest < datetime.now(UTC) - timedelta(days=days) + _LEEWAY:
            self._result.unchecked.append(
                f"Partition {sealed.partition}: retention of {days:g} days has removed {what}, "
                f"stored up to about {_when(youngest)}."
            )
            return
        why = "No retention was in force at the report."
        if days is not None:
            why = f"Some were stored on {_when(youngest)} or later, so retention of {days:g} days does not explain it."
        if (claimed := applied_retention(self._connection, self._seal.app)) not in (None, days):
            why += f" The database now claims retention of {claimed:g} days."
        advice = "If another retention was agreed, give it as --retention-days."
        yield _problem("cut", sealed, f"its start has been cut off: {what} are gone. {why} {advice}")

    def _check_entries(self, sealed: HistorySeal, history: History) -> Iterator[Problem]:
        if unchained := max(sealed.chained_after - history.removed_entries, 0):
            self._result.unchecked.append(
                f"Partition {sealed.partition}: {unchained:,} journal entries are older than the chain. "
                "Only their rows are compared."
            )
        start = chain.Start(sealed.chained_after, bytes.fromhex(sealed.start))
        if history.removed_entries > start.after:
            start = chain.start_after(self._connection, history, history.removed_entries)
        links = {mark.entry: mark.link for mark in sealed.marks if mark.link} | {sealed.entries: sealed.head}
        number, intact = history.removed_entries, start.after
        with closing(chain.walk(self._connection, history, start, sealed.entries)) as entries:
            for each in entries:
                if each.number != number + 1:
                    break
                number = each.number
                if each.link and number in links:
                    if each.link.hex() != links[number]:
                        where = f"entry {number:,}" if number == intact + 1 else f"entries {intact + 1:,} to {number:,}"
                        what = f"its journal is not the one reported. The first change is in {where}."
                        yield _problem("rewritten", sealed, what)
                        return
                    intact = number
        if number < sealed.entries:
            yield _problem("cut", sealed, f"journal entry {number + 1:,} was reported, and is gone.")
        else:
            self._result.entries += intact - start.after

    def _check_rows(self, sealed: HistorySeal, history: History) -> Iterator[Problem]:
        digests = digest_rows(self._connection, history, sealed.outcomes)
        changed: list[str] = []
        gone: list[str] = []
        for name, (last, value) in sealed.series.items():
            digest = digests.get(name)
            if digest is None and last <= history.removed_outcomes:
                continue
            if digest is not None and digest.value.hex() == value:
                self._intact.add(name)
            elif len(self._erasures[name]) > self._seal.erasures.get(name, 0):
                self._erased.add(name)
            else:
                (changed if digest else gone).append(name)
        for kind, names, what in (("rewritten", changed, "are not those reported"), ("cut", gone, "are gone")):
            if names:
                yield _problem(kind, sealed, f"the rows of {_some(sorted(names))} {what}.", min(names))

    def _check_erased(self) -> Iterator[Problem]:
        for name in sorted(self._erased):
            erased_at, erased_by = self._erasures[name][-1]
            what = f"The reported rows of series {name!r} were erased on {_when(erased_at)} by {erased_by!r}."
            if any(name == glob or fnmatchcase(name, glob) for glob in self._allow_erased):
                self._result.unchecked.append(what)
            else:
                yield Problem("erased", f"{what} If that was agreed, name it with --allow-erased.", series=name)


def _problem(kind: str, sealed: HistorySeal, what: str, series: str | None = None) -> Problem:
    return Problem(kind, f"Partition {sealed.partition}: {what}", sealed.partition, series)


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return f"series {', '.join(map(repr, names[:_MOST_NAMED]))}{more}"


def _when(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
