"""Picks one table's rows out of a file that holds several, or that is many downloads joined end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from eci_stream.errors import InputError
from eci_stream.files.cells import Cell, Rows, text_of
from eci_stream.files.headers import Header, header_key
from eci_stream.files.stamps import parse_stamp

_MOST_TITLES = 100


@dataclass
class Sections:
    """Passes on the rows under each copy of `header`. `titles` are the rows above its first copy."""

    name: str
    header: Header
    titles: list[Sequence[Cell]]
    # The width of the latest copy of the header, which may gain columns from one download to the next.
    width: int = 0
    # The lines where other tables start, and how many rows they have.
    others: list[int] = field(default_factory=list)
    other_rows: int = 0
    # Whether the next rows pass and change nothing here, if they are as wide and their time starts with a digit.
    is_steady: bool = False

    def __post_init__(self) -> None:
        self.width = len(self.header.names)
        self._keys = {place: header_key(self.header.names[place]) for place in self.header.used()}
        self._time = self.header.places["time"][0]
        self._title_starts: set[tuple[Cell, ...]] = set()
        table_width = None
        for cells in self.titles:
            if self._is_header(cells):
                table_width = len(cells)
            # The rows of an earlier table are no titles, and may start as the wanted rows do.
            elif len(cells) != table_width and len(cells) > 1 and all(cells[:2]):
                self._title_starts.add(tuple(cells[:2]))

    def rows(self, rows: Rows) -> Rows:
        rows = self._without_titles(rows) if self._title_starts else rows
        time, after_gap, has_data = self._time, False, False
        other: Sequence[Cell] | None = None
        is_certain, start = False, 0
        for line, cells in rows:
            self.is_steady = False
            lead = cells[time] if time < len(cells) else ""
            is_dated = not isinstance(lead, str) or lead[:1].isdigit()
            if not is_dated and not any(map(text_of, cells)):
                after_gap = True
                continue
            if not is_dated and self._is_header(cells):
                if self._is_ours(line, cells):
                    other, has_data, self.width = None, False, len(cells)
                elif (is_kin := self._is_kin(cells)) or (after_gap and has_data):
                    is_certain = is_kin or self._is_full(cells) or (other is not None and is_certain)
                    other, start = cells, line
            elif other is not None and (is_certain or not self._fits(cells, other)):
                if start not in self.others[-1:]:
                    self.others.append(start)
                self.other_rows += 1
                after_gap = False
                continue
            else:
                other, has_data, self.is_steady = None, True, not self._title_starts
            after_gap = False
            if other is None or not is_certain:
                yield line, cells

    def _without_titles(self, rows: Rows) -> Rows:
        """A title can have anything in the wanted columns. It is known by its start and by the header that follows."""
        held: list[tuple[int, Sequence[Cell]]] = []
        for line, cells in rows:
            if len(held) < _MOST_TITLES and tuple(cells[:2]) in self._title_starts and not self._is_header(cells):
                held.append((line, cells))
                continue
            if held:
                if not any(map(text_of, cells)):
                    continue
                if not self._is_header(cells) or len(held) > len(self.titles):
                    yield from held
                held = []
            yield line, cells
        yield from held

    def _is_header(self, cells: Sequence[Cell]) -> bool:
        """Mostly words, with no time in it, and no number where one is wanted unless the header has that too."""
        for place, key in self._keys.items():
            text = text_of(cells[place]) if place < len(cells) else ""
            if text.lstrip("+-(")[:1].isdigit() and header_key(text) != key:
                return False
        texts = list(filter(None, map(text_of, cells)))
        words = sum(text.lstrip("#[( ")[:1].isalpha() for text in texts)
        return words >= 2 and 2 * words > len(texts) and not any(map(parse_stamp, texts))

    def _is_ours(self, line: int, cells: Sequence[Cell]) -> bool:
        keys = [header_key(text_of(cell)) for cell in cells]
        if all(keys[place : place + 1] == [key] for place, key in self._keys.items()):
            return True
        if set(self._keys.values()) <= set(keys):
            raise InputError(
                f"{self.name}, line {line}: a second table starts here, with these columns in other places. "
                "Save it as its own file."
            )
        return False

    def _is_kin(self, cells: Sequence[Cell]) -> bool:
        """A remark seldom repeats a column's name, so this is a header even with no empty line before it."""
        keys = [header_key(text_of(cell)) for cell in cells]
        return self._keys[self._time] in keys or (bool(keys[0]) and keys[0] == header_key(self.header.names[0]))

    def _is_full(self, cells: Sequence[Cell]) -> bool:
        """Whether it gives each wanted column another name."""
        return all(place < len(cells) and text_of(cells[place])[:1].isalpha() for place in self._keys)

    def _fits(self, cells: Sequence[Cell], other: Sequence[Cell]) -> bool:
        """Whether a row below what may be a header, or just a remark, belongs to the wanted table after all."""
        if len(cells) == len(other) != self.width or len(cells) <= self._time:
            return False
        text = text_of(cells[self._time])
        return not text or parse_stamp(text) is not None or (len(text) > 4 and text.replace(".", "").isdigit())
