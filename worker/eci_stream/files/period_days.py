"""Places each day's numbered periods. On the days the clocks change, publishers number them in several ways."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import tzinfo

from eci_stream.files.clock_changes import grouped
from eci_stream.files.periods import PERIOD, Numbering, numbering_of
from eci_stream.files.stamps import DAY, HOUR
from eci_stream.files.table import Table, counted
from eci_stream.files.zones import offsets_at

_CHECK = "If that is wrong, check --tz, or give --time-col a column of clock times."


@dataclass
class Periods:
    """A row has a wall-clock time, an instant, or neither. Its shift is to be added once it has an instant."""

    walls: dict[int, int] = field(default_factory=dict)
    folds: dict[int, int] = field(default_factory=dict)
    instants: dict[int, int] = field(default_factory=dict)
    shifts: dict[int, int] = field(default_factory=dict)
    ends_period: bool = False


@dataclass
class _Day:
    """One day's rows, in the file's order, and what is known of how they are numbered."""

    numbers: dict[int, int] = field(default_factory=dict)
    marks: dict[int, str] = field(default_factory=dict)
    unnumbered: list[int] = field(default_factory=list)
    # How much longer the day is than 24 hours, and the periods that the clock skips or repeats.
    extra: int = 0
    changing: list[int] = field(default_factory=list)
    # Whether the numbers run on from midnight (1 to 23, 1 to 25), or skip and repeat. None if the day does not show.
    counts_on: bool | None = False
    # How far the numbers that are skipped or repeated lie from the clock's own change.
    displaced: int = 0


def place_periods(
    table: Table, midnights: dict[int, int], labels: list[str], title: str, length: int | None, zone: tzinfo
) -> Periods:
    """`midnights` has each row's day, and `labels` its period as written."""
    days = _days(midnights, labels)
    numbered = [set(day.numbers.values()) for day in days.values() if day.numbers]
    if not numbered:
        raise _no_number(table, next(iter(midnights)), title)
    numbering = numbering_of(table, numbered, title, length)
    for midnight, day in days.items():
        if numbering.length and day.numbers:
            _read_change(table, numbering, day, midnight, zone)
        if day.unnumbered:
            raise _no_number(table, day.unnumbered[0], title)
    habits = {day.counts_on for day in days.values() if day.changing} - {None}
    periods = Periods(ends_period=numbering.ending and not numbering.length)
    past_end: list[int] = []
    for midnight, day in days.items():
        if day.counts_on is None:
            day.counts_on = _likely_counts_on(numbering, day, habits)
        _explain(table, day)
        past_end += filter(table.has_value, _place(periods, numbering, day, midnight, zone))
    if past_end:
        table.notice(
            past_end[0],
            f"skipped {counted(len(past_end), 'row')} numbered past the end of the day, such as {labels[past_end[0]]}. "
            f"If the clocks go back on this day where the file is from, {zone} is the wrong --tz.",
        )
    periods.walls = dict(sorted(periods.walls.items()))
    return periods


def _days(midnights: dict[int, int], labels: list[str]) -> dict[int, _Day]:
    parsed = {label: (int(found[1]), found[2].lower()) for label in set(labels) if (found := PERIOD.fullmatch(label))}
    days: dict[int, _Day] = defaultdict(_Day)
    for row, midnight in midnights.items():
        day = days[midnight]
        if labels[row] in parsed:
            day.numbers[row], mark = parsed[labels[row]]
            if mark:
                day.marks[row] = mark
        else:
            day.unnumbered.append(row)
    return days


def _no_number(table: Table, row: int, title: str) -> Exception:
    return table.error(row, f"the column {title!r} is empty. Fill in the hour or period, or delete the row.")


