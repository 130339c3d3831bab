"""The report's sections on how the intervals did."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Final
from xml.etree.ElementTree import Element

import click

from eci_stream.audit.breakdown import Breakdown, Share
from eci_stream.audit.dossier import CloseUp, Dossier
from eci_stream.cli import audit_table
from eci_stream.cli.audit_page.markup import Content, facts, note, percent, table, tag
from eci_stream.cli.audit_page.plots import FEW, band_plot, coverage_plot
from eci_stream.cli.table import (
    Column,
    Fields,
    count,
    figure,
    format_share,
    format_table,
    track_columns,
    unbounded_column,
)
from eci_stream.scores import format_figure, landmarks, quantile_name

MOST_ROWS: Final = 100

_LINES_PER_FOLD: Final = 1000
_TESTS: Final = (
    Column("overlap", lambda row: f"{row['overlap']:,}" if row["overlap"] else "-"),
    figure("effective_n", "effective\nn"),
    *audit_table.TESTS,
    audit_table.chance_column("conditional_coverage_p", "both\np"),
    count("warming"),
    count("unlabelled"),
)


def by_series(dossier: Dossier) -> Iterator[Content]:
    rows = _worst(dossier)
    yield note(
        "One line for each series, horizon and level, the worst first. n counts calibrated intervals that have a "
        "label; below and above count where the missed actuals fell. The light and the revised coverage go by each "
        "label's latest value, and the rest by its first. A lower Winkler score is better."
    )
    yield _only_the_worst(dossier)
    yield table(rows, [*track_columns(rows), *_figures(rows)])


def tests(dossier: Dossier) -> Iterator[Content]:
    rows = _worst(dossier)
    yield note(
        "The light is Basel's: yellow once this many misses or fewer have a binomial chance of 95%, and red at "
        "99.99%. It and the 95% CI are taken at the effective n, because forecasts that overlap miss together. A "
        "line also takes the light of its worst range of leads. Covering too much is green."
    )
    yield note(
        "Kupiec tests that the miss rate is the one promised, on both sides, and Christoffersen that a miss does not "
        "depend on the one before. Both assume one-step forecasts: where the overlap is above 1, a healthy series has "
        "small p-values too. They play no part in the light. Warming and unlabelled intervals are not judged."
    )
    yield _only_the_worst(dossier)
    yield table(rows, [*track_columns(rows), *_TESTS])


def by_lead_and_hour(dossier: Dossier) -> Iterator[Content]:
    yield note(
        "All the report's series together, by the labels' latest values. The lead is how far ahead a forecast was "
        f"issued. The dashed line is the level, and a hollow dot rests on fewer than {FEW} intervals."
    )
    for level, breakdown in dossier.pooled.items():
        if (total := breakdown.total).n:
            heading = tag("h3", f"At {percent(level)}: {format_share(total.coverage)} of {total.n:,} intervals covered")
            strips = _shares("lead", breakdown.by("lead")), _shares("hour", breakdown.by("hour"))
            yield tag("article", heading, _plots(breakdown, level), strips)


def close_ups(dossier: Dossier) -> Iterator[Content]:
    if not dossier.close_ups:
        yield tag("p", "No calibrated interval has a label in this period.")
    elif len(dossier.close_ups) < len(dossier.report):
        yield note(f"The worst {len(dossier.close_ups)} lines that were judged. A report with --series shows others.")
    yield from map(_close_up, dossier.close_ups)


def every_line(dossier: Dossier) -> Iterator[Content]:
    """As plain text in folds, which a browser opens at once even with 100,000 lines."""
    lines = sorted(
        (each.line for each in dossier.report), key=lambda line: (line.series, line.horizon or "", line.level)
    )
    yield note(f"All {len(lines):,} lines, by name. They are in the file, and a fold is printed only if it is open.")
    for start in range(0, len(lines), _LINES_PER_FOLD):
        rows = [vars(line) for line in lines[start : start + _LINES_PER_FOLD]]
        listing = tag("pre")
        listing.text = click.unstyle("\n".join(format_table(rows, [*track_columns(rows), *_figures(rows), *_TESTS])))
        yield tag("details", tag("summary", f"{rows[0]['series']} to {rows[-1]['series']}"), listing)


def _worst(dossier: Dossier) -> list[Fields]:
    """A series of which nothing was judged ranks last in `eci audit`. Here it must not fall off the table."""
    lines = sorted((each.line for each in dossier.report), key=lambda line: line.light == "green")
    return [vars(line) for line in lines[:MOST_ROWS]]


def _only_the_worst(dossier: Dossier) -> Content:
    if len(dossier.report) <= MOST_ROWS:
        return None
    return note(
        f"The worst {MOST_ROWS} of {len(dossier.report):,} lines. ",
        tag("a", "Every line", href="#every-line"),
        " has the rest.",
    )


def _figures(rows: Sequence[Fields]) -> list[Column]:
    revised = [audit_table.share_column("revised_coverage", "revised\ncoverage")] * any(row["revised"] for row in rows)
    return [audit_table.LIGHT, *audit_table.COUNTS, *revised, *audit_table.MEANS, *unbounded_column(rows)]


def _close_up(one: CloseUp) -> Element:
    line, leads = one.assessment.line, one.assessment.leads
    horizon = (", horizon ", tag("bdi", line.horizon)) if line.horizon else None
    light = line.light and tag(f"span.light.{line.light}", line.light)
    figures = [
        ("coverage", f"{format_share(line.revised_coverage)} of {line.revised_n:,}"),
        *([("as first reported", format_share(line.coverage))] if line.revised else []),
        ("mean width", format_figure(line.mean_width)),
        ("longest miss run", f"{line.longest_miss_run:,}"),
        *([("failing lead", line.failing_lead)] if line.failing_lead else []),
    ]
    by_lead = [
        (name, format_share(part.line.revised_coverage), f"{part.line.revised_n:,}", part.line.light or "-")
        for name, part in leads.items()
    ]
    shown = landmarks([score.p for score in one.quantiles])
    quantiles = [
        (quantile_name(score.p), format_share(score.revised_at_or_below), format_figure(score.revised_pinball))
        for score in one.quantiles
        if score.p in shown
    ]
    return tag(
        "article",
        tag("h3", tag("bdi", line.series), horizon, f", at {percent(line.level)} ", light),
        facts(figures),
        band_plot(one.band),
        _plots(one.breakdown, line.level),
        _strip(("lead", "coverage", "n", "light"), by_lead) if len(by_lead) > 1 else None,
        _strip(("quantile", "at or below", "pinball"), quantiles) if quantiles else None,
    )


def _plots(breakdown: Breakdown, level: float) -> Element:
    return tag(
        "div.plots",
        coverage_plot(f"Coverage by {breakdown.calendar.step}", breakdown.by("time"), level),
        coverage_plot("By hour of the day, UTC", breakdown.by("hour"), level),
        coverage_plot("By lead", breakdown.by("lead"), level),
    )


def _shares(axis: str, shares: Iterable[Share]) -> Element:
    return _strip((axis, "coverage", "n"), [(s.label, format_share(s.coverage), f"{s.n:,}") for s in shares if s.n])


def _strip(titles: Sequence[str], columns: Iterable[Sequence[str]]) -> Element:
    """A table on its side, which wraps."""

    def cell(text: str) -> Element:
        return tag(f"span.light.{text}" if text in ("red", "yellow", "green") else "span", text)

    return tag(
        "div.strip", tag("div", map(cell, titles)), tag("div.cells", (tag("div", map(cell, c)) for c in columns))
    )
