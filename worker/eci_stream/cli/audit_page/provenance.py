"""The report's sections on what the figures rest on: the settings, what is missing, and the checks."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from fnmatch import fnmatchcase
from typing import Any, Final

from eci_stream.audit.dossier import Dossier
from eci_stream.audit.in_force import InForce
from eci_stream.audit.seal import HistorySeal
from eci_stream.calibration.spec import to_stored
from eci_stream.cli.audit_page.markup import Content, facts, note, table, tag, text_column
from eci_stream.cli.table import Column, Fields, count
from eci_stream.cli.verify import describe_verdict
from eci_stream.engine.policy import Limits, Policy
from eci_stream.engine.times import DAY_MS, format_time

_MOST_PRINTED: Final = 40
_HEADS: Final = (
    text_column("partition"),
    text_column("opened"),
    text_column("entries", "chained entries"),
    text_column("head", "SHA-256 head"),
)


def settings(dossier: Dossier) -> Iterator[Content]:
    yield note("From the journal: the settings that the worker had when it took each of the period's forecasts.")
    for each in dossier.in_force:
        yield tag("article", _heading(each), _policy(each.policy, each.series) if each.policy else None)
    if not dossier.in_force:
        yield tag("p", "The stored journal holds none of the period's forecasts, so their settings are not known.")


def _heading(each: InForce) -> Iterator[Content]:
    if not each.forecasts:
        yield tag("h3", "In force where retention has cut the journal")
        return
    times, applied = (
        " to ".join(format_time(ms)[:16].replace("T", " ") for ms in ends) for ends in (each.times, each.applied)
    )
    yield tag("h3", f"{each.forecasts:,} forecasts of {len(each.series):,} series, for {times}")
    yield note(f"The worker took them from {applied}.")
    if each.policy is None:
        yield tag("p", "Their settings are not known: the journal has a gap or a damaged entry before them.")


def _policy(policy: Policy, series: set[str]) -> Iterator[Content]:
    default = to_stored(policy.default)
    usual_limits = asdict(Limits())
    join = {
        "label_wait_days": "automatic" if policy.label_wait_ms is None else policy.label_wait_ms / DAY_MS,
        "idle_expiry_days": policy.idle_expiry_ms and policy.idle_expiry_ms / DAY_MS,
        "remembered_times": policy.remembered_times,
        "join_rules": policy.join_rules,
        **{f"limits.{name}": value for name, value in asdict(policy.limits).items() if value != usual_limits[name]},
    }
    yield facts((name, _value(value)) for name, value in (default | join).items())
    matches = Counter(next((glob for glob, _ in policy.rules if fnmatchcase(name, glob)), None) for name in series)
    rules = [
        {"rule": glob, "series": matches[glob], "differences": _differences(to_stored(rule), default)}
        for glob, rule in policy.rules
        if matches[glob] or not series
    ]
    yield _listing(rules, [text_column("rule"), count("series"), text_column("differences", "in place of the above")])


def _differences(rule: Mapping[str, Any], default: Mapping[str, Any]) -> str:
    return "; ".join(f"{name} = {_value(v)}" for name, v in rule.items() if v != default.get(name)) or "nothing"


def _value(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_value, value)) or "none"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value).removesuffix(".0")


def gaps(dossier: Dossier) -> Iterator[Content]:
    lines, seal = [each.line for each in dossier.report], dossier.seal
    yield tag("h3", "Records that Kafka lost before they were stored")
    fields = ("accepted_at", "accepted_by", "reason", "topic", "partition", "stopped_at_offset", "resumed_at_offset")
    yield _listing([row._asdict() for row in dossier.gaps], list(map(text_column, fields))) or tag("p", "None.")
    yield tag("h3", "Intervals that are not judged")
    yield tag(
        "p",
        f"{sum(line.unlabelled for line in lines):,} had no label in time, and {sum(line.warming for line in lines):,} "
        "were issued while their series was warming. Those that still wait for a label, or that the audit has not "
        "stored yet, are not in this report.",
    )
    yield tag("h3", "Events of any series that were rejected in the period")
    rejections = [row._asdict() for row in dossier.rejections]
    yield _listing(rejections, [text_column("reason"), count("events")]) or tag("p", "None.")
    yield tag("h3", "Resets and deletions of these series, at any time")
    fields_of_repair = ("series", "action", "asked_at", "asked_by", "applied_at")
    repairs = [row._asdict() for row in dossier.repairs]
    yield _listing(repairs, list(map(text_column, fields_of_repair))) or tag("p", "None.")
    yield tag("h3", "Retention")
    kept = "None is in force." if seal.retention_days is None else f"Rows are kept for {seal.retention_days:g} days."
    removed = dossier.verdict.removed_outcomes
    yield tag("p", kept, f" The app's first {removed:,} outcomes have been removed." if removed else None)


def verification(dossier: Dossier) -> Iterator[Content]:
    seal, (first, *rest) = dossier.seal, describe_verdict(dossier.verdict)
    yield note(
        "The app's whole stored journal was replayed, and every stored row compared with the result. That cannot show "
        "that the forecasts and labels sent were true."
    )
    yield tag("p.light." + ("red" if dossier.verdict.problems else "green"), first)
    yield from (tag("p", sentence) for sentence in rest)
    yield tag("h3", "The heads of the hash chain")
    yield tag("div.heads", table(list(map(_head, seal.histories)), _HEADS))
    if older := sum(history.chained_after - history.removed_entries for history in seal.histories):
        yield tag("p", f"{older:,} journal entries are older than the chain. Their rows are sealed, but they are not.")
    yield note(
        "Each link is the SHA-256 of the link before it and a journal entry. This file also holds a digest of each "
        "series' rows. Keep it where the database's owners cannot change it. At any later time, ",
        tag("code", "eci verify --against FILE"),
        " then shows whether this history has been rewritten or cut, and prints the fingerprint on the first page.",
    )


def _head(history: HistorySeal) -> Fields:
    has_any = history.entries > history.chained_after
    return {
        "partition": history.partition,
        "opened": history.opened_at,
        "entries": f"{history.chained_after + 1:,} to {history.entries:,}" if has_any else "none",
        "head": history.head if has_any else None,
    }


def _listing(rows: Sequence[Fields], columns: Sequence[Column]) -> list[Content]:
    """A table whose tail is folded away."""
    head, tail = rows[:_MOST_PRINTED], rows[_MOST_PRINTED:]
    fold = [tag("details", tag("summary", f"{len(tail):,} more"), table(tail, columns))] if tail else []
    return [table(head, columns), *fold] if head else []
