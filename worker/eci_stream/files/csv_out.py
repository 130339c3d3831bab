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
from typing import Final, TextIO

from eci_stream.errors import InputError

_FORMULA: Final = re.compile(r"[\t\r\n]|\s*[=+@-]")
# In many locales a spreadsheet splits on these too, which would let "a;=1+1" start a formula.
QUOTES_ITS_ROW: Final = re.compile(r"[;\t\r]")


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
    plain = csv.writer(stream, lineterminator="\n")
    quoted = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(map(cell, header))
    for row in rows:
        cells = list(map(cell, row))
        (quoted if QUOTES_ITS_ROW.search("".join(cells)) else plain).writerow(cells)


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
