"""The wanted columns of a file's table, not yet parsed."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from pathlib import Path

import numpy as np

from eci_stream.errors import InputError
from eci_stream.files import limits
from eci_stream.files.blocks import split_block, start_with_digits
from eci_stream.files.cell_column import CellColumn
from eci_stream.files.cells import Cell, Grid, Rows, text_of
from eci_stream.files.containers import display_name, load
from eci_stream.files.grids import grids_of
from eci_stream.files.header_search import find_header
from eci_stream.files.headers import Header
from eci_stream.files.keys import Integers, key_of
from eci_stream.files.options import FileOptions
from eci_stream.files.progress import progress_bar
from eci_stream.files.sections import Sections

_log = logging.getLogger("eci_stream.files")

_SAMPLE_ROWS = 1000
_PACKED_ROWS = 10_000


@dataclass
class Table:
    """A file's cells, not yet parsed: the wanted columns by their place in the header, and each row's line."""

    name: str
    grid: Grid
    header: Header
    header_line: int
    lines: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    columns: dict[int, CellColumn] = field(default_factory=dict)
    # The first rows in full: other columns can show how this file writes its numbers and dates.
    sample: list[Sequence[Cell]] = field(default_factory=list)
    _keys: dict[tuple[str, ...], Integers] = field(default_factory=dict)

    def cells(self, role: str) -> CellColumn | None:
        return self.columns[self.header.places[role][0]] if role in self.header.places else None

    def keys_of(self, *roles: str) -> Integers:
        """For each row a number, which is equal where the texts in these roles' columns are."""
        if roles not in self._keys:
            columns = [self.columns[place] for role in roles for place in self.header.places.get(role, ())]
            self._keys[roles] = key_of(np.zeros(len(self.lines), np.int64), *(one.texts().codes for one in columns))
        return self._keys[roles]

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
    with progress_bar(f"Reading {Path(name).name}", None) as progress:
        filler = _Filler(table, sections, progress)
        filler.fill(found.rows if found.grid.is_typed else sections.rows(found.rows))
    # The file's bytes go before the columns are put together.
    table.grid = replace(table.grid, rows=lambda: iter(()))
    del found
    filler.finish()
    if sections.others:
        skipped = f"{counted(sections.other_rows, 'row')} in {counted(len(sections.others), 'such table')}"
        _log.warning(
            "%s, line %d: a table with other columns starts here. Skipped %s.", name, sections.others[0], skipped
        )
    return table


class _Filler:
    """Gathers the wanted cells: a row at a time, or a block of lines at a time where no row needs a closer look."""

    def __init__(self, table: Table, sections: Sections, progress: Callable[[int], None]) -> None:
        self._table, self._sections, self._progress = table, sections, progress
        self._places, self._time = table.header.used(), table.header.places["time"][0]
        self._count = 0
        self._short: list[int] = []
        self._picked: list[tuple[Cell, ...]] = []
        self._picked_lines: list[int] = []
        self._parts: dict[int, list[CellColumn]] = {place: [] for place in self._places}
        self._lines = [table.lines]

    def fill(self, rows: Rows) -> None:
        table, places, picked = self._table, self._places, self._picked
        # The first place comes twice so that itemgetter gives a tuple even for one column.
        pick, needed, delimiter = itemgetter(*places, places[0]), places[-1] + 1, table.grid.delimiter
        table.grid.shortcut.take = self._take_block
        for line, cells in rows:
            if len(cells) != (width := self._sections.width):
                limits.check_shape(table.name, 0, len(cells))
                if delimiter and len(cells) > width and _spills(cells, width):
                    raise InputError(
                        f"{table.name}, line {line}: there are {len(cells)} cells under a header of {width}. "
                        f"Put quotes round any cell that contains {delimiter!r}."
                    )
                if len(cells) < needed:
                    if delimiter and len(cells) > self._time and _has_digit(cells[1:]):
                        self._short.append(self._count + len(picked))
                    cells = [*cells, *[""] * (needed - len(cells))]
            if cells[places[0]] in ("", " ") and not any(map(text_of, cells)):
                continue
            picked.append(pick(cells))
            self._picked_lines.append(line)
            if len(table.sample) < _SAMPLE_ROWS:
                table.sample.append(cells)
            elif len(picked) >= _PACKED_ROWS:
                self._pack()
        table.grid.shortcut.take = None
        self._pack()

    def finish(self) -> None:
        table, short = self._table, self._short
        table.lines = np.concatenate(self._lines)
        table.columns = {place: CellColumn.joined(self._parts.pop(place)) for place in self._places}
        if short:
            table.notice(short[0], f"{counted(len(short), 'row')} ended early. The missing cells count as empty.")

    def _take_block(self, block: bytes, line: int) -> int:
        table, sections = self._table, self._sections
        if len(table.sample) < _SAMPLE_ROWS or not sections.is_steady or not table.grid.delimiter:
            return 0
        columns = split_block(block, table.grid.delimiter, sections.width, self._places)
        if columns is None or not start_with_digits(columns[self._places.index(self._time)]):
            return 0
        self._pack()
        self._add(list(map(CellColumn, columns)), np.arange(line, line + len(columns[0])))
        return len(columns[0])

    def _pack(self) -> None:
        if self._picked:
            columns = list(zip(*self._picked, strict=True))[:-1]
            self._add(list(map(CellColumn.of, columns)), np.array(self._picked_lines))
            self._picked.clear()
            self._picked_lines.clear()

    def _add(self, columns: list[CellColumn], lines: Integers) -> None:
        for parts, column in zip(self._parts.values(), columns, strict=True):
            parts.append(column)
        self._lines.append(lines)
        self._count += len(lines)
        self._progress(self._count)


def _has_digit(cells: Sequence[Cell]) -> bool:
    return any(text_of(cell).lstrip("+-")[:1].isdigit() for cell in cells)


def _spills(cells: Sequence[Cell], width: int) -> bool:
    """Whether a data row has more cells than the header. A footer's sentence may have any number of commas."""
    return any(map(text_of, cells[width:])) and sum(_has_digit([cell]) for cell in cells) > 2
