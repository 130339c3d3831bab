"""The one reader behind `eci replay`, `compare`, `feed` and `demo`."""

import gc
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from math import isnan
from pathlib import Path

from eci_stream.engine.events import Event
from eci_stream.errors import InputError
from eci_stream.files.headers import ALL_ROLES, FORECAST_ROLES, LABEL_ROLES, ROLES
from eci_stream.files.names import read_horizons, read_series
from eci_stream.files.numbers import MISSING, is_number, read_numbers
from eci_stream.files.options import FileOptions
from eci_stream.files.schedule import Row, events_of
from eci_stream.files.table import Table, counted, read_table
from eci_stream.files.times import TimeColumn
from eci_stream.zones import zone_named


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Reading makes millions of objects and no cycles, so the collector's passes over them are wasted time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def read_events(path: Path | str, options: FileOptions | None = None) -> list[Event]:
    """A file's forecasts and labels in event-time order; `-` is standard input.

    Raises InputError where the file is wrong or ambiguous. What was inferred or skipped is logged as a warning.
    """
    options = options or FileOptions()
    if options.tz:
        zone_named(options.tz)
    if options.actuals is None:
        return events_of(_read_rows(path, options, ALL_ROLES))
    forecasts = _read_rows(path, options, FORECAST_ROLES)
    labels = _read_rows(options.actuals, options, LABEL_ROLES)
    if {(row.series, row.time) for row in forecasts}.isdisjoint((row.series, row.time) for row in labels):
        raise InputError(
            f"No actual in {options.actuals} has the series and time of a forecast in {path}. Check that they cover "
            f"the same period, and that --series-col or --series gives both the same names: the first are "
            f"{forecasts[0].series!r} and {labels[0].series!r}."
        )
    return events_of(forecasts + labels)


def _read_rows(path: Path | str, options: FileOptions, roles: frozenset[str]) -> list[Row]:
    table = read_table(path, options, roles)
    if not table.lines:
        raise table.error(None, "there are no rows under the header.")
    if roles == ALL_ROLES:
        _check_both_values(table, options)
    time = TimeColumn(table, "time", options)
    notes = _notes(table, time)
    for role in ("forecast", "actual", "lower", "upper"):
        if cells := table.cells(role):
            for row in notes:
                cells[row] = ""
    forecasts, actuals, lowers, uppers = (
        read_numbers(table, role, options.decimal) for role in ("forecast", "actual", "lower", "upper")
    )
    times = time.instants(notes)
    issued, observed = (_side_times(table, role, options, times) for role in ("issued_at", "observed_at"))
    columns = (
        read_series(table, options.series, times),
        times,
        forecasts,
        actuals,
        read_horizons(table),
        issued,
        observed,
    )
    rows = [
        Row._make(cells)
        for cells in zip(table.lines, *columns, lowers, uppers, strict=True)
        if cells[2] is not None and not (isnan(cells[3]) and isnan(cells[4]))
    ]
    if not rows:
        raise table.error(None, "no row under the header has a forecast or an actual.")
    _check_repeats(table, rows)
    if "issued_at" not in table.header.places and len({row.horizon for row in rows}) > 1:
        table.notice(
            None,
            "with no issued_at, every horizon's forecast counts as made just after the previous label, which "
            "flatters the longer ones. --issued-col names a column that says when each was made.",
        )
    return rows


def _check_both_values(table: Table, options: FileOptions) -> None:
    """A file may hold only forecasts or only actuals, but a column that was merely not recognised is an error."""
    for absent in {"forecast", "actual"} - table.header.places.keys():
        flag = ROLES[absent][0]
        spare = any(is_number(cells[at]) for at in table.header.unused() for cells in table.sample if at < len(cells))
        if spare and not (options.forecast_col or options.actual_col):
            other = "--actual-col" if absent == "forecast" else "--forecast-col"
            raise table.error(
                None,
                f"found no {absent} column. Name it with {flag}, or give only {other} if there is none. "
                + table.header.listing(),
            )
        table.notice(None, f"there is no {absent} column ({flag}), so the file gives no {absent}s.")


def _notes(table: Table, time: TimeColumn) -> set[int]:
    """The rows that are not data: units, repeated headers, remarks and totals. Any other row must have a time."""
    notes = set(time.unreadable)
    last = next((row for row in reversed(range(len(table.lines))) if row not in notes), None)
    values = [cells for cells in map(table.cells, ("forecast", "actual")) if cells]
    series = table.cells("series")
    known = {name for row, name in enumerate(series) if row not in notes} if series and notes else set()
    for row in time.unreadable:
        if any(is_number(cells[row]) for cells in values):
            text = time.texts[row]
            is_data = len(re.findall(r"\d", text)) > 3 or text[:1].isdigit() or (series and series[row] in known)
            if last is None or row < last or is_data:
                raise time.refuse(row)
    if last is None:
        raise time.refuse(0)
    if notes:
        first = time.unreadable[0]
        table.notice(first, f"skipped {counted(len(notes), 'row')} with no time, such as titles, units or totals.")
    return notes


def _side_times(table: Table, role: str, options: FileOptions, times: list[int | None]) -> list[int | None]:
    if role not in table.header.places:
        return [None] * len(times)
    column = TimeColumn(table, role, options)
    for row in column.unreadable:
        if times[row] is not None and column.texts[row].lower() not in MISSING:
            raise column.refuse(row)
    return column.instants({row for row, time in enumerate(times) if time is None}, times)


def _check_repeats(table: Table, rows: list[Row]) -> None:
    """Rows that differ only in their values are revisions, or else a column that tells them apart was not named."""
    seen: dict[tuple[object, ...], Row] = {}
    clashes: list[tuple[Row, Row]] = []
    for row in rows:
        first = seen.setdefault((row.series, row.time, row.horizon, row.issued_at, row.observed_at), row)
        # A difference with NaN in it is NaN, and so no clash.
        if first is not row and (abs(first.forecast - row.forecast) > 0 or abs(first.actual - row.actual) > 0):
            clashes.append((first, row))
    if not clashes:
        return
    earlier, later = clashes[0]
    second = table.lines.index(later.line)
    what = f"this row has the series and time of line {earlier.line} but other values"
    what += f" ({counted(len(clashes), 'such row')})"
    if 3 * len(clashes) > len(rows) > 3 and (hint := _telling_column(table)):
        raise table.error(second, f"{what}. {hint}")
    table.notice(
        second,
        f"{what}. Later rows count as revisions. If they are not, name the column that tells them apart "
        "with --series-col, --horizon-col, --issued-col or a second --time-col.",
    )


def _telling_column(table: Table) -> str | None:
    """Advice that names an unused column with few values, such as a region or the hour of the day."""
    for at in table.header.unused():
        values = Counter(cells[at] for cells in table.sample if at < len(cells))
        if len(values) > 1 and values.total() >= 2 * len(values):
            return (
                f"If the column {table.header.names[at]!r} tells them apart, give it to --series-col, "
                "--horizon-col, --issued-col or a second --time-col."
            )
    return None
