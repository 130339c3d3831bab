"""The coverage report as text for a person."""

from collections.abc import Iterator, Sequence

import click
from rich.cells import cell_len

from eci_stream.audit.report import Line
from eci_stream.cli.table import (
    COVERAGE,
    Column,
    count,
    figure,
    format_share,
    format_table,
    track_columns,
    unbounded_column,
)


def _chance(field: str, title: str) -> Column:
    return Column(title, lambda row: "-" if (p := row[field]) is None else "<0.001" if p < 0.001 else f"{p:.3f}")


_COVERAGE = (
    Column("light", lambda row: row["light"] or "-", left=True, colour=lambda row: row["light"]),
    count("n"),
    COVERAGE,
    Column("95% CI", lambda row: f"{format_share(row['coverage_low'])[:-1]}-{format_share(row['coverage_high'])}"),
    count("misses_below", "below"),
    count("misses_above", "above"),
)
_MEANS = (figure("mean_width", "mean\nwidth"), figure("median_width", "median\nwidth"), figure("winkler", "Winkler"))
_TESTS = (
    count("longest_miss_run", "longest\nmiss run"),
    _chance("kupiec_p", "Kupiec\np"),
    _chance("christoffersen_p", "Christof-\nfersen p"),
)


def format_report(lines: Sequence[Line], width: int | None) -> Iterator[str]:
    """One table, or two if one is wider than `width`."""
    rows = [vars(line) for line in lines]
    names, shape = track_columns(rows), [*_MEANS, *unbounded_column(rows), *_TESTS]
    table = format_table(rows, [*names, *_COVERAGE, *shape])
    if width is not None and cell_len(click.unstyle(table[0])) > width:
        table = [*format_table(rows, [*names, *_COVERAGE]), "", *format_table(rows, [*names, *shape])]
    yield from table
    yield ""
    lights = [line.light for line in lines]
    yield ", ".join(f"{lights.count(light):,} {light}" for light in ("red", "yellow", "green")) + "."
    warming, unlabelled = sum(line.warming for line in lines), sum(line.unlabelled for line in lines)
    if warming or unlabelled:
        yield f"Left out: {warming:,} warming and {unlabelled:,} unlabelled intervals."
    if unbounded := sum(line.unbounded for line in lines):
        yield f"{unbounded:,} intervals have an open side, and so no width."
    if any((line.overlap or 1) > 1 for line in lines):
        yield "Multi-step forecasts miss in clusters. The light and the CI allow for that; the p-values do not."
