"""The coverage report as text for a person."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

import click
from rich.cells import cell_len

from eci_stream.audit.lines import Line
from eci_stream.audit.quantile_scores import QuantileScore, QuantileScores
from eci_stream.audit.report import Assessment, Part
from eci_stream.cli.printable import printable
from eci_stream.cli.table import (
    COVERAGE,
    Column,
    Fields,
    count,
    figure,
    format_share,
    format_table,
    track_columns,
    unbounded_column,
)
from eci_stream.miss_statistics import LIGHTS
from eci_stream.scores import format_figure, landmarks, quantile_name, revision_matters

_MOST_STRIPS = 10
_STRIP_WIDTH = 120


def chance_column(field: str, title: str) -> Column:
    return Column(title, lambda row: "-" if (p := row[field]) is None else "<0.001" if p < 0.001 else f"{p:.3f}")


def share_column(field: str, title: str) -> Column:
    return Column(title, lambda row: format_share(row[field]))


_LEAD = Column("lead", lambda row: row["lead"], left=True)
LIGHT = Column("light", lambda row: row["light"] or "-", left=True, colour=lambda row: row["light"])
COUNTS = (
    count("n"),
    COVERAGE,
    Column("95% CI", lambda row: f"{format_share(row['coverage_low'])[:-1]}-{format_share(row['coverage_high'])}"),
    count("misses_below", "below"),
    count("misses_above", "above"),
)
MEANS = (figure("mean_width", "mean\nwidth"), figure("median_width", "median\nwidth"), figure("winkler", "Winkler"))
TESTS = (
    count("longest_miss_run", "longest\nmiss run"),
    chance_column("kupiec_p", "Kupiec\np"),
    chance_column("christoffersen_p", "Christof-\nfersen p"),
)


def format_report(report: Sequence[Assessment], quantiles: QuantileScores, width: int | None) -> Iterator[str]:
    """The table, then a strip for each rolling track's leads and for each series' quantiles."""
    lines = [assessment.line for assessment in report]
    yield from _format_lines([vars(line) for line in lines], [], width)
    by_lead = [_lead_strip(each, width) for each in report if each.rolling or each.line.failing_lead]
    yield from _format_strips(by_lead, "--by-lead")
    by_quantile = [_quantile_strip(_title(*key), scores, width) for key, scores in quantiles.items()]
    yield from _format_strips(by_quantile, "--by-quantile")
    yield from _format_notes(lines)


def format_leads(report: Sequence[Assessment], rows: Sequence[Fields], width: int | None) -> Iterator[str]:
    yield from _format_lines(rows, [_LEAD], width)
    yield from _format_notes([assessment.line for assessment in report])


def format_quantiles(rows: Sequence[Fields]) -> list[str]:
    columns = [*track_columns(rows)[:-1], Column("quantile", lambda row: quantile_name(row["p"])), count("n")]
    columns += [share_column("at_or_below", "at or\nbelow"), figure("pinball", "pinball")]
    if any((row["n"], row["pinball"]) != (row["revised_n"], row["revised_pinball"]) for row in rows):
        columns += [
            share_column("revised_at_or_below", "revised, at\nor below"),
            figure("revised_pinball", "revised\npinball"),
        ]
    return format_table(rows, columns)


def _format_lines(rows: Sequence[Fields], keys: Sequence[Column], width: int | None) -> list[str]:
    """One table, or two if one is wider than `width`."""
    names, shape = [*track_columns(rows), *keys], [*MEANS, *unbounded_column(rows), *TESTS]
    revised = any(revision_matters(row["level"], row["coverage"], row["revised_coverage"]) for row in rows)
    coverage = [LIGHT, *([share_column("revised_coverage", "revised\ncoverage")] if revised else []), *COUNTS]
    table = format_table(rows, [*names, *coverage, *shape])
    if width is not None and cell_len(click.unstyle(table[0])) > width:
        return [*format_table(rows, [*names, *coverage]), "", *format_table(rows, [*names, *shape])]
    return table


def tally_lights(lines: Sequence[Line]) -> str:
    lights = [line.light for line in lines]
    tally = [f"{lights.count(light):,} {light}" for light in ("red", "yellow", "green")]
    return ", ".join(tally + ([f"{lights.count(None):,} not judged"] if None in lights else [])) + "."


def _format_notes(lines: Sequence[Line]) -> Iterator[str]:
    yield from ("", tally_lights(lines))
    warming, unlabelled = sum(line.warming for line in lines), sum(line.unlabelled for line in lines)
    if warming or unlabelled:
        yield f"Left out: {warming:,} warming and {unlabelled:,} unlabelled intervals."
    if unbounded := sum(line.unbounded for line in lines):
        yield f"{unbounded:,} intervals have an open side, and so no width."
    if any(revision_matters(line.level, line.coverage, line.revised_coverage) for line in lines):
        yield "The light and what is marked revised go by each label's latest value, and the rest by its first."
    if any((line.overlap or 1) > 1 for line in lines):
        yield "Multi-step forecasts miss in clusters. The light and the CI allow for that; the p-values do not."


def _format_strips(strips: Sequence[Iterator[str]], flag: str) -> Iterator[str]:
    for strip in strips[:_MOST_STRIPS]:
        yield from ("", *strip)
    if len(strips) > _MOST_STRIPS:
        yield from ("", f"{flag} shows these and {len(strips) - _MOST_STRIPS:,} more.")


def _lead_strip(assessment: Assessment, width: int | None) -> Iterator[str]:
    line = assessment.line
    yield f"Coverage by lead: {_title(line.series, line.horizon)}, {line.level * 100:g}%"
    revised = revision_matters(line.level, line.coverage, line.revised_coverage)
    labels = ["lead", "light", "revised coverage" if revised else "coverage", "n"]
    yield from _strip(labels, {name: _lead_cells(part) for name, part in assessment.leads.items()}, width)


def _lead_cells(part: Part) -> list[str]:
    line = part.line
    state = line.light or ("warming" if line.warming else "-")
    return [state, format_share(line.revised_coverage), f"{line.revised_n:,}"]


def _quantile_strip(title: str, scores: Sequence[QuantileScore], width: int | None) -> Iterator[str]:
    revised = any((score.n, score.pinball) != (score.revised_n, score.revised_pinball) for score in scores)
    loss = format_figure(fmean(score.revised_pinball for score in scores))
    yield f"Quantiles{', by revised labels' if revised else ''}: {title}, mean pinball loss {loss}"
    shown = landmarks([score.p for score in scores])
    cells = {
        quantile_name(score.p): [format_share(score.revised_at_or_below), format_figure(score.revised_pinball)]
        for score in scores
        if score.p in shown
    }
    yield from _strip(["quantile", "at or below", "pinball"], cells, width)
    if len(shown) < len(scores):
        worst = max(scores, key=lambda score: abs(score.revised_at_or_below - score.p))
        yield (
            f"Of all {len(scores)}, the furthest off is {quantile_name(worst.p)}, with "
            f"{format_share(worst.revised_at_or_below)} at or below. --by-quantile shows each."
        )


def _strip(labels: Sequence[str], cells: Mapping[str, Sequence[str]], width: int | None) -> Iterator[str]:
    """A table on its side, with a column for each key of `cells`, wrapped to fit."""
    heading, *names = labels
    rows = [{"": name} | {key: texts[place] for key, texts in cells.items()} for place, name in enumerate(names)]
    groups: list[list[str]] = []
    room = 0
    for key, texts in cells.items():
        size = max(map(len, [key, *texts])) + 2
        if size > room:
            groups.append([])
            room = (width or _STRIP_WIDTH) - max(map(len, labels))
        groups[-1].append(key)
        room -= size
    for keys in groups:
        if keys is not groups[0]:
            yield ""
        yield from format_table(rows, [Column(heading, lambda row: row[""], left=True), *map(_strip_column, keys)])


def _strip_column(key: str) -> Column:
    return Column(key, lambda row: row[key], colour=lambda row: row[key] if row[key] in LIGHTS else None)


def _title(series: str, horizon: str | None) -> str:
    return printable(series if horizon is None else f"{series}, horizon {horizon}")
