"""The coverage report as text for a person."""

from collections.abc import Callable, Iterator, Sequence

import click
from rich.cells import cell_len

from eci_stream.audit.report import Line
from eci_stream.cli.printable import printable


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def _amount(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1000 <= value < 1e9 else f"{value:.4g}"


def _chance(value: float | None) -> str:
    if value is None:
        return "-"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


_Columns = dict[str, Callable[[Line], str]]
_COVERAGE: _Columns = {
    "light": lambda line: line.light or "-",
    "n": lambda line: f"{line.n:,}",
    "coverage": lambda line: _percent(line.coverage),
    "95% CI": lambda line: f"{_percent(line.coverage_low)[:-1]}-{_percent(line.coverage_high)}",
    "below": lambda line: f"{line.misses_below:,}",
    "above": lambda line: f"{line.misses_above:,}",
}
_SHAPE: _Columns = {
    "mean\nwidth": lambda line: _amount(line.mean_width),
    "median\nwidth": lambda line: _amount(line.median_width),
    "Winkler": lambda line: _amount(line.winkler),
    "longest\nmiss run": lambda line: f"{line.longest_miss_run:,}",
    "Kupiec\np": lambda line: _chance(line.kupiec_p),
    "Christof-\nfersen p": lambda line: _chance(line.christoffersen_p),
}
_LEFT_ALIGNED = {"series", "horizon", "light"}


def format_report(lines: Sequence[Line], width: int | None) -> Iterator[str]:
    """One table, or two if one is wider than `width`."""
    names: _Columns = {"series": lambda line: printable(line.series)}
    if any(line.horizon is not None for line in lines):
        names["horizon"] = lambda line: printable(line.horizon or "-")
    names["level"] = lambda line: f"{line.level * 100:.6g}%"
    table = _tabulate(lines, names | _COVERAGE | _SHAPE)
    if width is not None and cell_len(click.unstyle(table[0])) > width:
        table = [*_tabulate(lines, names | _COVERAGE), "", *_tabulate(lines, names | _SHAPE)]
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


def _tabulate(lines: Sequence[Line], columns: _Columns) -> list[str]:
    tall = any("\n" in title for title in columns)
    padded = []
    for title, cell in columns.items():
        head = ["", *title.split("\n")][-2:] if tall else [title]
        texts = [*head, *map(cell, lines)]
        size = max(map(cell_len, texts))
        column = []
        for place, text in enumerate(texts):
            gap = " " * (size - cell_len(text))
            if place < len(head):
                text = click.style(text, bold=True)
            elif title == "light" and text != "-":
                text = click.style(text, fg=text)
            column.append(text + gap if title in _LEFT_ALIGNED else gap + text)
        padded.append(column)
    return ["  ".join(row) for row in zip(*padded, strict=True)]
