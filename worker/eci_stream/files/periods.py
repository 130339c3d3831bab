"""A date beside the number of an hour or settlement period, as markets publish them."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from statistics import median_high

from eci_stream.files.stamps import DAY, HOUR, MINUTE
from eci_stream.files.table import Table

# 7, H07, HE 7, and 3A, 3B or 02X for a repeated hour.
PERIOD = re.compile(r"(?:he? ?)?([0-9]{1,4}) ?([abx*]?)", re.IGNORECASE)
_ENDING = re.compile(r"(?i:\bend(ing)?\b|_end(ing)?(\b|_)|hourend|\bhe\b)|[a-z]End(ing)?(\b|[A-Z])")
_HOURLY = re.compile(r"hour|\bhr\b|_hr\b|\bhe\b|heure|stunde|godz|\bh?ora\b|\buur\b", re.IGNORECASE)
_LENGTHS = tuple(minutes * MINUTE for minutes in (60, 30, 15, 10, 5))


def ends_period(title: str) -> bool:
    """Whether a header says that its times are the ends of their periods."""
    return bool(_ENDING.search(title))


@dataclass(frozen=True)
class Numbering:
    """`first` is the number of the period that starts at midnight. A length of 0 is a clock written as 1330."""

    title: str
    length: int
    first: int
    ending: bool
    # Hours are often numbered as the clock shows them. Shorter periods are nearly always counted.
    by_hours: bool = True

    def start(self, number: int) -> int:
        if not self.length:
            return number // 100 * HOUR + number % 100 * MINUTE
        return (number - self.first) * self.length


def subdivide(hours: list[str], parts: list[str]) -> tuple[list[str], int | None]:
    """Turns hours from 1 and their numbered parts into periods of the day. Also gives a period's length."""
    per_hour = max(int(part) for part in parts if is_count(part))
    if per_hour not in (2, 4, 6, 12) or {"0", "00"} & {*hours, *parts}:
        return [f"{hour} {part}" for hour, part in zip(hours, parts, strict=True)], None
    periods = [
        f"{(int(found[1]) - 1) * per_hour + int(part)}{found[2]}"
        if (found := PERIOD.fullmatch(hour)) and is_count(part)
        else f"{hour} {part}"
        for hour, part in zip(hours, parts, strict=True)
    ]
    return periods, HOUR // per_hour


def is_count(text: str) -> bool:
    return len(text) <= 4 and text.isascii() and text.isdigit()


def numbering_of(table: Table, days: Collection[set[int]], title: str, length: int | None) -> Numbering:
    """Works out the periods' length from how many there are in a day, and says what it found."""
    numbers = set[int]().union(*days)
    low, high = min(numbers), max(numbers)
    if 300 < high <= 2400 and all(number % 100 < 60 for number in numbers):
        return Numbering(title, 0, 0, ending=high == 2400)
    first, by_hours = min(low, 1), length is not None
    if length is None and high <= 25 and _HOURLY.search(title):
        length = HOUR
    # A long download may have a stray number past the end of a day.
    fitting = (
        each
        for last in (high, median_high(map(max, days)))
        for each in _LENGTHS
        if abs((last + 1 - first) * each - DAY) <= HOUR
    )
    length = length or next(fitting, None)
    if length is None:
        raise table.error(
            0,
            f"the column {title!r} counts from {low} to {high}, which is not a whole day of hours, half-hours or "
            "quarter-hours. Give --time-col a column of clock times.",
        )
    numbering = Numbering(title, length, first, bool(first) and ends_period(title), by_hours or length == HOUR)
    if first:
        start, end = "00:00", f"{length // HOUR:02}:{length % HOUR // MINUTE:02}"
        taken = end if numbering.ending else start
        table.notice(0, f"read {title!r} as periods of the day: 1 is {start} to {end}, and is given the time {taken}.")
    return numbering
