"""Decides whether 01/02/2026 is in January or February."""

from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from itertools import pairwise

from eci_stream.files.options import FileOptions
from eci_stream.files.stamps import DAY, Date, Stamp, parse_stamp
from eci_stream.files.table import Table
from eci_stream.instants import EPOCH

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# Where a twelve-hour clock is no sign of American dates.
_DAY_FIRST_ZONES = ("Africa/", "Asia/", "Australia/", "Europe/", "Pacific/Auckland")


@lru_cache(maxsize=4096)
def midnight(written: Date, order: str) -> int | None:
    """The start of the day on a wall clock, in milliseconds since 1970; None if there is no such day."""
    order = written.order or order
    year, month, day = (written.numbers[order.index(part)] for part in "ymd")
    if year < 100:
        year += 2000 if year < 69 else 1900
    try:
        return (date(year, month, day) - EPOCH.date()).days * DAY if 1000 < year < 9999 else None
    except ValueError:
        return None


def date_order(table: Table, stamps: dict[int, Stamp], options: FileOptions) -> str:
    """The order of a column's dates, by the first of these that settles it. `stamps` are by their first row.

    Days past the 12th in the column, then elsewhere in the file; the only reading with regular steps; dots, which
    only day-first countries use; and slashes with AM and PM.
    """
    open_ended = {stamp: None for stamp in stamps.values() if not stamp.date.order}
    if options.date_order or not open_ended:
        return options.date_order or "ymd"
    evidence = [*open_ended, *(stamp.end for stamp in open_ended if stamp.end)]
    dates = list(dict.fromkeys(stamp.date for stamp in evidence))
    orders = _possible(dates, _ORDERS)
    if len({tuple(midnight(written, order) for written in dates) for order in orders}) == 1:
        return orders[0]
    elsewhere = {stamp.date for stamp in map(parse_stamp, table.sampled_texts()) if stamp}
    orders = [order for order in orders if all(midnight(written, order) is not None for written in elsewhere)] or orders
    if len(orders) == 1:
        return orders[0]

    first = next(iter(open_ended))
    row = next(row for row, stamp in stamps.items() if stamp == first)
    shown = first.date.separator.join(f"{number:02}" for number in first.date.numbers)
    regular = _regular(evidence, orders)
    # A two-digit year comes last unless the steps say otherwise.
    usual = [order for order in regular if order != "ymd"] or regular
    if len(regular) == 1:
        order, why = regular[0], "the only reading that gives regular steps"
    elif len(usual) == 1 and first.date.separator != "-":
        order, why = usual[0], "taking the last number as the year"
    elif "dmy" in usual and first.date.separator == ".":
        order, why = "dmy", "as is usual with dots"
    elif "mdy" in usual and _looks_american(first, options.tz):
        order, why = "mdy", "as is usual with slashes, AM and PM"
    else:
        readings = " or ".join(_ORDERS[order] for order in regular)
        flags = " or ".join(f"--date-order {order}" for order in regular)
        raise table.error(
            row, f"the date {shown!r} may be {readings}, and nothing in the file says which. Give {flags}."
        )
    table.notice(row, f"read dates such as {shown!r} {_ORDERS[order]}, {why}. --date-order sets another order.")
    return order


def _looks_american(stamp: Stamp, tz: str | None) -> bool:
    return stamp.clock.twelve_hour and stamp.date.separator == "/" and not (tz or "").startswith(_DAY_FIRST_ZONES)


def _possible(dates: list[Date], candidates: Iterable[str]) -> list[str]:
    """The orders that fit every date. A date that fits none of those left is reported later, with its line."""
    orders = list(candidates)
    for written in dates:
        orders = [order for order in orders if midnight(written, order) is not None] or orders
    return orders


def _regular(stamps: list[Stamp], orders: list[str]) -> list[str]:
    """The orders left once those with far longer and far less even steps than another's are ruled out."""
    longest, unevenness = {}, {}
    for order in orders:
        times = sorted({(midnight(stamp.date, order) or 0) + (stamp.clock.ms or 0) for stamp in stamps})
        steps = [later - earlier for earlier, later in pairwise(times)] or [1]
        longest[order], unevenness[order] = max(steps), max(steps) / min(steps)
    best = min(orders, key=longest.__getitem__)
    return [order for order in orders if longest[order] < 5 * longest[best] or unevenness[order] < 5 * unevenness[best]]
