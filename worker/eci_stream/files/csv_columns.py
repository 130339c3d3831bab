"""Writes many rows of CSV at once, in machine code, as `write_csv` would one by one."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, Final, TextIO

import numpy as np
import orjson
from numpy.typing import NDArray

from eci_stream.engine.drafts import put_time
from eci_stream.files.csv_out import QUOTES_ITS_ROW, cell
from eci_stream.machine.marks import native
from eci_stream.machine.records import Byte, Row, Shared, record
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Bytes, Ints, Table, Text, put, put_part

_QUOTES_ITSELF: Final = re.compile(r'[,"\n]')
_COMMA: Final = ord(",")
_CODE, _TIME, _NUMBER = range(3)


@record
class _Known(Row):
    start: int
    end: int
    quotes_itself: bool
    quotes_its_row: bool


@record
class ColumnWriter(Shared):
    """A column holds floats, `datetime64[ms]`, or the codes that `learn` gave. A row has two or more cells."""

    texts: Text
    known: Table[_Known]
    layout: Table[int]  # the kind of each column
    output: Text

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self.texts, self.known, self.layout, self.output = Table(Byte), Table(_Known), Table(int), Table(Byte)
        self._stream = stream

    def learn(self, values: Iterable[object]) -> Ints:
        """A code for each value."""
        texts, first, rows = bytearray(self.texts.content()), self.known.size, []
        for text in map(cell, values):
            start = len(texts)
            texts += text.replace('"', '""').encode(errors="surrogatepass")
            rows.append((start, len(texts), bool(_QUOTES_ITSELF.search(text)), bool(QUOTES_ITS_ROW.search(text))))
        self.texts.hold(texts)
        self.known.add_all(rows)
        return np.arange(first, self.known.size)

    def write(self, columns: Sequence[NDArray[Any]]) -> None:
        kinds = [{"f": _NUMBER, "M": _TIME}.get(column.dtype.kind, _CODE) for column in columns]
        numbers = [column for column, kind in zip(columns, kinds, strict=True) if kind == _NUMBER]
        integers = np.concatenate([column.view(np.int64) for column in columns])
        self.layout.clear()
        self.layout.add_all(kinds)
        put_rows(self, integers, np.frombuffer(_spelt(np.column_stack(numbers).ravel()) if numbers else b"", np.uint8))
        self._stream.write(str(self.output.content(), "utf-8", "surrogatepass"))
        self.output.clear()


def _spelt(numbers: NDArray[np.float64]) -> bytes:
    """Their cells, with commas between them."""
    spelt = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]
    sizes = np.abs(numbers)
    if not (is_finite := sizes < np.inf).all():
        spelt = spelt.replace(b"null", b"")
    # orjson has the digits of repr, but another way with exponents.
    if len(extremes := np.flatnonzero(((sizes > 0) & (sizes < 1e-4)) | ((sizes >= 1e16) & is_finite))):
        cells = spelt.split(b",")
        for place, number in zip(extremes.tolist(), numbers[extremes].tolist(), strict=True):
            cells[place] = cell(number).encode()
        spelt = b",".join(cells)
    return spelt


@routine
def put_rows(writer: ColumnWriter, integers: Ints, spelt: Bytes) -> int:
    """`integers` holds a column after another, and `spelt` a row's numbers after another's."""
    output, kinds, read = writer.output, writer.layout, 0
    rows = len(integers) // kinds.size
    for row in range(rows):
        quotes_all = False
        for column in range(kinds.size):
            if kinds[column] == _CODE:
                quotes_all |= writer.known[integers[column * rows + row]].quotes_its_row
        for column in range(kinds.size):
            kind, integer = kinds[column], integers[column * rows + row]
            is_quoted = quotes_all or (kind == _CODE and writer.known[integer].quotes_itself)
            if column:
                put(output, b",")
            if is_quoted:
                put(output, b'"')
            if kind == _CODE:
                put_part(output, writer.texts, writer.known[integer].start, writer.known[integer].end)
            elif kind == _TIME:
                put_time(output, integer)
            else:
                read = _put_number(output, spelt, read)
            if is_quoted:
                put(output, b'"')
        put(output, b"\n")
    return 0


@native
def _put_number(output: Text, spelt: Bytes, start: int) -> int:
    """Gives the start of the next."""
    end = start
    while end < len(spelt) and spelt[end] != _COMMA:
        end += 1
    put(output, spelt[start:end])
    return end + 1
