"""Rows that differ only in their values are revisions, or else a column that tells them apart was not named."""

from collections import Counter, defaultdict

import numpy as np

from eci_stream.files.cells import Cell
from eci_stream.files.columns import InputColumns
from eci_stream.files.keys import Integers, first_alike, key_of
from eci_stream.files.table import Table, counted


def check_repeats(table: Table, rows: InputColumns) -> None:
    firsts = first_alike(key := key_of(rows.series.codes, rows.time))
    if (firsts == np.arange(len(rows))).all():
        return
    sides = (times for times in (rows.issued_at, rows.observed_at) if times is not None)
    firsts = first_alike(key_of(key, rows.horizon.codes, *sides))
    forecast, actual = rows.forecast, rows.actual
    # A comparison with NaN is false, and so no clash.
    differs = [(values < values[firsts]) | (values > values[firsts]) for values in (forecast, actual)]
    if not len(clashes := np.flatnonzero(differs[0] | differs[1])):
        return
    second = int(np.argmax(table.lines == rows.line[clashes[0]]))
    what = f"this row has the series and time of line {rows.line[firsts[clashes[0]]]} but other values"
    what += f" ({counted(len(clashes), 'such row')})"
    if 3 * len(clashes) > len(rows) > 3 and (name := _telling_column(table, rows.line, firsts)):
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


def _telling_column(table: Table, lines: Integers, firsts: Integers) -> str | None:
    """An unused column with few values, such as a region or the hour of the day, that differs where rows clash."""
    sampled = dict(zip(table.lines[: len(table.sample)].tolist(), table.sample, strict=True))
    alike = defaultdict(list)
    for line, first in zip(lines[: len(sampled)].tolist(), firsts[: len(sampled)].tolist(), strict=True):
        if line in sampled:
            alike[first].append(sampled[line])
    groups = [group for group in alike.values() if len(group) > 1]
    for at in table.header.unused():
        values = Counter[Cell](cells[at] for cells in table.sample if at < len(cells))
        differs = not groups or any(len({cells[at] for cells in group if at < len(cells)}) > 1 for group in groups)
        if differs and len(values) > 1 and values.total() >= 2 * len(values):
            return table.header.names[at]
    return None
