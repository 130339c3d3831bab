"""Finds the row that has the wanted columns: under any titles, in any sheet, or below other tables."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice

from eci_stream.errors import InputError
from eci_stream.files import limits
from eci_stream.files.cells import Cell, Grid, Rows, text_of
from eci_stream.files.headers import Header, given_names, header_key, match_header
from eci_stream.files.options import FileOptions

_TITLE_ROWS = 100
_ROWS_BELOW = 10
# Matching is slow, so a look ends once it has tried this many cells.
_MOST_CELLS = 50_000


@dataclass
class Found:
    """A header, the file's first rows if they are above it, and all the rows below."""

    grid: Grid
    header: Header
    line: int
    titles: list[Sequence[Cell]]
    rows: Rows


def find_header(name: str, grids: Iterable[Grid], options: FileOptions, roles: frozenset[str]) -> Found:
    search = _Search(name, options, roles)
    found: list[Found] = []
    for grid in grids:
        if not found or grid.sheet is not None:
            found += search.look(grid, 1 if grid.is_typed else _TITLE_ROWS, lambda cells: True)
        if found and grid.sheet is None:
            break
    if len(found) > 1:
        places = "in several arrays" if found[0].grid.is_typed else "on several sheets"
        raise InputError(f"{name} has these columns {places}. Give --sheet one of {[one.grid.sheet for one in found]}.")
    given = given_names(options)
    values = {header_key(name) for role in ("forecast", "actual") if role in roles for name in given[role]}
    if not found and values and search.nearest and not search.nearest.grid.is_typed:
        # Below other tables, which may be long, only a row with the name of a wanted column is worth trying.
        is_wanted = lru_cache(4096)(lambda text: header_key(text) in values)
        found = search.look(
            search.nearest.grid,
            limits.ROWS,
            lambda cells: any(is_wanted(cell) for cell in cells if isinstance(cell, str) and not cell[:1].isdigit()),
        )
    if found:
        return found[0]
    if (nearest := search.nearest) and (nearest.header.places or not search.unreadable):
        guess = nearest.grid.guessed_encoding
        hint = f" The file is not UTF-8 and was read as {guess}; --encoding changes that." if guess else ""
        raise InputError(f"{name}, line {max(nearest.line, 1)}: {nearest.header.problems[0]}{hint}")
    raise search.unreadable or InputError(f"There is nothing in {name}: it is empty.")


class _Search:
    """Keeps the row that came nearest to being the header, and the first error, to say why none was found."""

    def __init__(self, name: str, options: FileOptions, roles: frozenset[str]) -> None:
        self._name, self._options, self._roles = name, options, roles
        self.nearest: Found | None = None
        self.unreadable: InputError | None = None

    def look(self, grid: Grid, most_rows: int, is_worth_trying: Callable[[Sequence[Cell]], bool]) -> list[Found]:
        rows, tried = _Lookahead(grid.rows()), 0
        titles: list[Sequence[Cell]] = []
        try:
            for line, cells in islice(rows, most_rows):
                limits.check_shape(self._name, 0, len(cells))
                if (len(cells) > 1 or not self.nearest) and is_worth_trying(cells):
                    header = match_header(list(map(text_of, cells)), rows.peek(), self._options, self._roles)
                    found = Found(grid, header, line, titles, rows.rest())
                    if not header.problems:
                        return [found]
                    if not self.nearest or _likeness(header) > _likeness(self.nearest.header):
                        self.nearest = found
                    if (tried := tried + len(cells)) > _MOST_CELLS:
                        break
                if line <= _TITLE_ROWS and any(cells):
                    titles.append(cells)
        except limits.LimitError:
            raise
        except InputError as error:
            self.unreadable = self.unreadable or error
        return []


def _likeness(header: Header) -> tuple[int, int]:
    return len(header.places), sum(name[:1].isalpha() for name in header.names)


class _Lookahead:
    """Rows, of which the next few can be seen early. An error among those is raised in its turn."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._ahead: deque[tuple[int, Sequence[Cell]]] = deque()
        self._error: InputError | None = None

    def __iter__(self) -> Rows:
        while self._ahead or self.peek():
            yield self._ahead.popleft()
        if self._error:
            raise self._error

    def peek(self) -> list[Sequence[Cell]]:
        try:
            self._ahead.extend(islice(self._rows, _ROWS_BELOW - len(self._ahead)))
        except InputError as error:
            self._error = error
        return [cells for _, cells in self._ahead]

    def rest(self) -> Rows:
        return iter(self) if self._error else chain(self._ahead, self._rows)
