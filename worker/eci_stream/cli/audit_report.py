"""What `eci audit` reads and prints, and when its check fails."""

import shutil
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from typing import Any, Literal

import click
import orjson

from eci_stream.audit.database import snapshot
from eci_stream.audit.findings import Finding, find
from eci_stream.audit.lines import Line
from eci_stream.audit.quantile_scores import QuantileScore, QuantileScores, score_quantiles
from eci_stream.audit.report import Assessment, build_report
from eci_stream.audit.selection import Selection
from eci_stream.calibration.leads import LEAD_EDGES_MS, LEAD_NAMES
from eci_stream.cli.audit_table import format_leads, format_quantiles, format_report
from eci_stream.cli.printable import printable
from eci_stream.errors import EciError
from eci_stream.files.csv_out import write_csv
from eci_stream.files.progress import progress_bar

By = Literal["track", "lead", "quantile"]
Form = Literal["table", "json", "csv"]

_MOST_NAMED = 5
_LINE = [field.name for field in fields(Line)]
_HEADERS = {
    "track": _LINE,
    "lead": [
        *_LINE[:3],
        "lead",
        "lead_from_seconds",
        "lead_to_seconds",
        *(n for n in _LINE[3:] if n != "failing_lead"),
    ],
    "quantile": ["series", "horizon", *(field.name for field in fields(QuantileScore))],
}
_EDGES = [None, *(edge // 1000 for edge in LEAD_EDGES_MS), None]
_LEADS = {
    name: {"lead": name, "lead_from_seconds": _EDGES[place], "lead_to_seconds": _EDGES[place + 1]}
    for place, name in enumerate(LEAD_NAMES)
}
_ABSENT = (
    "Nothing was judged. No outcome matches: check the name, --horizon, --level and the period. "
    "Forecasts whose labels have not come appear once label_wait_days has passed."
)


def run_report(database_url: str, selection: Selection, *, by: By, form: Form, check: bool) -> None:
    shows_quantiles = by == "quantile" or (by == "track" and form != "csv")
    with snapshot(database_url) as connection:
        report = build_report(
            connection, selection, lambda series: progress_bar("Reading outcomes", series), every_lead=by == "lead"
        )
        keys = dict.fromkeys((each.line.series, each.line.horizon) for each in report)
        names = {series for series, _ in keys}
        scores = score_quantiles(connection, selection, list(names)) if shows_quantiles else {}
    quantiles = {key: scores[key] for key in keys if key in scores}
    _print(report, quantiles, by, form)
    if not report:
        nothing = (
            f"No outcome of app {selection.app} matches. Check --app, --series, --horizon, --level and the period."
        )
        if check:
            raise EciError(nothing)
        click.echo(nothing, err=True)
        return
    if by == "quantile" and not quantiles:
        click.echo(
            "No calibrated quantile of these series has a label. The setting quantiles publishes them.", err=True
        )
    judge(report, selection, check=check, to_stderr=form != "table")


def findings_on(report: Sequence[Assessment], selection: Selection) -> list[Finding]:
    names = {each.line.series for each in report}
    # A glob may well match nothing, but a name is expected to.
    absent = [name for name in dict.fromkeys(selection.series) if name not in names and not set(name) & set("*?[")]
    return [*find(report), *(Finding(name, "unjudged", _ABSENT) for name in absent)]


def judge(report: Sequence[Assessment], selection: Selection, *, check: bool, to_stderr: bool) -> None:
    """Prints the warnings, and raises what fails the check."""
    findings = findings_on(report, selection)
    failures = [finding for finding in findings if check and finding.kind == "unjudged"]
    for sentence in summarise(finding for finding in findings if not (check and finding.kind == "unjudged")):
        click.echo(sentence, err=to_stderr)
    red = list(dict.fromkeys(each.line.series for each in report if each.line.light == "red"))
    if check and (red or failures):
        raise EciError("\n".join([*([f"Red: {_some(red)}."] if red else []), *summarise(failures)]))


def _print(report: Sequence[Assessment], quantiles: QuantileScores, by: By, form: Form) -> None:
    header = _HEADERS[by]
    rows = [{name: row[name] for name in header} for row in _rows(report, quantiles, by)]
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
    if form == "csv":
        write_csv(sys.stdout, header, (row.values() for row in rows))
    elif form == "json":
        for row in rows if by == "track" else ():
            if scores := quantiles.get((row["series"], row["horizon"])):
                row["quantiles"] = scores
        click.echo(orjson.dumps(rows, option=orjson.OPT_INDENT_2))
    elif rows and by == "quantile":
        click.echo("\n".join(format_quantiles(rows)))
    elif rows:
        text = format_leads(report, rows, width) if by == "lead" else format_report(report, quantiles, width)
        click.echo("\n".join(text))


def _rows(report: Sequence[Assessment], quantiles: QuantileScores, by: By) -> Iterator[dict[str, Any]]:
    if by == "quantile":
        for (series, horizon), scores in quantiles.items():
            yield from ({"series": series, "horizon": horizon, **vars(score)} for score in scores)
    elif by == "lead":
        yield from (vars(part.line) | _LEADS[name] for each in report for name, part in each.leads.items())
    else:
        yield from (vars(each.line) for each in report)


def summarise(findings: Iterable[Finding]) -> Iterator[str]:
    """The first few of each kind in full."""
    by_kind = defaultdict(list)
    for finding in findings:
        by_kind[finding.kind].append(finding)
    for alike in by_kind.values():
        yield from (f"{printable(finding.series)}: {finding.message}" for finding in alike[:_MOST_NAMED])
        if others := alike[_MOST_NAMED:]:
            yield f"Likewise {_some([finding.series for finding in others])}."


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return printable(", ".join(names[:_MOST_NAMED])) + more
