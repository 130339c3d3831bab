"""The report's frame and its first page."""

from collections.abc import Callable, Iterator
from importlib.metadata import version
from importlib.resources import files
from typing import Final
from xml.etree.ElementTree import tostring

from eci_stream.audit.dossier import Dossier
from eci_stream.audit.selection import Selection
from eci_stream.audit.verification import Verdict
from eci_stream.cli.audit_page import coverage, provenance
from eci_stream.cli.audit_page.markup import Content, facts, note, percent, tag, when
from eci_stream.cli.audit_report import findings_on, summarise
from eci_stream.cli.table import format_share

_POLICY: Final = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def render(dossier: Dossier) -> str:
    sections: dict[str, Callable[[Dossier], Iterator[Content]]] = {
        "Coverage by series": coverage.by_series,
        "Coverage by lead and hour": coverage.by_lead_and_hour,
        "Tests": coverage.tests,
        "Settings in force": provenance.settings,
        "Gaps": provenance.gaps,
        "Verification": provenance.verification,
        "Series in detail": coverage.close_ups,
    }
    if len(dossier.report) > coverage.MOST_ROWS:
        sections["Every line"] = coverage.every_line
    ids = {heading: heading.lower().replace(" ", "-") for heading in sections}
    title = f"Audit of {dossier.selection.app}, {_period(dossier.selection)}"
    style = tag("style")
    style.text = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    style.text += f'@page {{ @bottom-left {{ content: "Fingerprint {dossier.seal.fingerprint}" }} }}'
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        style,
    )
    body = tag(
        "body",
        tag("header", tag("h1", "Audit of prediction intervals"), _summary(dossier)),
        tag("nav", (tag("a", heading, href=f"#{ids[heading]}") for heading in sections)),
        (tag("section", tag("h2", heading), fill(dossier), id=ids[heading]) for heading, fill in sections.items()),
        dossier.seal.as_element(),
    )
    return f"<!doctype html>\n{tostring(tag('html', head, body, lang='en'), encoding='unicode', method='html')}\n"


def _summary(dossier: Dossier) -> Iterator[Content]:
    selection, lines = dossier.selection, [each.line for each in dossier.report]
    series = len({line.series for line in lines})
    scope = [
        ("app", selection.app),
        ("period, by the time forecast (UTC)", _period(selection)),
        ("stored times in it", " to ".join(map(when, dossier.span))),
        ("series", f"{series:,}, matching {', '.join(selection.series)}" if selection.series else f"all {series:,}"),
        *([] if selection.horizon is None else [("only the horizon", selection.horizon or "none")]),
        *([] if selection.level is None else [("only the level", percent(selection.level))]),
        ("made (UTC)", f"{when(dossier.seal.made_at)}, by eci-stream {version('eci-stream')}"),
    ]
    yield facts(scope)
    lights = [line.light for line in lines]
    tiles = [
        _tile(f"{lights.count(light):,}", light, light * (light in lights)) for light in ("red", "yellow", "green")
    ]
    if None in lights:
        tiles.append(_tile(f"{lights.count(None):,}", "not judged", "yellow"))
    for level, breakdown in dossier.pooled.items():
        tiles.append(_tile(format_share(breakdown.total.coverage), f"covered at {percent(level)}"))
    tiles.append(_tile(f"{len(dossier.gaps):,}", "gap" + "s" * (len(dossier.gaps) != 1), "red" * bool(dossier.gaps)))
    if erased := len(dossier.seal.erasures):
        tiles.append(_tile(f"{erased:,}", "series erased", "yellow"))
    tiles.append(_verification_tile(dossier.verdict))
    yield tag("div.tiles", tiles)
    yield tag("ul", (tag("li", sentence) for sentence in summarise(findings_on(dossier.report, selection))))
    yield note("Fingerprint ", tag("code", dossier.seal.fingerprint))


def _verification_tile(verdict: Verdict) -> Content:
    if verdict.problems:
        return _tile("FAILED", "verification", "red")
    if pending := verdict.pending_rows:
        return _tile("Partial", f"verification: {pending:,} of {verdict.rows + pending:,} rows not checked", "yellow")
    return _tile("Passed", "verification", "green")


def _tile(figure: str, label: str, colour: str = "") -> Content:
    return tag("div", tag(f"b.{colour}" if colour else "b", figure), label)


def _period(selection: Selection) -> str:
    since = f"from {when(selection.since)}" if selection.since else None
    until = f"before {when(selection.until)}" if selection.until else None
    return ", ".join(filter(None, (since, until))) or "all that is stored"
