"""Every supported format, seen as numbered rows of cells."""

import csv
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

from eci_stream.errors import InputError
from eci_stream.files.containers import ZIP
from eci_stream.files.encodings import encodings_of
from eci_stream.files.options import FileOptions

# A number stays one where the format has types, so that no decimal mark need be guessed. Empty is "".
Cell = str | int | float
Rows = Iterator[tuple[int, Sequence[Cell]]]

_DELIMITERS = ",;\t|"
_JSON_GAP = re.compile(r"(?:[\s\ufeff]|(?:#|//|```).*)*+")  # Blanks and comment lines.
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Grid:
    """One way to see a file as rows: a sheet, or a choice of encoding and delimiter."""

    rows: Callable[[], Rows]
    delimiter: str | None = None
    guessed_encoding: str | None = None
    sheet: str | None = None


def grids_of(name: str, data: bytes, options: FileOptions) -> Iterator[Grid]:
    """The ways to see a file, likeliest first. The one that shows the wanted header is the right one."""
    if data.startswith(b"PAR1"):
        yield Grid(partial(_parquet_rows, name, data))
    elif data.startswith(ZIP):
        yield from _sheets(name, data, options.sheet)
    elif data.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an Excel 97-2003 or password-protected workbook. Save it as .xlsx or CSV.")
    else:
        for encoding, guessed in encodings_of(name, data, options.encoding):
            start = data[:4096].decode(encoding, "ignore").lstrip("\ufeff \t\r\n")
            guess = encoding if guessed else None
            if re.match(r"<(\?xml|!doctype|html|table)", start, re.IGNORECASE):
                raise InputError(f"{name} is a web page or XML, not a table. Download or save it as CSV or .xlsx.")
            if re.match(_JSON_GAP.pattern + r'(\[\s*)?\{\s*"', start):
                yield Grid(partial(_json_rows, name, data, encoding), guessed_encoding=guess)
            else:
                for delimiter in _DELIMITERS:
                    yield Grid(partial(_text_rows, name, data, encoding, delimiter), delimiter, guess)
                yield Grid(partial(_wrapped_rows, name, data, encoding), ",", guess)


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    # Files that were joined end to end have byte-order marks in the middle too.
    return (line.lstrip("\ufeff") for line in io.TextIOWrapper(io.BytesIO(data), encoding, newline=""))


def _text_rows(name: str, data: bytes, encoding: str, delimiter: str) -> Rows:
    reader = csv.reader(_lines(data, encoding), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_holds_rows(cell, delimiter) for cell in cells):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f'{name}, line {line}: a quote (") is never closed, or a cell is far too long.') from None


def _wrapped_rows(name: str, data: bytes, encoding: str) -> Rows:
    """A spreadsheet that expects semicolons puts each line of a CSV in one cell, and saves it in quotes."""
    for line, cells in _text_rows(name, data, encoding, ";"):
        whole = ";".join(map(str, cells)).rstrip(";")
        yield line, next(csv.reader([" ".join(whole.splitlines())], skipinitialspace=True), [])


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Whether a quoted cell has swallowed the rows after it, as opposed to holding a note of several lines."""
    return any(delimiter in line and re.search(r"\d[-/.:]\d\d?[-/.:]\d", line) for line in cell.splitlines()[1:])


def _json_rows(name: str, data: bytes, encoding: str) -> Rows:
    """JSON Lines, an array of objects, or an object that holds one such array."""
    text = data.decode(encoding).lstrip("\ufeff")
    records: list[tuple[int, Any]] = []
    decoder = json.JSONDecoder()
    line, counted, at = 1, 0, 0
    while (found := _JSON_GAP.match(text, at)) and (at := found.end()) < len(text):
        line, counted = line + text.count("\n", counted, at), at
        try:
            record, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise InputError(f"{name}, line {error.lineno}: this is not valid JSON ({error.msg}).") from None
        except (RecursionError, ValueError):
            raise InputError(f"{name}, line {line}: the JSON is nested too deeply or has a huge number.") from None
        records.append((line, record))
    if len(records) == 1:
        only = records[0][1]
        parts = only.values() if isinstance(only, dict) else [only]
        arrays = [part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)]
        if len(arrays) == 1:
            records = list(enumerate(arrays[0], 1))
    keys: dict[str, object] = {}
    for line, record in records:
        if not isinstance(record, dict):
            raise InputError(f"{name}, line {line}: expected a JSON object.")
        keys.update(record)
    yield 1, list(keys)
    for line, record in records:
        yield line, [_cell(record.get(key)) for key in keys]


def _parquet_rows(name: str, data: bytes) -> Rows:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{name} is a Parquet file. To read it: pip install 'eci-stream[parquet]'") from None

    def cells(column: Any) -> Iterator[Cell]:
        if pyarrow.types.is_timestamp(column.type):
            column = column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
        return map(_cell, column.to_pylist())

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        yield 0, file.schema_arrow.names
        batches = (zip(*map(cells, batch.columns), strict=True) for batch in file.iter_batches(10_000))
        yield from enumerate((row for batch in batches for row in batch), 1)
    except (pyarrow.ArrowException, OSError, OverflowError) as error:
        raise InputError(f"Cannot read {name} as Parquet: {error}") from None


def _sheets(name: str, data: bytes, wanted: str | None) -> Iterator[Grid]:
    import openpyxl

    # openpyxl has no error type of its own: a damaged workbook raises whatever its parsers do.
    def damaged(error: Exception) -> InputError:
        return InputError(f"Cannot read {name} as an .xlsx workbook: {error}")

    def rows(sheet: Any) -> Rows:
        sheet.reset_dimensions()  # Many exporters declare a wrong size.
        try:
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                yield line, [_cell(value) for value in values]
        except Exception as error:
            raise damaged(error) from None

    warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles and extensions.
    try:
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    except Exception as error:
        raise damaged(error) from None
    chosen = [sheet for sheet in sheets if wanted is None or sheet.title.strip().casefold() == wanted.casefold()]
    if not chosen:
        raise InputError(f"{name} has no sheet {wanted!r}. Give --sheet one of {[sheet.title for sheet in sheets]}.")
    for sheet in chosen:
        yield Grid(partial(rows, sheet), sheet=sheet.title)


def _cell(value: object) -> Cell:
    if value is None or value != value:
        return ""
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    if isinstance(value, timedelta):  # How a spreadsheet holds 24:00.
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
