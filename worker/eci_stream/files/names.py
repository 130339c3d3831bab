"""Reads the columns that hold names: series and horizons."""

import re
import unicodedata

import numpy as np

from eci_stream.engine.events import Horizon
from eci_stream.files.cells import MISSING, Cell, text_of
from eci_stream.files.columns import NO_TIME, Times
from eci_stream.files.headers import header_key
from eci_stream.files.keys import Coded, distinct_rows, key_of
from eci_stream.files.table import Table, quoted

_DEFAULT_SERIES = "default"


def _name(cell: Cell) -> str:
    """A name without the invisible differences that saving and pasting bring."""
    text = unicodedata.normalize("NFC", text_of(cell))
    text = re.sub("[\\u00a0\\u202f]", " ", text).strip(" \0\u200b\ufeff")
    return text.encode(errors="backslashreplace").decode()


def series_named(given: str | None) -> str:
    return _name(given or _DEFAULT_SERIES)


def read_series(table: Table, given: str | None, times: Times) -> Coded[str]:
    places = table.header.places.get("series")
    if not places:
        return Coded.repeated(series_named(given), len(times))
    series, *others = parts = [table.columns[place].coded().map(_name) for place in places]
    if others:
        firsts, codes = distinct_rows(key_of(*(part.codes for part in parts)))
        names = list(zip(*(part[firsts].tolist() for part in parts), strict=True))
        series = Coded(codes, names).map(lambda name: "/".join(name) if any(name) else "")
    is_data = np.logical_or.reduce([cells.filled() for cells in map(table.cells, ("forecast", "actual")) if cells])
    rows = np.flatnonzero(is_data & (times != NO_TIME))
    rows = rows[distinct_rows(series.codes[rows])[0]]
    first_rows = dict(zip(series[rows].tolist(), rows.tolist(), strict=True))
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


def read_horizons(table: Table) -> Coded[Horizon]:
    cells = table.cells("horizon")
    return cells.coded().map(_horizon) if cells else Coded.repeated(None, len(table.lines))


def _horizon(cell: Cell) -> Horizon:
    text = _name(cell)
    # A data frame writes 3 as 3.0 once the column has a gap.
    whole = re.fullmatch(r"(0|-?[1-9][0-9]{0,14})(?:[.,]0+)?", text)
    return int(whole[1]) if whole else None if text.lower() in MISSING else text
