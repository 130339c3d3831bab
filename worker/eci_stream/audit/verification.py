"""Recomputes the stored outcomes from the stored journal, and finds the first row that differs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache
from math import isfinite
from operator import gt, lt
from typing import Any

from sqlalchemy import Connection, text

from eci_stream.audit import totals
from eci_stream.audit.database import has_relation
from eci_stream.audit.ended_states import EndedStates
from eci_stream.audit.erasures import Erasure, last_erased, never_ordered, read_erasures
from eci_stream.audit.replaying import BrokenJournal, History, JournalReplay, UnknownStart
from eci_stream.audit.tracks import series_key
from eci_stream.engine.events import DELETE, DROP, FORECAST, LABEL, Event
from eci_stream.engine.published import LabelOutcome, Outcome
from eci_stream.engine.stored import StateError
from eci_stream.engine.times import EARLIEST, LATEST, format_time, parse_time

# What is compared of each row. A revision has only some of these.
_FIELDS = (
    *("number", "series", "time", "horizon", "level", "kind", "id", "issued_at", "observed_at", "forecast", "lower"),
    *("upper", "actual", "status", "issued_after_label", "superseded", "method", "app", "series_key"),
    *("probabilities", "quantiles"),
)
_TIMES = {"time", "issued_at", "observed_at"}
_IDENTITY = slice(0, 5)
_NO_SUCH_ROW = "is stored, but the journal gives no such row"
_NONE = (None, None)  # no probabilities and no quantiles
_Row = tuple[Any, ...]
_Outcome = Outcome | LabelOutcome


def _ms(column: str) -> str:
    return f"(extract(epoch FROM {column}) * 1000)::float8"


_STORED = f"""
    SELECT number, series, {_ms("time")}, horizon, level, 'interval', replace(id::text, '-', ''), {_ms("issued_at")},
        {_ms("observed_at")}, forecast, lower, upper, actual, CASE WHEN calibrated THEN 'calibrated' ELSE 'warming' END,
        issued_after_label, superseded, method, app, series_key, ps, quantiles
    FROM eci_private.judged {{quantiles}} WHERE history = :history
    UNION ALL
    SELECT number, series, {_ms("time")}, NULL, NULL, CASE WHEN late THEN 'late_label' ELSE 'revision' END, NULL, NULL,
        {_ms("observed_at")}, NULL, NULL, NULL, actual, NULL, NULL, NULL, NULL, app, series_key, NULL, NULL
    FROM eci_private.revisions WHERE history = :history
    ORDER BY number, level
"""
_QUANTILES = """
    LEFT JOIN eci_private.quantiles USING (history, number, track, time)
    LEFT JOIN eci_private.probabilities USING (probabilities_key)
"""
_NO_QUANTILES = "CROSS JOIN (SELECT NULL::float8[] AS ps, NULL::float8[] AS quantiles) none"
_STRAY = text(f"""
    SELECT series, {_ms("time")} FROM (
        SELECT app, history, series, time FROM eci_private.judged
        UNION ALL SELECT app, history, series, time FROM eci_private.revisions
    ) rows WHERE app = :app AND history <> ALL(CAST(:histories AS integer[])) LIMIT 1
""")
_GAPS = text("SELECT count(*) FROM eci_private.gaps WHERE app = :app AND stream <> 'rejected'")
# Once retention has removed rows, a duplicate's original may be among them.
_MISFILED = text(f"""
    SELECT series, {_ms("time")} FROM eci_private.compared_revisions
    WHERE app = :app AND duplicate <> repeats AND NOT (duplicate AND late AND :pruned) ORDER BY history, number LIMIT 1
