"""Tells a file's format, and splits text into cells."""

import csv
import re
from collections.abc import Iterator
from functools import partial

from eci_stream.errors import InputError
from eci_stream.files import limits
from eci_stream.files.cells import Grid, Rows, Shortcut
from eci_stream.files.containers import OLD_EXCEL, PARQUET, ZIP
from eci_stream.files.encodings import encodings_of
from eci_stream.files.json_arrays import json_grids
from eci_stream.files.options import FileOptions
from eci_stream.files.parquet import parquet_rows
from eci_stream.files.workbooks import sheets

_DELIMITERS = ",;\t|"
# Small enough to stay in the processor's cache, and for an odd line to slow few others.
_BLOCK_BYTES = 256 * 1024
_LINE_END = re.compile(rb"\r\n?|\n|\Z")


def grids_of(name: str, data: bytes, options: FileOptions) -> Iterator[Grid]:
    """The ways to see a file, likeliest first. The one that shows the wanted header is the right one."""
    if data.startswith(PARQUET):
        yield Grid(partial(parquet_rows, name, data), is_typed=True)
    elif data.startswith(ZIP):
        yield from sheets(name, data, options.sheet)
    elif data.startswith(OLD_EXCEL):
        raise InputError(f"{name} is an Excel 97-2003 or password-protected workbook. Save it as .xlsx or CSV.")
    else:
        for encoding, guessed in encodings_of(name, data, options.encoding):
            start = data[:4096].decode(encoding, "ignore").lstrip("\ufeff \t\r\n")
            guess = encoding if guessed else None
            if re.match(r"<(\?xml|!doctype|html|table)", start, re.IGNORECASE):
                raise InputError(f"{name} is a web page or XML, not a table. Download or save it as CSV or .xlsx.")
            if limits.JSON_START.match(start):
                yield from json_grids(name, data.decode(encoding), guess, options.sheet)
            else:
                text = data if encoding == "utf-8" else data.decode(encoding).encode(errors="surrogatepass")
                for delimiter in _DELIMITERS:
                    shortcut = Shortcut()
                    yield Grid(
                        partial(_text_rows, name, text, delimiter, shortcut), delimiter, guess, shortcut=shortcut
                    )
                yield Grid(partial(_wrapped_rows, name, text), ",", guess)


def _blocks(text: bytes) -> Iterator[bytes]:
    """Of whole lines."""
    start = 0
    while start < len(text) and (end := _LINE_END.search(text, start + _BLOCK_BYTES)):
        yield text[start : end.end()]
        start = end.end()


def _text_rows(name: str, text: bytes, delimiter: str, shortcut: Shortcut) -> Rows:
    line, row_size, passed_by = 1, 0, 0

    def lines() -> Iterator[str]:
        nonlocal line, row_size, passed_by
        for block in _blocks(text):
            may_go_whole = not row_size and len(block) <= limits.ROW_BYTES
            if may_go_whole and shortcut.take and (taken := shortcut.take(block, line)):
                line, passed_by = line + taken, passed_by + taken
                continue
            for raw in block.splitlines(keepends=True):
                row_size += len(one := raw.decode(errors="surrogatepass"))
                if row_size > limits.ROW_BYTES:  # With quotes, a row can run over any number of lines.
                    limits.check_row(name, row_size)
                # Files that were joined end to end have byte-order marks in the middle too.
                yield one.lstrip("\ufeff")

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if passed_by + reader.line_num > line and any(_holds_rows(cell, delimiter) for cell in cells):
                raise csv.Error
            yield line, cells
            line, row_size = passed_by + reader.line_num + 1, 0
    except csv.Error:
        raise InputError(f'{name}, line {line}: a quote (") is never closed, or a cell is far too long.') from None


def _wrapped_rows(name: str, text: bytes) -> Rows:
    """A spreadsheet that expects semicolons puts each line of a CSV in one cell, and saves it in quotes."""
    for line, cells in _text_rows(name, text, ";", Shortcut()):
        whole = ";".join(map(str, cells)).rstrip(";")
        try:
            yield line, next(csv.reader([" ".join(whole.splitlines())], skipinitialspace=True), [])
        except csv.Error:
            raise InputError(f"{name}, line {line}: a cell is far too long.") from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Whether a quoted cell has swallowed the rows after it, as opposed to holding a note of several lines."""
    return any(delimiter in line and re.search(r"\d[-/.:]\d\d?[-/.:]\d", line) for line in cell.splitlines()[1:])
