"""Rows that differ only in their values are revisions, or else a column that tells them apart was not named."""

from collections import Counter, defaultdict

from eci_stream.files.cells import Cell
from eci_stream.files.schedule import Row
from eci_stream.files.table import Table, counted


def check_repeats(table: Table, rows: list[Row]) -> None:
    seen: dict[tuple[object, ...], Row] = {}
    clashes: list[tuple[Row, Row]] = []
    for row in rows:
        first = seen.setdefault(_identity(row), row)
        # A difference with NaN in it is NaN, and so no clash.
        if first is not row and (abs(first.forecast - row.forecast) > 0 or abs(first.actual - row.actual) > 0):
            clashes.append((first, row))
    if not clashes:
        return
    earlier, later = clashes[0]
    second = table.lines.index(later.line)
    what = f"this row has the series and time of line {earlier.line} but other values"
    what += f" ({counted(len(clashes), 'such row')})"
    if 3 * len(clashes) > len(rows) > 3 and (name := _telling_column(table, rows)):
        series = "another --series-col" if "series" in table.header.places else "--series-col"
        raise table.error(
            second,
            f"{what}. If the column {name!r} tells them apart, give it to {series}, --horizon-col, --issued-col "
            "or a second --time-col.",
        )
    table.notice(
        second,
        f"{what}. Later rows count as revisions. If they are not, name the column that tells them apart "
        "with --series-col, --horizon-col, --issued-col or a second --time-col.",
    )


def _identity(row: Row) -> tuple[object, ...]:
    return row.series, row.time, row.horizon, row.issued_at, row.observed_at


def _telling_column(table: Table, rows: list[Row]) -> str | None:
    """An unused column with few values, such as a region or the hour of the day, that differs where rows clash."""
    sampled = dict(zip(table.lines, table.sample, strict=False))
    alike = defaultdict(list)
    for row in rows[: len(sampled)]:
        if row.line in sampled:
            alike[_identity(row)].append(sampled[row.line])
    groups = [group for group in alike.values() if len(group) > 1]
    for at in table.header.unused():
        values = Counter[Cell](cells[at] for cells in table.sample if at < len(cells))
        differs = not groups or any(len({cells[at] for cells in group if at < len(cells)}) > 1 for group in groups)
        if differs and len(values) > 1 and values.total() >= 2 * len(values):
            return table.header.names[at]
    return None