""")


@dataclass(frozen=True)
class Problem:
    """The first difference found in a history. `kind` is altered, missing, unexpected, journal, totals or gap."""

    kind: str
    message: str
    partition: int | None = None
    series: str | None = None
    time: str | None = None
    horizon: str | None = None
    level: float | None = None


@dataclass
class Verdict:
    """What `verify` checked, what it could not, and the problems that it found."""

    rows: int = 0
    events: int = 0
    pending_rows: int = 0
    """Stored ahead of their journal entries, so not checked yet."""
    removed_outcomes: int = 0
    gaps: int = 0
    forecasts_behind_labels: int = 0
    """Applied after a label of their series that was observed later than they say they were issued."""
    trusted_series: int = 0
    """Taken as a move to more partitions stored them, because the journal before it is gone."""
    erasures: list[Erasure] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)


def verify(
    connection: Connection, histories: Sequence[History], progress: Callable[[int], None], tolerance: float = 0.0
) -> Verdict:
    """Check one app's histories on a connection that holds a snapshot. `progress` is told the entries done.

    Bounds and quantiles may differ by `tolerance`, relative to the row's largest number, if that changes no verdict.
    """
    verdict = Verdict(removed_outcomes=sum(history.removed_outcomes for history in histories))
    verdict.gaps = connection.execute(_GAPS, {"app": histories[0].app}).scalar_one()
    verdict.erasures = read_erasures(connection, histories[0].app)
    quantiles = _QUANTILES if has_relation(connection, "eci_private", "quantiles") else _NO_QUANTILES
    stored = text(_STORED.format(quantiles=quantiles)).execution_options(yield_per=10_000)
    done = 0
    newest_label: dict[str, int] = {}
    is_continued = len({history.partition for history in histories}) < len(histories)
    with closing(EndedStates(connection, histories)) as ended:
        for history in sorted(histories, key=lambda each: each.id):  # those before a move come first
            if not is_continued:
                newest_label.clear()
            replay = JournalReplay(connection, history, ended.hand_over)
            with connection.execute(stored, {"history": history.id}) as result:
                erased = last_erased(verdict.erasures, histories, history)
                check = _HistoryCheck(replay, history, map(tuple, result), verdict, tolerance, erased, newest_label)
                for problem in check.run():
                    if problem:
                        verdict.problems.append(problem)
                        break
                    progress(done := done + 1)
                else:
                    verdict.problems += _keep_end(ended, history, replay)
            verdict.trusted_series += replay.trusted_series
    verdict.problems.sort(key=lambda problem: problem.partition or 0)
    if not verdict.problems:
        verdict.problems += _check_the_rest(connection, histories)
        if forged := next(never_ordered(connection, verdict.erasures, histories), None):
            message = f"The erasure of {_name(forged.series, None, None)} is on record, but not in the journal."
            verdict.problems.append(Problem("missing", message, series=forged.series))
    return verdict


def _keep_end(ended: EndedStates, history: History, replay: JournalReplay) -> Iterator[Problem]:
    try:
        ended.keep(history, replay)
    except StateError as error:
        yield Problem("journal", f"Partition {history.partition}: {error}", history.partition)


class _HistoryCheck:
    def __init__(
        self,
        replay: JournalReplay,
        history: History,
        stored: Iterator[_Row],
        verdict: Verdict,
        tolerance: float,
        erased: Mapping[str, float],
        newest_label: dict[str, int],
    ) -> None:
        self._erased = erased
        self._tolerance = tolerance
        self._history = history
        self._stored = stored
        self._verdict = verdict
        self._replay = replay
        self._newest_label = newest_label

    def run(self) -> Iterator[Problem | None]:
        """One item per journal entry, and one for the rows left over."""
        history, replay = self._history, self._replay
        try:
            for entry, output in replay.run(history.entries):
                self._count(entry.events)
                first = replay.outcomes - output.outcome_count + 1
                # The journal may be stored ahead of its outcomes.
                yield self._compare(zip(range(first, history.outcomes + 1), output.outcome_structs, strict=False))
        except BrokenJournal as error:
            yield Problem("journal", f"Partition {history.partition}: {error}", history.partition)
        except UnknownStart:
            message = (
                f"Partition {history.partition}: the {history.outcomes - history.removed_outcomes} outcomes after a "
                "gap cannot be recomputed, because the events before them were lost. See eci.gaps."
            )
            yield Problem("gap", message, history.partition)
        for row in self._stored:
            if not replay.outcomes < row[0] <= history.outcomes:
                yield self._problem("unexpected", row, _NO_SUCH_ROW)
            self._verdict.pending_rows += 1

    def _compare(self, outcomes: Iterator[tuple[int, _Outcome]]) -> Problem | None:
        entry = self._replay.entries
        for number, outcome in outcomes:
            if entry < self._erased.get(outcome.series, 0):
                continue
            for expected in expected_rows(self._history.app, number, outcome):
                stored = next(self._stored, None)
                if stored != expected and not (stored and _within(self._tolerance, stored, expected)):
                    return self._explain(stored, expected, outcome)
                self._verdict.rows += 1
        return None

    def _explain(self, stored: _Row | None, expected: _Row, outcome: _Outcome) -> Problem:
        if stored is None:
            return self._problem("missing", expected, "is missing")
        # Rows come by number and level, so one that is out of step shows a row left out or put in.
        levels = [bounds.level for bounds in outcome.intervals] if isinstance(outcome, Outcome) else []
        is_other_level = stored[4] in levels and stored[4] != expected[4]
        step = stored[0] - expected[0] or (stored[4] - expected[4] if is_other_level else 0)
        if step > 0:
            return self._problem("missing", expected, "is missing")
        if step < 0:
            return self._problem("unexpected", stored, _NO_SUCH_ROW)
        differences = [
            _difference(name, found, wanted, expected[_FIELDS.index("probabilities")])
            for name, found, wanted in zip(_FIELDS, stored, expected, strict=True)
            if found != wanted
        ]
        if _within(1e-9, stored, expected):
            differences.append("another kind of processor may round that way, which --tolerance 1e-9 allows for")
        return self._problem("altered", expected, "differs: " + "; ".join(differences))

    def _problem(self, kind: str, row: _Row, what: str) -> Problem:
        _, series, time, horizon, level = row[_IDENTITY]
        message = f"The row for {_name(series, horizon, level)} at {_show('time', time)} {what}."
        return Problem(kind, message, self._history.partition, series, _show("time", time), horizon, level)

    def _count(self, events: list[Event]) -> None:
        newest, verdict = self._newest_label, self._verdict
        verdict.events += len(events)
        for event in events:
            at, kind, series = event.known_at, event.kind, event.series
            if kind == LABEL:
                newest[series] = max(at, newest.get(series, at))
            elif kind == FORECAST and at < newest.get(series, at):
                verdict.forecasts_behind_labels += 1
            elif kind in (DELETE, DROP):  # not a reset, which keeps the labels that wait
                newest.pop(series, None)


_instant = lru_cache(maxsize=65_536)(parse_time)
_key = lru_cache(maxsize=65_536)(series_key)


def expected_rows(app: str, number: int, outcome: _Outcome) -> list[_Row]:
    """The rows that an outcome must be stored as, laid out as `_FIELDS`."""
    o = outcome
    head = (number, o.series, _instant(o.time))
    owner = (app, _key(app, o.series))
    observed_at = o.observed_at and _instant(o.observed_at)
    if isinstance(o, LabelOutcome):
        return [
            (*head, None, None, o.kind, None, None, observed_at, *[None] * 3, o.actual, *[None] * 4, *owner, *_NONE)
        ]
    horizon = None if o.horizon is None else str(o.horizon)
    issue = ("interval", o.id, _instant(o.issued_at), observed_at, o.forecast)
    tail = (o.actual, o.status, o.issued_after_label, o.superseded, o.method, *owner)
    quantiles = ([q.p for q in o.quantiles], [q.value for q in o.quantiles]) if o.quantiles else _NONE
    return [
        (*head, horizon, bounds.level, *issue, bounds.lower, bounds.upper, *tail, *(_NONE if place else quantiles))
        for place, bounds in enumerate(o.intervals)
    ]


def _within(tolerance: float, stored: _Row, expected: _Row) -> bool:
    found, wanted = dict(zip(_FIELDS, stored, strict=True)), dict(zip(_FIELDS, expected, strict=True))
    actual = wanted["actual"]
    slack = tolerance * max(abs(wanted[name] or 0) for name in ("forecast", "lower", "upper"))

    def forgiven(value: Any, recomputed: float | None, beyond: Callable[[float, float], bool]) -> Any:
        if not (isinstance(value, float) and recomputed is not None and abs(value - recomputed) <= slack):
            return value
        return recomputed if actual is None or beyond(actual, value) == beyond(actual, recomputed) else value

    for side, beyond in (("lower", lt), ("upper", gt)):
        found[side] = forgiven(found[side], wanted[side], beyond)
    if _same_length(found["quantiles"], wanted["quantiles"]):
        found["quantiles"] = [forgiven(*pair, gt) for pair in zip(found["quantiles"], wanted["quantiles"], strict=True)]
    return found == wanted


def _same_length(found: list[Any] | None, wanted: list[Any] | None) -> bool:
    return found is not None and wanted is not None and len(found) == len(wanted)


def _difference(name: str, found: Any, wanted: Any, ps: list[float] | None) -> str:
    if isinstance(found, list) or isinstance(wanted, list):
        if not _same_length(found, wanted):
            return f"it has {len(found or ())} {name} where the journal gives {len(wanted or ())}"
        p, found, wanted = next(each for each in zip(ps or (), found, wanted, strict=True) if each[1] != each[2])
        name = f"quantile {p!r}" if name == "quantiles" else "a quantile's p"
    return f"{name} is {_show(name, found)} where the journal gives {_show(name, wanted)}"


def _check_the_rest(connection: Connection, histories: Sequence[History]) -> Iterator[Problem]:
    app = histories[0].app
    pruned = any(history.removed_outcomes or history.follows_gap for history in histories)
    values = {"app": app, "histories": [history.id for history in histories], "pruned": pruned}
    for query, kind, what in (
        (_STRAY, "unexpected", _NO_SUCH_ROW),
        (_MISFILED, "altered", "is a label that is wrongly marked as a duplicate, or wrongly not"),
    ):
        for series, ms in connection.execute(query, values):
            time = _show("time", ms)
            yield Problem(kind, f"The row for {_name(series, None, None)} at {time} {what}.", series=series, time=time)
    if wrong := totals.first_wrong(connection, app):
        series, horizon, level = wrong
        message = f"eci.coverage does not match eci.outcomes for {_name(*wrong)}."
        yield Problem("totals", message, series=series, horizon=horizon, level=level)


def _name(series: str, horizon: str | None, level: float | None) -> str:
    parts = {"series": series, "horizon": horizon, "level": level}
    return ", ".join(f"{name} {value!r}" for name, value in parts.items() if value is not None)


def _show(name: str, value: Any) -> str:
    if value is None:
        return "null"
    if name in _TIMES and isfinite(value) and EARLIEST <= value <= LATEST and value == int(value):
        return format_time(int(value))
    return repr(value)
