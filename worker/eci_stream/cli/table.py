"""The one way that a command prints a table, and the columns that several commands share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import click
from rich.cells import cell_len

from eci_stream.cli.printable import printable
from eci_stream.scores import format_figure

Fields: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Column:
    """A heading, which may have two lines, and how to write each row's cell."""

    title: str
    cell: Callable[[Fields], str]
    left: bool = False
    colour: Callable[[Fields], str | None] = lambda row: None


def format_table(rows: Sequence[Fields], columns: Sequence[Column]) -> list[str]:
    """The lines of the table, for `click.echo`, which drops the styles unless it writes to a terminal."""
    height = max(column.title.count("\n") for column in columns) + 1
    padded = []
    for column in columns:
        head = ["", *column.title.split("\n")][-height:]
        texts = [*head, *(printable(column.cell(row)) for row in rows)]
        styled = [click.style(text, bold=True) for text in head]
        for row, text in zip(rows, texts[height:], strict=True):
            styled.append(click.style(text, fg=colour) if (colour := column.colour(row)) else text)
        size = max(map(cell_len, texts))
        gaps = (" " * (size - cell_len(text)) for text in texts)
        padded.append([text + gap if column.left else gap + text for text, gap in zip(styled, gaps, strict=True)])
    return ["  ".join(line) for line in zip(*padded, strict=True)]


def format_share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"


def count(field: str, title: str | None = None) -> Column:
    return Column(title or field, lambda row: f"{row[field]:,}")


def figure(field: str, title: str) -> Column:
    return Column(title, lambda row: format_figure(row[field]))


LEVEL = Column("level", lambda row: f"{row['level'] * 100:g}%")
COVERAGE = Column("coverage", lambda row: format_share(row["coverage"]))


def track_columns(rows: Sequence[Fields]) -> list[Column]:
    """The series, the horizon if any row has one, and the level."""
    series = Column("series", lambda row: row["series"], left=True)
    horizon = Column("horizon", lambda row: "-" if row["horizon"] is None else str(row["horizon"]), left=True)
    return [series, horizon, LEVEL] if any(row["horizon"] is not None for row in rows) else [series, LEVEL]


def unbounded_column(rows: Sequence[Fields]) -> list[Column]:
    """Goes beside every mean, unless no interval is left out of one."""
    return [count("unbounded")] if any(row["unbounded"] for row in rows) else []