def _read_change(table: Table, numbering: Numbering, day: _Day, midnight: int, zone: tzinfo) -> None:
    day.extra = offsets_at(zone, midnight)[0] - offsets_at(zone, midnight + DAY)[0]
    if not day.extra:
        return
    whole = range(numbering.first, numbering.first + DAY // numbering.length)
    day.changing = [number for number in whole if len(set(offsets_at(zone, midnight + numbering.start(number)))) == 2]
    if day.changing and day.extra > 0 and numbering.length == HOUR:
        _number_stand_ins(table, day)
    # Some layouts keep an empty row for each period that the day lacks.
    given = {number for row, number in day.numbers.items() if table.has_value(row)}
    if not day.changing or not given or max(given) < day.changing[0]:
        day.changing = []
    elif day.extra < 0:
        _read_short_day(table, day, given, whole)
    else:
        _read_long_day(table, day, given, whole)


def _blocks(day: _Day) -> list[tuple[int, set[int]]]:
    """The numbers that may be skipped or repeated, with their distance from the change.

    The hour before the change is 01:00 to 03:00 in spring, so those who name an hour by its end have 1, 3, 4.
    """
    size = len(day.changing)
    return [(side * abs(day.extra), {number + side * size for number in day.changing}) for side in (0, -1, 1)]


def _read_short_day(table: Table, day: _Day, given: set[int], whole: range) -> None:
    last_if_counted = whole[-1] - len(day.changing)
    for displaced, block in _blocks(day):
        is_gap = given.isdisjoint(block) and whole[0] <= min(block) and max(block) < max(given)
        if not is_gap or (min(given) > min(block) and max(given) <= last_if_counted):
            continue
        if max(given) != last_if_counted:
            day.displaced = displaced
            return
        if not displaced:
            table.notice(
                next(iter(day.numbers)),
                f"the clocks change on this day, which lacks both period {min(block)} and its last. Its numbers were "
                f"taken to skip with the clock. {_CHECK}",
            )
            return
    day.counts_on = max(given) <= last_if_counted


def _read_long_day(table: Table, day: _Day, given: set[int], whole: range) -> None:
    if max(given) > whole[-1]:
        day.counts_on = True
        return
    most = Counter[int]()
    for rows in grouped(table, day.numbers, "series", "horizon", "issued_at").values():
        most |= Counter(day.numbers[row] for row in rows)
    usual = min(most.values())
    repeated = {number for number in most if most[number] > usual} | {day.numbers[row] for row in day.marks}
    for displaced, block in _blocks(day):
        if block & repeated:
            day.displaced = displaced
            return
    day.counts_on = None


def _number_stand_ins(table: Table, day: _Day) -> None:
    """The extra hour may be a 25 that is listed after the hour it repeats, or may have lost its number.

    A data frame empties 02* or 2A when it makes the column numeric, and sorts that row to the end of its day.
    """
    listed = list(
        dict.fromkeys(number for _, number in sorted({**dict.fromkeys(day.unnumbered, 25), **day.numbers}.items()))
    )
    if 25 not in listed or day.marks or (day.unnumbered and 25 in day.numbers.values()):
        return
    at, repeats = listed.index(25), None
    if 0 < at < len(listed) - 1:
        before, after = listed[at - 1], listed[at + 1]
        if abs(before - after) == 1 and abs(min(before, after) - day.changing[0]) <= 1:
            repeats = min(before, after)
        elif before in day.changing:
            repeats = before
    if day.unnumbered:
        if len(day.unnumbered) > max(Counter(day.numbers.values()).values()):
            return
        table.notice(
            day.unnumbered[0], "the clocks go back on this day, so took the row with no hour as the extra one."
        )
        repeats = repeats or day.changing[0]
    if repeats:
        for row in day.unnumbered or [row for row, number in day.numbers.items() if number == 25]:
            day.numbers[row], day.marks[row] = repeats, "x"
        day.unnumbered = []


def _likely_counts_on(numbering: Numbering, day: _Day, habits: set[bool | None]) -> bool:
    """For a long day that lacks its extra hour, or is cut short. The file's other changes of the clock decide."""
    if len(habits) == 1:
        return True in habits
    return not (numbering.by_hours and numbering.start(max(day.numbers.values()) + 1) == DAY)


def _explain(table: Table, day: _Day) -> None:
    if day.counts_on:
        how = "Its periods were counted on from midnight, with none skipped or repeated."
    elif day.displaced:
        number = min(dict(_blocks(day))[day.displaced])
        how = f"Its periods were taken to follow one another, with {number} {'twice' if day.extra > 0 else 'left out'}."
    else:
        return
    table.notice(next(iter(day.numbers)), f"the clocks change on this day. {how} {_CHECK}")


def _place(periods: Periods, numbering: Numbering, day: _Day, midnight: int, zone: tzinfo) -> list[int]:
    """Adds a day's rows to `periods`, and returns those that lie past its end."""
    offset = offsets_at(zone, midnight)[0]
    # Numbers from 0 may go on to the next midnight.
    end = DAY + (day.extra if day.counts_on else 0) + (not numbering.first)
    shift = day.displaced + numbering.length * numbering.ending
    # 3A comes before 3B, but 2A after a plain 2.
    a_is_second = bool(day.displaced) and "b" not in day.marks.values()
    past_end = []
    for row, number in day.numbers.items():
        start = numbering.start(number)
        if start >= end:
            past_end.append(row)
            continue
        if day.counts_on:
            periods.instants[row] = midnight + start - offset
        else:
            periods.walls[row] = midnight + start - day.displaced
        if shift:
            periods.shifts[row] = shift
        if row in day.marks:
            periods.folds[row] = int(day.marks[row] != "a" or a_is_second)
    return past_end
