"""The wanted columns of a file's table, not yet parsed."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path

from eci_stream.errors import InputError
from eci_stream.files import limits
from eci_stream.files.cells import Cell, Grid, Rows, text_of
from eci_stream.files.containers import display_name, load
from eci_stream.files.grids import grids_of
from eci_stream.files.header_search import find_header
from eci_stream.files.headers import Header
from eci_stream.files.options import FileOptions
from eci_stream.files.progress import progress_bar
from eci_stream.files.sections import Sections

_log = logging.getLogger("eci_stream.files")

_SAMPLE_ROWS = 1000


@dataclass
class Table:
    """A file's cells, not yet parsed: the wanted columns by their place in the header, and each row's line."""

    name: str
    grid: Grid
    header: Header
    header_line: int
    lines: list[int] = field(default_factory=list)
    columns: dict[int, list[Cell]] = field(default_factory=dict)
    # The first rows in full: other columns can show how this file writes its numbers and dates.
    sample: list[Sequence[Cell]] = field(default_factory=list)

    def cells(self, role: str) -> list[Cell] | None:
        return self.columns[self.header.places[role][0]] if role in self.header.places else None

    def has_value(self, row: int) -> bool:
        """Whether a row has a forecast or an actual, as far as can be told before they are parsed."""
        columns = filter(None, map(self.cells, ("forecast", "actual")))
        return any(character.isdigit() for cells in columns for character in text_of(cells[row]))

    def title(self, role: str) -> str:
        return " ".join(self.header.names[place] for place in self.header.places[role])

    def sampled_texts(self) -> set[str]:
        return {cell.strip() for cells in self.sample for cell in cells if isinstance(cell, str)}

    def error(self, row: int | None, sentence: str) -> InputError:
        """An error about a row, or with None about the header."""
        return InputError(self._located(row, sentence))

    def notice(self, row: int | None, sentence: str) -> None:
        _log.warning("%s", self._located(row, sentence))

    def _located(self, row: int | None, sentence: str) -> str:
        return f"{self.name}, line {max(self.header_line, 1) if row is None else self.lines[row]}: {sentence}"


def quoted(cell: Cell) -> str:
    text = text_of(cell)
    return repr(text if len(text) <= 60 else text[:60] + "...")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def read_table(path: Path | str, options: FileOptions, roles: frozenset[str]) -> Table:
    name = display_name(path)
    found = find_header(name, grids_of(name, load(path), options), options, roles)
    table = Table(name, found.grid, found.header, found.line)
    for sentence in table.header.notices:
        table.notice(None, sentence)
    sections = Sections(name, found.header, found.titles)
    _fill(table, found.rows if found.grid.is_typed else sections.rows(found.rows), sections)
    if sections.others:
        skipped = f"{counted(sections.other_rows, 'row')} in {counted(len(sections.others), 'such table')}"
        _log.warning(
            "%s, line %d: a table with other columns starts here. Skipped %s.", name, sections.others[0], skipped
        )
    return table


def _fill(table: Table, rows: Rows, sections: Sections) -> None:
    places = table.header.used()
    # The first place comes twice so that itemgetter gives a tuple even for one column.
    pick, needed, time = itemgetter(*places, places[0]), places[-1] + 1, table.header.places["time"][0]
    delimiter = table.grid.delimiter
    picked: list[tuple[Cell, ...]] = []
    short: list[int] = []
    with progress_bar(f"Reading {Path(table.name).name}", None) as progress:
        for line, cells in rows:
            if len(cells) != (width := sections.width):
                limits.check_shape(table.name, 0, len(cells))
                if delimiter and len(cells) > width and _spills(cells, width):
                    raise InputError(
                        f"{table.name}, line {line}: there are {len(cells)} cells under a header of {width}. "
                        f"Put quotes round any cell that contains {delimiter!r}."
                    )
                if len(cells) < needed:
                    if delimiter and len(cells) > time and _has_digit(cells[1:]):
                        short.append(len(picked))
                    cells = [*cells, *[""] * (needed - len(cells))]
            if cells[places[0]] in ("", " ") and not any(map(text_of, cells)):
                continue
            picked.append(pick(cells))
            table.lines.append(line)
            if len(picked) <= _SAMPLE_ROWS:
                table.sample.append(cells)
            elif len(picked) % 10_000 == 0:
                progress(len(picked))
    table.columns = {place: [cells[at] for cells in picked] for at, place in enumerate(places)}
    if short:
        table.notice(short[0], f"{counted(len(short), 'row')} ended early. The missing cells count as empty.")


def _has_digit(cells: Sequence[Cell]) -> bool:
    return any(text_of(cell).lstrip("+-")[:1].isdigit() for cell in cells)


def _spills(cells: Sequence[Cell], width: int) -> bool:
    """Whether a data row has more cells than the header. A footer's sentence may have any number of commas."""
    return any(map(text_of, cells[width:])) and sum(_has_digit([cell]) for cell in cells) > 2
