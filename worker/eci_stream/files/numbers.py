"""Reads columns of numbers, whichever decimal mark and thousands separator the file uses."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from math import nan
from statistics import median

import numpy as np
import orjson

from eci_stream.files.cell_column import Bytes, CellColumn, letters_of
from eci_stream.files.cells import MISSING, Cell
from eci_stream.files.columns import Floats
from eci_stream.files.table import Table, quoted

_DASHES = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | {"\u2019": "'"})


def _number_pattern(mark: str, separator: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{separator} ']\d{{3}})+|[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_PATTERNS = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_TO_PYTHON = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}
_BARE_LETTERS = b"0123456789+-.,eE\0"
_SHOWING_ROWS = 1000
_CHUNK = 8192


def _tidy(text: str) -> str:
    """A number without its currency sign, and with a plain minus in front if it is negative."""
    if not text.isascii() or "$" in text:
        text = unicodedata.normalize("NFKC", text).translate(_DASHES)
        text = "".join(c for c in text if unicodedata.category(c) not in ("Sc", "Cf"))
    text = text.strip().lower().removeprefix("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if text in MISSING:
        return ""
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    if text.endswith("-"):
        return "-" + text[:-1].strip()
    return "-" + text[1:].lstrip() if text.startswith("- ") else text


def _marks(text: str) -> list[str]:
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_marks(_tidy(cell)))


def read_numbers(table: Table, role: str, decimal: str | None) -> Floats | None:
    """A column's values, with NaN where there is none."""
    column = table.cells(role)
    if column is None:
        return None
    values = _bare(column, decimal, table.grid.delimiter)
    if values is None:
        values = np.array(_spelled(table, role, column.tolist(), decimal), np.float64)
    if (is_infinite := np.isinf(values)).any():
        row = int(is_infinite.argmax())
        raise table.error(row, f"{quoted(column[row])} in the column {table.title(role)!r} is not a finite number.")
    return values


def _bare(column: CellColumn, decimal: str | None, delimiter: str | None) -> Floats | None:
    """The quick way, for text with no sign of a locale but one decimal mark, which is not in doubt."""
    if (cells := column.as_bytes) is None:
        return None
    letters = cells.tobytes()
    is_missing = (cells == b"") | (cells == b"-")
    if letters.translate(None, _BARE_LETTERS):
        is_missing |= ~np.isin(np.arange(256), list(_BARE_LETTERS))[letters_of(cells)].all(axis=1)
        if any(_tidy(str(cell)) for cell in column.take(np.flatnonzero(is_missing)).coded().values):
            return None
    marks = [mark for mark, letter in (("point", b"."), ("comma", b",")) if letter in letters]
    known = decimal or ("point" if delimiter == "," else None)
    if marks and marks != [known]:
        shown = _shown_marks(_tidy(str(cell)) for cell in column.take(slice(_SHOWING_ROWS)))
        if decimal or list(shown) != marks or len(marks) > 1:
            return None
    if marks == ["comma"]:
        cells = np.frombuffer(letters.replace(b",", b"."), cells.dtype)
    del letters
    values = np.full(len(cells), nan)
    try:
        for start in range(0, len(cells), _CHUNK):
            is_given = ~is_missing[start : start + _CHUNK]
            values[start : start + _CHUNK][is_given] = _floats(cells[start : start + _CHUNK][is_given])
    except ValueError:
        return None
    return values


def _floats(cells: Bytes) -> Floats:
    """As `float` reads them. orjson is quicker, but takes only JSON's spellings, and drops the sign of -0."""
    spaced = np.full((len(cells), cells.itemsize + 1), ord(","), np.uint8)
    spaced[:, :-1] = np.maximum(letters_of(cells), ord(" "))
    try:
        values = np.array(orjson.loads(b"[%s]" % spaced.tobytes()[:-1]), np.float64)
    except orjson.JSONDecodeError:
        with np.errstate(over="ignore"):
            return cells.astype(np.float64)
    return np.copysign(values, np.where(spaced[:, 0] == ord("-"), -1.0, 1.0))


def _spelled(table: Table, role: str, cells: list[Cell], decimal: str | None) -> list[float]:
    if (decimal == "point" or (not decimal and table.grid.delimiter == ",")) and (values := _plain(cells)):
        return values
    texts = {cell: _tidy(cell) for cell in cells if isinstance(cell, str)}
    mark = decimal or _decimal_mark(table, role, cells, texts)
    parsed: dict[Cell, float] = {}
    for cell, text in texts.items():
        if text and not _PATTERNS[mark].fullmatch(text):
            how = f" with a decimal {mark} (--decimal sets the mark)" if _marks(text) else ""
            raise table.error(
                cells.index(cell),
                f"{quoted(cell)} in the column {table.title(role)!r} is not a number{how}. "
                "Correct it, or leave the cell empty.",
            )
        parsed[cell] = float(text.translate(_TO_PYTHON[mark])) if text else nan
    return [
        parsed[cell] if isinstance(cell, str) else cell if type(cell) is float else float(str(cell)) for cell in cells
    ]


def _plain(cells: list[Cell]) -> list[float] | None:
    """Whatever Python reads as a number, where the decimal mark is known to be a point."""
    with suppress(ValueError, OverflowError):
        if not any("_" in cell for cell in cells if isinstance(cell, str)):
            return [nan if cell == "" else float(cell) for cell in cells]
    return None


def _shown_marks(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, the first text that can be read with that mark only."""
    shown: dict[str, str] = {}
    for text in texts:
        if ("." in text or "," in text) and len(marks := _marks(text)) == 1:
            shown.setdefault(marks[0], text)
    return shown


def _decimal_mark(table: Table, role: str, cells: list[Cell], texts: dict[str, str]) -> str:
    """Asks the column, then the rest of the file, then the size of the values, then the delimiter."""
    if shown := _shown_marks(texts.values()):
        return next(iter(shown))
    # What is left are whole numbers, and the likes of 1,060 and 1.060.
    doubtful = [cell for cell, text in texts.items() if ("." in text or "," in text) and _marks(text)]
    if not doubtful or (table.grid.delimiter == "," and not any("," in cell for cell in doubtful)):
        return "point"
    if len(shown := _shown_marks(map(_tidy, table.sampled_texts()))) == 1:
        return next(iter(shown))

    first, delimiter = doubtful[0], table.grid.delimiter
    as_thousands, as_decimals = ("point", "comma") if "," in texts[first] else ("comma", "point")
    where = f"{quoted(first)} in the column {table.title(role)!r}"
    whole = [int(text) for text in texts.values() if re.fullmatch(r"[0-9]{1,3}", text)]
    typical = median(abs(float(texts[cell].translate(_TO_PYTHON[as_decimals]))) for cell in doubtful)
    if whole and median(whole) > 30 * typical:
        mark, why = as_thousands, "which fits the size of the other values"
    elif delimiter != ";" and as_decimals == "point":
        mark, why = "point", "as is usual in this kind of file"
    elif delimiter == ",":
        mark, why = "point", "as is usual where commas separate the columns"
    else:
        raise table.error(
            cells.index(first),
            f"{where} may have decimals or a thousands separator, and nothing in the file says which. "
            "Give --decimal point or --decimal comma.",
        )
    value = float(texts[first].translate(_TO_PYTHON[mark]))
    other = "comma" if mark == "point" else "point"
    table.notice(cells.index(first), f"read {where} as {value:g}, {why}. --decimal {other} reads it the other way.")
    return mark
