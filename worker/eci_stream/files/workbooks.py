"""The sheets of an .xlsx workbook as rows."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from eci_stream.errors import InputError
from eci_stream.files import limits
from eci_stream.files.cells import Grid, Rows, cell_of
from eci_stream.files.containers import member_chunks

# The start of a sheet's row, or of an entry in the workbook's list of texts.
_ENTRY = re.compile(rb"<(?:\w{1,20}:)?(?:row|si)[ >/]")


class _CheckedArchive(zipfile.ZipFile):
    """Holds each part to the limits before openpyxl gets it. Parts that it never opens, such as pictures, are free."""

    def __init__(self, name: str, data: bytes) -> None:
        super().__init__(io.BytesIO(data))
        self._name = name
        self._checked: set[str] = set()
        self._size = self._tags = 0

    def read(self, name: Any, pwd: bytes | None = None) -> bytes:
        """openpyxl makes a tree of what it reads whole, such as the styles."""
        size = self.getinfo(name).file_size
        limits.check(
            self._name, size, limits.WORKBOOK_PART_BYTES, "over {mib} of styles or the like", "Save it as CSV."
        )
        return super().read(name, pwd)

    def open(self, name: Any, mode: Any = "r", pwd: bytes | None = None, *, force_zip64: bool = False) -> IO[bytes]:
        if name not in self._checked:
            self._check(self.getinfo(name))
            self._checked.add(name)
        return super().open(name, mode, pwd)

    def _check(self, part: zipfile.ZipInfo) -> None:
        self._size += part.file_size
        limits.check_size(self._name, self._size)
        size = entries = entry_bytes = 0
        for chunk in member_chunks(self, part):
            size += len(chunk)
            if size > part.file_size:
                raise zipfile.BadZipFile(f"{part.filename!r} is larger than it says")
            if b"<!ENTITY" in chunk:
                raise zipfile.BadZipFile(f"{part.filename!r} defines XML entities, which no spreadsheet does")
            self._tags += chunk.count(b"<")
            limits.check(self._name, self._tags, limits.SHEET_TAGS, "over {} XML tags", "Save it as CSV.")
            found = len(_ENTRY.findall(chunk))
            entries, entry_bytes = entries + found, 0 if found else entry_bytes + len(chunk)
            limits.check(self._name, entries, limits.WORKBOOK_TEXTS, "over {} rows or texts", "Save it as CSV.")
            limits.check(
                self._name, entry_bytes, limits.WORKBOOK_PART_BYTES, "a row or a text of over {mib}", "Save it as CSV."
            )


def sheets(name: str, data: bytes, wanted: str | None) -> Iterator[Grid]:
    from openpyxl.reader.excel import ExcelReader

    warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles and extensions.
    try:
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        reader.archive = _CheckedArchive(name, data)
        reader.read()
        every = reader.wb.worksheets
    except Exception as error:
        raise _damaged(name, error) from None
    chosen = [sheet for sheet in every if wanted is None or sheet.title.strip().casefold() == wanted.casefold()]
    if not chosen:
        raise InputError(f"{name} has no sheet {wanted!r}. Give --sheet one of {[sheet.title for sheet in every]}.")
    for sheet in chosen:
        yield Grid(partial(_rows, name, sheet), sheet=sheet.title)


def _rows(name: str, sheet: Any) -> Rows:
    sheet.reset_dimensions()  # Many exporters declare a wrong size.
    cells = text_bytes = 0
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            # A row states its own number and a cell its own column, and one text may stand in any number of cells.
            cells += len(values)
            text_bytes += sum(len(value) for value in values if type(value) is str)
            limits.check(name, line, limits.SHEET_ROWS, "a sheet of over {} rows", "Save it as CSV.")
            limits.check(name, cells, limits.CELLS, "over {} cells")
            limits.check_size(name, text_bytes)
            yield line, [cell_of(value) for value in values]
    except Exception as error:
        raise _damaged(name, error) from None


def _damaged(name: str, error: Exception) -> BaseException:
    """openpyxl has no error type of its own: it raises whatever its parsers do, at times inside another error."""
    cause = error.__cause__ or error
    if isinstance(cause, limits.LimitError | MemoryError):
        return cause
    return InputError(f"Cannot read {name} as an .xlsx workbook: {str(cause).rstrip('.')}.")
