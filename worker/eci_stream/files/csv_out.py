"""CSV that is safe to open in a spreadsheet and exact to read back."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from math import isfinite
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import orjson
from numpy.typing import NDArray

from eci_stream.errors import InputError
from eci_stream.files.columns import Floats

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+@-]")
_NEEDS_QUOTES = re.compile(r'[,";\t\r\n]')


def cell(value: object) -> str:
    """The text of one cell. None, NaN and the infinities are empty; text that could run as a formula gains a `'`."""
    if isinstance(value, float):
        return repr(float(value)) if isfinite(value) else ""
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, datetime) and value.tzinfo:
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    return str(value)


def write_csv(stream: TextIO, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write rows as they come. Pass numbers as numbers: the text "-1" is escaped, the number -1 is not."""
    csv.writer(stream, lineterminator="\n").writerow(map(cell, header))
    _write_cells(stream, (list(map(cell, row)) for row in rows))


def are_plain(cells: Iterable[str]) -> bool:
    """Whether none of them needs quotes."""
    return not _NEEDS_QUOTES.search("".join(cells))


def write_columns(stream: TextIO, columns: Sequence[NDArray[Any]], *, plain: bool) -> None:
    """Write one or more further rows as `write_csv` does, and far faster if their texts are `plain`.

    A column holds what `cell` gave, or is a matrix of floats and stands for as many columns as that has.
    """
    if plain:
        texts = [_numbers(column) if column.ndim == 2 else column.tolist() for column in columns]
        stream.write("\n".join(map(",".join, zip(*texts, strict=True))))
        stream.write("\n")
    else:
        texts = []
        for column in columns:
            texts += [_numbers(one[:, None]) for one in column.T] if column.ndim == 2 else [column.tolist()]
        _write_cells(stream, zip(*texts, strict=True))


def _write_cells(stream: TextIO, rows: Iterable[Sequence[str]]) -> None:
    plain = csv.writer(stream, lineterminator="\n")
    quoted = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for cells in rows:
        line = "".join(cells)
        # In many locales a spreadsheet splits on these too, which would let "a;=1+1" start a formula.
        (quoted if ";" in line or "\t" in line or "\r" in line else plain).writerow(cells)


def _numbers(matrix: Floats) -> list[str]:
    """Each row's cells, with commas between them."""
    is_single = matrix.shape[1] == 1
    text = orjson.dumps(np.ascontiguousarray(matrix[:, 0] if is_single else matrix), option=orjson.OPT_SERIALIZE_NUMPY)
    if not np.isfinite(matrix).all():
        text = text.replace(b"null", b"")
    rows = text[1:-1].decode().split(",") if is_single else text[2:-2].decode().split("],[")
    sizes = np.abs(matrix)
    # orjson has the digits of repr, but another way with exponents.
    is_extreme = ((sizes > 0) & (sizes < 1e-4)) | ((sizes >= 1e16) & (sizes < np.inf))
    for row in set((np.flatnonzero(is_extreme) // matrix.shape[1]).tolist()):
        rows[row] = ",".join(map(cell, matrix[row].tolist()))
    return rows


@contextmanager
def open_output(path: Path | str) -> Iterator[TextIO]:
    """A UTF-8 file to write CSV to; `-` is standard output."""
    if str(path) == "-":
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        yield sys.stdout
        return
    try:
        stream = Path(path).open("w", encoding="utf-8", newline="")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    with stream:
        yield stream
