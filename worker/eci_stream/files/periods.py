"""A date beside the number of an hour or settlement period, as markets publish them."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import tzinfo

from eci_stream.files.stamps import DAY, HOUR, MINUTE
from eci_stream.files.table import Table
from eci_stream.files.zones import offsets_at

# 7, H07, HE 7, and 3A, 3B or 02X for a repeated hour.
PERIOD = re.compile(r"(?:he? ?)?([0-9]{1,4})([abx*]?)", re.IGNORECASE)
_ENDING = re.compile(r"(?i:\bend(ing)?\b|_end(ing)?(\b|_)|hourend|\bhe\b)|[a-z]End(ing)?(\b|[A-Z])")
_HOURLY = re.compile(r"hour|\bhr\b|_hr\b|\bhe\b|heure|stunde|\bh?ora\b|\buur\b", re.IGNORECASE)


def ends_period(title: str) -> bool:
    """Whether a header says that its times are the ends of their periods."""
    return bool(_ENDING.search(title))


@dataclass(frozen=True)
class Numbering:
    """`first` is the number of the period that starts at midnight. A length of 0 is a clock written as 1330."""

    length: int
    first: int
    ending: bool

    def clock(self, number: int) -> int:
        if not self.length:
            return number // 100 * HOUR + number % 100 * MINUTE
        return (number - self.first + self.ending) * self.length


def subdivide(hours: list[str], parts: list[str]) -> tuple[list[str], int | None]:
    """Turns hours from 1 and their numbered parts into periods of the day. Also gives a period's length."""
    per_hour = max(int(part) for part in parts if is_count(part))
    if per_hour not in (2, 4, 6, 12) or {"0", "00"} & {*hours, *parts}:
        return [f"{hour} {part}" for hour, part in zip(hours, parts, strict=True)], None
    periods = [
        str((int(hour) - 1) * per_hour + int(part)) if is_count(hour) and is_count(part) else f"{hour} {part}"
        for hour, part in zip(hours, parts, strict=True)
    ]
    return periods, HOUR // per_hour


def is_count(text: str) -> bool:
    return len(text) <= 4 and text.isascii() and text.isdigit()


def numbering_of(table: Table, numbers: set[int], title: str, length: int | None) -> Numbering:
    """Works out the periods' length from how many there are in a day, and says what it found."""
    low, high = min(numbers), max(numbers)
    if 300 < high <= 2400 and all(number % 100 < 60 for number in numbers):
        return Numbering(0, 0, ending=high == 2400)
    first = min(low, 1)
    lengths = [minutes * MINUTE for minutes in (60, 30, 15, 10, 5)]
    if length is None and high <= 25 and _HOURLY.search(title):
        length = HOUR
    length = length or next((each for each in lengths if abs((high + 1 - first) * each - DAY) <= HOUR), None)
    if length is None:
        raise table.error(
            0,
            f"the column {title!r} counts from {low} to {high}, which is not a whole day of hours, half-hours or "
            "quarter-hours. Give --time-col a column of clock times.",
        )
    numbering = Numbering(length, first, ending=bool(first) and ends_period(title))
    if first:
        start, end = "00:00", f"{length // HOUR:02}:{length % HOUR // MINUTE:02}"
        taken = end if numbering.ending else start
        table.notice(0, f"read {title!r} as periods of the day: 1 is {start} to {end}, and is given the time {taken}.")
    return numbering


def place_periods(
    table: Table, numbering: Numbering, days: dict[int, int], numbers: dict[int, int], zone: tzinfo
) -> tuple[dict[int, int], dict[int, int]]:
    """Each row's wall-clock time, or its instant where its day is numbered by the time elapsed since midnight."""
    by_day: dict[int, list[int]] = defaultdict(list)
    for row, day in days.items():
        by_day[day].append(row)
    walls, instants = {}, {}
    for day, rows in by_day.items():
        offset = offsets_at(zone, day)[0]
        extra = offset - offsets_at(zone, day + DAY)[0]
        counts = Counter(numbers[row] for row in rows)
        elapsed = bool(extra and numbering.length) and _counts_elapsed(numbering, counts, day, extra, zone)
        if elapsed:
            table.notice(
                rows[0],
                "the clocks change on this day. Its periods were counted on from midnight, with none skipped or "
                "repeated. If that is wrong, give --time-col a column of clock times.",
            )
        for row in rows:
            wall = day + numbering.clock(numbers[row])
            if elapsed:
                instants[row] = wall - offset
            elif numbers[row] == 25 and numbering.length == HOUR and extra > 0:
                # An extra hour 25 that is listed right after the hour it repeats.
                listed = list(counts)
                walls[row] = day + numbering.clock(listed[listed.index(25) - 1])
            else:
                walls[row] = wall
    return dict(sorted(walls.items())), instants


def _counts_elapsed(numbering: Numbering, counts: Counter[int], day: int, extra: int, zone: tzinfo) -> bool:
    """On the day the clocks change: do the numbers run on (1 to 23, 1 to 25), or skip and repeat with the clock?"""
    starts = {number: (number - numbering.first) * numbering.length for number in counts}
    changing = [number for number, start in starts.items() if len(set(offsets_at(zone, day + start))) == 2]
    if extra < 0:
        return bool(changing) and max(starts.values()) < DAY + extra
    listed = list(counts)
    if numbering.length == HOUR and 25 in listed[1:-1] and listed[listed.index(25) - 1] in changing:
        return False
    return not any(counts[number] > counts[number - 1] > 0 for number in changing)
