"""Finds the table in a file, under any title rows, and keeps the columns that are wanted."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter
from pathlib import Path

from eci_stream.errors import InputError
from eci_stream.files.containers import display_name, load
from eci_stream.files.grids import Cell, Grid, Rows, grids_of
from eci_stream.files.headers import Header, header_key, match_header
from eci_stream.files.options import FileOptions
from eci_stream.files.progress import progress_bar

_log = logging.getLogger("eci_stream.files")

_TITLE_ROWS = 100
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


def text_of(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell.strip()
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def quoted(cell: Cell) -> str:
    text = text_of(cell)
    return repr(text if len(text) <= 60 else text[:60] + "...")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def read_table(path: Path | str, options: FileOptions, roles: frozenset[str]) -> Table:
    name = display_name(path)
    table, rows = _find_header(name, grids_of(name, load(path), options), options, roles)
    for sentence in table.header.notices:
        table.notice(None, sentence)
    _fill(table, rows)
    return table


def _find_header(name: str, grids: Iterable[Grid], options: FileOptions, roles: frozenset[str]) -> tuple[Table, Rows]:
    found: list[tuple[Table, Rows]] = []
    near_misses: list[Table] = []
    unreadable: InputError | None = None
    for grid in grids:
        rows = grid.rows()
        try:
            for line, cells in islice(rows, _TITLE_ROWS):
                if len(cells) < 2 and near_misses:
                    continue
                table = Table(name, grid, match_header(list(map(text_of, cells)), options, roles), line)
                if not table.header.problems:
                    found.append((table, rows))
                    break
                near_misses.append(table)
        except InputError as error:
            unreadable = unreadable or error
        if found and grid.sheet is None:
            break
    if len(found) > 1:
        sheets = [table.grid.sheet for table, _ in found]
        raise InputError(f"{name} has these columns on several sheets. Give --sheet one of {sheets}.")
    if found:
        return found[0]
    nearest = max(near_misses, key=_likeness_to_header, default=None)
    if nearest and (nearest.header.places or not unreadable):
        guess = nearest.grid.guessed_encoding
        hint = f" The file is not UTF-8 and was read as {guess}; --encoding changes that." if guess else ""
        raise nearest.error(None, nearest.header.problems[0] + hint)
    raise unreadable or InputError(f"There is nothing in {name}: it is empty.")


def _likeness_to_header(table: Table) -> tuple[int, int]:
    return len(table.header.places), sum(name[:1].isalpha() for name in table.header.names)


def _fill(table: Table, rows: Rows) -> None:
    places = sorted({place for places in table.header.places.values() for place in places})
    # The first place comes twice so that itemgetter gives a tuple even for one column.
    pick, width, needed = itemgetter(*places, places[0]), len(table.header.names), places[-1] + 1
    delimiter = table.grid.delimiter
    picked: list[tuple[Cell, ...]] = []
    short: list[int] = []
    with progress_bar(f"Reading {Path(table.name).name}", None) as progress:
        for line, cells in rows:
            if len(cells) != width:
                if delimiter and len(cells) > width and _spills(cells, width):
                    raise InputError(
                        f"{table.name}, line {line}: there are {len(cells)} cells under a header of {width}. "
                        f"Put quotes round any cell that contains {delimiter!r}."
                    )
                if len(cells) < needed:
                    if delimiter and len(cells) > 1 and any(cells) and _has_digit(cells[1:]):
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
    _refuse_reordered_header(table)


def _has_digit(cells: Sequence[Cell]) -> bool:
    return any(text_of(cell).lstrip("+-")[:1].isdigit() for cell in cells)


def _spills(cells: Sequence[Cell], width: int) -> bool:
    """Whether a data row has more cells than the header. A footer's sentence may have any number of commas."""
    return any(map(text_of, cells[width:])) and sum(_has_digit([cell]) for cell in cells) > 2


def _refuse_reordered_header(table: Table) -> None:
    """Files joined end to end repeat their header. If its columns move, the rows below would be misread."""
    names = table.header.names
    keys = {header_key(names[place]) for place in table.columns}
    first = table.header.places["time"][0]
    for row, cell in enumerate(table.columns[first]):
        if isinstance(cell, str) and cell[:1].isalpha() and header_key(cell) in keys:
            for place, column in table.columns.items():
                if (key := header_key(text_of(column[row]))) and key != header_key(names[place]):
                    raise table.error(row, "a second table starts here, with other columns. Save it as its own file.")
