"""How large a file may be. A small file can unpack to any size, so each limit is checked before memory is spent."""

import re
from typing import Final

from eci_stream.errors import InputError

MIB: Final = 2**20
FILE_BYTES: Final = 1024 * MIB
ROWS: Final = 20_000_000
COLUMNS: Final = 20_000
CELLS: Final = 500_000_000
ROW_BYTES: Final = 4 * MIB
JSON_LINE_BYTES: Final = 256 * MIB
JSON_VALUES: Final = 50_000_000
PACKINGS: Final = 3
ARCHIVE_MEMBERS: Final = 50_000
SHEET_ROWS: Final = 1_048_576
SHEET_TAGS: Final = 100_000_000
WORKBOOK_TEXTS: Final = 5_000_000
WORKBOOK_PART_BYTES: Final = 32 * MIB

CHUNK_BYTES: Final = MIB

JSON_GAP: Final = re.compile(r"(?:[\s\ufeff]|(?:#|//|```).*)*+")  # Blanks and comment lines.
JSON_START: Final = re.compile(JSON_GAP.pattern + r'(\[\s*)?\{\s*"')


class LimitError(InputError):
    """No other way of reading the file is worth trying."""


def check(name: str, found: int, most: int, what: str, advice: str = "Split it, or keep fewer columns.") -> None:
    """`what` is a phrase with `{}` for the limit, or `{mib}` if that counts bytes."""
    if found > most:
        phrase = what.format(f"{most:,}", mib=f"{most / MIB:,.0f} MiB")
        raise LimitError(f"{name} is too large to read: it has {phrase}. {advice}")


def check_size(name: str, size: int) -> None:
    check(name, size, FILE_BYTES, "over {mib} of data")


def check_shape(name: str, rows: int, columns: int) -> None:
    check(name, rows, ROWS, "over {} rows")
    check(name, columns, COLUMNS, "over {} columns", "Keep fewer columns.")
    check(name, rows * columns, CELLS, "over {} cells")


def check_row(name: str, size: int) -> None:
    check(name, size, ROW_BYTES, "a row of over {mib}", "Check that it is the right file, and a table.")


class TextSurvey:
    """Checks text against the limits as its chunks go by, in any encoding."""

    def __init__(self, name: str, start: bytes) -> None:
        self._name = name
        letters = start[:16_384].translate(None, b"\0\xef\xbb\xbf\xfe\xff").decode("latin-1")
        self._is_json = bool(JSON_START.match(letters))
        self._lines = self._values = self._line_bytes = 0

    def add(self, chunk: bytes) -> None:
        """A chunk is shorter than the longest line allowed, so only the lines at its ends are measured."""
        ends = [end for end in (b"\n", b"\r") if end in chunk]
        self._line_bytes += min(map(chunk.index, ends), default=len(chunk))
        if self._is_json:
            check(self._name, self._line_bytes, JSON_LINE_BYTES, "a line of over {mib}", "Save it as JSON Lines.")
            self._values += sum(chunk.count(mark) for mark in (b",", b"[", b"{") if mark in chunk)
            check(self._name, self._values, JSON_VALUES, "over {} JSON values")
        else:
            check_row(self._name, self._line_bytes)
            self._lines += max(map(chunk.count, ends), default=0)
            check(self._name, self._lines, ROWS, "over {} lines")
        if ends:
            self._line_bytes = len(chunk) - 1 - max(map(chunk.rindex, ends))
