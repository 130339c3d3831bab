"""What every format is turned into: numbered rows of cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from decimal import Decimal

# A number stays one where the format has types, so that no decimal mark need be guessed. Empty is "".
Cell = str | int | float
Rows = Iterator[tuple[int, Sequence[Cell]]]

MISSING = frozenset({
    "", "-", "--", "---", ".", "..", "...", "?", "n/a", "#n/a", "#nv", "#n/d", "n.a.", "na", "<na>", "nan", "nat", "nd",
    "n/d", "n.d.", "n/e", "k.a.", "null", "none", "nil", "missing", "\\n",
})  # fmt: skip


@dataclass
class Shortcut:
    """Lets whoever reads a text's rows take whole blocks of its lines instead.

    `take` is offered a block's UTF-8 and its first line's number, between two rows. It says how many lines it took:
    all, or 0.
    """

    take: Callable[[bytes, int], int] | None = None


@dataclass(frozen=True)
class Grid:
    """One way to see a file as rows: a sheet, an array in JSON, or a choice of encoding and delimiter."""

    rows: Callable[[], Rows]
    delimiter: str | None = None
    guessed_encoding: str | None = None
    sheet: str | None = None
    # Whether the first row is certain to be the header.
    is_typed: bool = False
    shortcut: Shortcut = field(default_factory=Shortcut)


def text_of(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell.strip()
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def cell_of(value: object) -> Cell:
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
