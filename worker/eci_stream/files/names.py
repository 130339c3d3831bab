"""Reads the columns that hold names: series and horizons."""

import re
import unicodedata
from sys import intern

from eci_stream.files.cells import MISSING, Cell, text_of
from eci_stream.files.headers import header_key
from eci_stream.files.table import Table, quoted

_DEFAULT_SERIES = "default"


def _name(cell: Cell) -> str:
    """A name without the invisible differences that saving and pasting bring."""
    text = unicodedata.normalize("NFC", text_of(cell))
    text = re.sub("[\\u00a0\\u202f]", " ", text).strip(" \0\u200b\ufeff")
    return text.encode(errors="backslashreplace").decode()


def series_named(given: str | None) -> str:
    return _name(given or _DEFAULT_SERIES)


def read_series(table: Table, given: str | None, times: list[int | None]) -> list[str]:
    places = table.header.places.get("series")
    if not places:
        return [series_named(given)] * len(times)
    parts = []
    for place in places:
        names = {cell: _name(cell) for cell in set(table.columns[place])}
        parts.append([names[cell] for cell in table.columns[place]])
    series = (
        parts[0]
        if len(parts) == 1
        else [intern("/".join(part)) if any(part) else "" for part in zip(*parts, strict=True)]
    )
    values = [column for column in map(table.cells, ("forecast", "actual")) if column]
    first_rows: dict[str, int] = {}
    for row, name in enumerate(series):
        if name not in first_rows and times[row] is not None and any(text_of(column[row]) for column in values):
            first_rows[name] = row
    if "" in first_rows:
        raise table.error(first_rows[""], f"the column {table.title('series')!r} is empty. Every row needs its series.")
    _warn_of_misspellings(table, first_rows)
    return series


def _warn_of_misspellings(table: Table, first_rows: dict[str, int]) -> None:
    guess = table.grid.guessed_encoding
    if guess and (name := next((name for name in first_rows if not name.isascii()), None)):
        table.notice(
            first_rows[name], f"the file is not UTF-8. Read as {guess}, it has {quoted(name)}; --encoding changes that."
        )
    spellings: dict[str, str] = {}
    for name, row in first_rows.items():
        # Numbers keep their separators: 1-12 and 11-2 are plainly two series.
        key = header_key(re.sub(r"(?<=\d)[-_ ](?=\d)", "/", name)).rstrip(".")
        if (other := spellings.setdefault(key, name)) != name:
            table.notice(
                row, f"{quoted(name)} and {quoted(other)} count as two series. If they are one, spell them alike."
            )
            return


def read_horizons(table: Table) -> list[str | int | None]:
    cells = table.cells("horizon") or [""] * len(table.lines)
    horizons: dict[Cell, str | int | None] = {}
    for cell in set(cells):
        text = _name(cell)
        # A data frame writes 3 as 3.0 once the column has a gap.
        whole = re.fullmatch(r"(0|-?[1-9][0-9]{0,14})(?:[.,]0+)?", text)
        horizons[cell] = int(whole[1]) if whole else None if text.lower() in MISSING else text
    return [horizons[cell] for cell in cells]
