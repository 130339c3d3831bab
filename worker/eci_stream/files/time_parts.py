"""Tidies the columns that make up a time, before they are put together."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import groupby, pairwise

from eci_stream.files.clock_changes import grouped
from eci_stream.files.periods import PERIOD
from eci_stream.files.stamps import parse_stamp
from eci_stream.files.table import Table, quoted

SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001

_DAY_COUNT = re.compile(r"[2-7][0-9]{4}")
_WHOLE = re.compile(r"[0-9]{1,8}[.,]0")


def mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    sample = [text for text in texts[:200] if text]
    return bool(sample) and 2 * sum(bool(test(text)) for text in sample) >= len(sample)


def without_zero_decimals(texts: list[str]) -> list[str]:
    """A data frame writes 3 as 3.0 once the column has a gap. 3.00 is left alone: it is a clock."""
    if not mostly(_WHOLE.fullmatch, texts):
        return texts
    return [text[:-2] if _WHOLE.fullmatch(text) else text for text in texts]


def with_days_as_dates(table: Table, texts: list[str]) -> list[str]:
    """A spreadsheet saves a date as a count of days once its cell has lost its format."""
    if not mostly(_DAY_COUNT.fullmatch, texts):
        return texts
    counts = filter(_DAY_COUNT.fullmatch, dict.fromkeys(texts))
    dates = {text: f"{SPREADSHEET_EPOCH + timedelta(int(text)):%Y-%m-%d}" for text in counts}
    first = next(iter(dates))
    table.notice(texts.index(first), f"read dates such as {first} as a spreadsheet's count of days.")
    return [dates.get(text, text) for text in texts]


def dates_filled_down(table: Table, dates: list[str], clocks: list[str]) -> list[str]:
    """Reports and merged cells give the date on each day's first row only. A stray empty date stays empty."""
    if 2 * dates.count("") < len(dates):
        return dates
    places = {clock: _place_in_day(clock) for clock in set(clocks)}
    filled, starts = dates.copy(), {}
    start: int | None = None
    for row, date in enumerate(dates):
        if date:
            start = row if parse_stamp(date) else None
        if start is not None and places[clocks[row]] is not None:
            filled[row], starts[row] = dates[start], start
    for start, day in groupby(starts, starts.__getitem__):
        for rows in grouped(table, day, "series", "horizon").values():
            if (at := _next_day([places[clocks[row]] or 0 for row in rows])) is not None:
                raise table.error(
                    rows[at],
                    f"the date is empty, and {quoted(clocks[rows[at]])} does not follow on from the rows of "
                    f"{quoted(dates[start])} above it. Fill in the date.",
                )
    if filled != dates:
        first = next(row for row in starts if not dates[row])
        table.notice(first, "read each empty date as the one above it.")
    return filled


def _place_in_day(clock: str) -> int | None:
    if period := PERIOD.fullmatch(clock):
        return int(period[1])
    stamp = parse_stamp(f"2000-01-01 {clock.partition('-')[0]}")
    return stamp.clock.ms if stamp else None


def _next_day(places: list[int]) -> int | None:
    """Where the times start again. One day may run either way, and turn back once for a repeated hour."""
    steps = [(at, later - earlier) for at, (earlier, later) in enumerate(pairwise(places), 1) if later != earlier]
    direction = 1 if sum(1 if step > 0 else -1 for _, step in steps) >= 0 else -1
    turns = [at for at, step in steps if step * direction < 0]
    span = max(places) - min(places)
    for count, at in enumerate(turns):
        is_small = 4 * abs(places[at] - places[at - 1]) < span or places[at - 1] == 25
        if count or not is_small:
            return at
    return None
