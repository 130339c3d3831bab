"""The one reader behind `eci replay`, `compare`, `feed` and `demo`."""

import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cache
from pathlib import Path

import numpy as np

from eci_stream.engine.events import Event
from eci_stream.errors import InputError
from eci_stream.files.columns import NO_TIME, InputColumns, Times
from eci_stream.files.containers import display_name
from eci_stream.files.headers import ALL_ROLES, FORECAST_ROLES, LABEL_ROLES, ROLES, given_names
from eci_stream.files.keys import Mask, first_alike, key_of
from eci_stream.files.names import read_horizons, read_series, series_named
from eci_stream.files.numbers import is_number, read_numbers
from eci_stream.files.options import FileOptions
from eci_stream.files.repeats import check_repeats
from eci_stream.files.schedule import Schedule, schedule_of
from eci_stream.files.table import Table, counted, read_table
from eci_stream.files.times import TimeColumn
from eci_stream.zones import zone_named


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Reading can make millions of objects and no cycles, so the collector's passes over them are wasted time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def read_events(path: Path | str, options: FileOptions | None = None) -> list[Event]:
    """Those of `read_schedule`, all at once."""
    with _within_memory(path):
        return list(read_schedule(path, options))


@_collector_paused()
def read_schedule(path: Path | str, options: FileOptions | None = None) -> Schedule:
    """A file's forecasts and labels in event-time order; `-` is standard input.

    Raises InputError where the file is wrong or ambiguous. What was inferred or skipped is logged as a warning.
    """
    options = options or FileOptions()
    if options.tz:
        zone_named(options.tz)
    with _within_memory(path):
        if options.actuals is not None:
            return schedule_of(_rows_of_two(path, options.actuals, options))
        table = read_table(path, options, ALL_ROLES)
        rows = _rows_of(table, options, ALL_ROLES)
        _check_series_is_used(table, rows, options)
        del table
        return schedule_of(rows)


@contextmanager
def _within_memory(path: Path | str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        sentence = f"There is not enough memory to read {display_name(path)}. Split it, or keep fewer columns."
        raise InputError(sentence) from None


def _rows_of_two(path: Path | str, actuals: Path, options: FileOptions) -> InputColumns:
    tables = read_table(path, options, FORECAST_ROLES), read_table(actuals, options, LABEL_ROLES)
    named = [table for table in tables if "series" in table.header.places]
    for name in given_names(options)["series"]:
        if not named or (len(named) == 1 and not named[0].header.find(name)):
            table = (named or tables)[0]
            raise table.error(None, f"there is no column {name!r}, which --series-col names. {table.header.listing()}")
    forecasts, labels = _rows_of(tables[0], options, FORECAST_ROLES), _rows_of(tables[1], options, LABEL_ROLES)
    if len(named) == 2:
        _check_series_is_used(tables[0], forecasts, options)
    elif named and options.series and named[0] is tables[0]:
        forecasts = _only_series(named[0], forecasts, series_named(options.series))
    elif named and options.series:
        labels = _only_series(named[0], labels, series_named(options.series))
    both = InputColumns.joined([forecasts, labels])
    if (first_alike(key_of(both.series.codes, both.time))[len(forecasts) :] >= len(forecasts)).all():
        raise InputError(
            f"No actual in {actuals} has the series and time of a forecast in {path}. Check that they cover "
            f"the same period, and that --series-col or --series gives both the same names: the first are "
            f"{forecasts.series.at(0)!r} and {labels.series.at(0)!r}."
        )
    return both


def _check_series_is_used(table: Table, rows: InputColumns, options: FileOptions) -> None:
    if options.series and rows.series.present() != [series_named(options.series)]:
        table.notice(None, f"the column {table.title('series')!r} names the series, so --series is not used.")


def _only_series(table: Table, rows: InputColumns, series: str) -> InputColumns:
    """The other file is of one series, so the rest have nothing to join."""
    kept = rows.take(rows.series.where(series.__eq__))
    if not kept:
        names = {name.casefold(): name for name in rows.series.tolist()}
        close = names[(get_close_matches(series.casefold(), names, n=1) or list(names))[0]]
        raise table.error(
            None,
            f"the column {table.title('series')!r} has no {series!r}, which --series names. Did you mean {close!r}?",
        )
    if len(kept) < len(rows):
        table.notice(
            None, f"took only the rows of {series!r}, as --series says, and skipped {len(rows) - len(kept):,}."
        )
    return kept


def _rows_of(table: Table, options: FileOptions, roles: frozenset[str]) -> InputColumns:
    if not len(table.lines):
        raise table.error(None, "there are no rows under the header.")
    if roles == ALL_ROLES:
        _check_both_values(table, options)
    time = TimeColumn(table, "time", options)
    notes = _notes(table, time)
    for role in ("forecast", "actual", "lower", "upper"):
        if cells := table.cells(role):
            cells.clear(np.flatnonzero(notes))
    forecasts, actuals, lowers, uppers = (
        read_numbers(table, role, options.decimal) for role in ("forecast", "actual", "lower", "upper")
    )
    forecasts, actuals = (np.full(len(notes), np.nan) if one is None else one for one in (forecasts, actuals))
    times = time.instants(notes)
    del time
    issued, observed = (_side_times(table, role, options, times) for role in ("issued_at", "observed_at"))
    series, horizons = read_series(table, options.series, times), read_horizons(table)
    table.columns.clear()
    rows = InputColumns(table.lines, series, horizons, times, forecasts, actuals, issued, observed, lowers, uppers)
    if not (is_data := (times != NO_TIME) & ~(np.isnan(forecasts) & np.isnan(actuals))).all():
        rows = rows.take(is_data)
    if not rows:
        raise table.error(None, "no row under the header has a forecast or an actual.")
    check_repeats(table, rows)
    if "issued_at" not in table.header.places and len(rows.horizon.present()) > 1:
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


def _notes(table: Table, time: TimeColumn) -> Mask:
    """The rows that are not data: units, repeated headers, remarks and totals. Any other row must have a time."""
    notes, timed = np.flatnonzero(time.unreadable).tolist(), np.flatnonzero(~time.unreadable)
    values = [cells for cells in map(table.cells, ("forecast", "actual")) if cells]
    series = table.cells("series")
    known = cache(lambda: set(series.take(timed).coded().values) if series else set())
    for row in notes:
        if any(is_number(cells[row]) for cells in values):
            text = time.text(row)
            is_data = len(re.findall(r"\d", text)) > 3 or text[:1].isdigit() or (series and series[row] in known())
            if not len(timed) or row < timed[-1] or is_data:
                raise time.refuse(row)
    if not len(timed):
        raise time.refuse(0)
    if notes:
        table.notice(notes[0], f"skipped {counted(len(notes), 'row')} with no time, such as titles, units or totals.")
    return time.unreadable


def _side_times(table: Table, role: str, options: FileOptions, times: Times) -> Times | None:
    if role not in table.header.places:
        return None
    column, skipped = TimeColumn(table, role, options), times == NO_TIME
    unread = np.flatnonzero(column.unreadable & ~skipped)
    if len(wrong := unread[~column.blank(unread)]):
        raise column.refuse(int(wrong[0]))
    return column.instants(skipped, times)
