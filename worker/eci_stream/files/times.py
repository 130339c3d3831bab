"""Reads the columns that hold times."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from eci_stream.files import iso, zones
from eci_stream.files.cells import MISSING, text_of
from eci_stream.files.clock_changes import LocalTimes, place_beside, place_times
from eci_stream.files.columns import NO_TIME, Times
from eci_stream.files.dates import date_order, midnight
from eci_stream.files.headers import ROLES
from eci_stream.files.keys import Coded, Integers, Mask, distinct_rows
from eci_stream.files.options import FileOptions
from eci_stream.files.period_days import place_periods
from eci_stream.files.periods import PERIOD, ends_period, is_count, subdivide
from eci_stream.files.stamps import DAY, Stamp, parse_stamp, trim_tight_ranges
from eci_stream.files.table import Table, quoted
from eci_stream.files.time_parts import (
    SPREADSHEET_EPOCH,
    dates_filled_down,
    mostly,
    with_days_as_dates,
    without_zero_decimals,
)
from eci_stream.instants import EPOCH, MILLISECOND, SECONDS_FROM, SECONDS_UNTIL, is_real_date
from eci_stream.zones import ZONE_OF_ABBREVIATION, zone_named

_NUMBER = re.compile(r"-?[0-9]{1,19}(?:[.,][0-9]+)?")
_ZERO_CLOCK = re.compile(r"[T ]0?0:00(?::00(?:\.0+)?)?Z?$| 12:00(?::00)? AM$")
_EPOCH_COUNT = re.compile(r"[0-9]{9,}")
_DAY_ZERO = re.compile(r"^(1899-12-3[01]|1900-01-01)[T ]")  # The date that a spreadsheet gives a bare time.


class TimeColumn:
    """One role's times. `unreadable` marks the rows that hold none, for the caller to drop or refuse."""

    def __init__(self, table: Table, role: str, options: FileOptions) -> None:
        self._table, self._role, self._options = table, role, options
        self._title = table.title(role)
        self._periods: list[str] | None = None
        self._period_title = ""
        self._period_length: int | None = None
        self._exact: dict[str, int] = {}
        self._stamps: dict[str, Stamp] = {}
        first, *others = (table.columns[at] for at in table.header.places[role])
        self._cells = first
        self._iso = None if others or first.as_bytes is None else iso.read_times(first.as_bytes)
        if self._iso:
            self.unreadable: Mask = self._iso.times == NO_TIME
            return
        self._texts = Coded.of(self._joined())
        self._parse(list(self._texts.values))
        self.unreadable = self._texts.where(lambda text: text not in self._exact and text not in self._stamps)
        if self._periods:
            unnumbered = Coded.of(self._periods).where(lambda period: not PERIOD.fullmatch(period))
            for row in np.flatnonzero(unnumbered & ~self.unreadable).tolist():
                self.unreadable[row] = not self._lost_number(row)

    def text(self, row: int) -> str:
        return text_of(self._cells[row]) if self._iso else self._texts.at(row)

    def blank(self, rows: Integers) -> Mask:
        """Which of the rows say that they have no time."""
        texts = self._cells.take(rows).texts() if self._iso else self._texts[rows]
        return texts.where(lambda text: text.lower() in MISSING)

    def _first_row(self, text: str) -> int:
        return int(self._texts.where(text.__eq__).argmax())

    def _lost_number(self, row: int) -> bool:
        """Such a row may be a repeated hour. It is refused later, once its day is known, if it is not."""
        is_empty = self._periods is not None and self._periods[row].lower() in MISSING
        return is_empty and self._role == "time" and self._table.has_value(row)

    def _joined(self) -> list[str]:
        """One text per row, from a date column and whatever columns go with it."""
        table = self._table
        parts = [
            (table.header.names[at], without_zero_decimals(table.columns[at].texts().tolist()))
            for at in table.header.places[self._role]
        ]
        if len(parts) >= 3 and all(mostly(is_count, texts) for _, texts in parts[:3]):
            parts[:3] = [("", ["-".join(date) for date in zip(*(texts for _, texts in parts[:3]), strict=True)])]
        if len(parts) == 1 or mostly(_EPOCH_COUNT.fullmatch, parts[0][1]):
            return parts[0][1]
        parts = [(name, [_DAY_ZERO.sub("", text) for text in texts]) for name, texts in parts]
        if not any(mostly(parse_stamp, texts) for _, texts in parts):
            parts[0] = parts[0][0], with_days_as_dates(table, parts[0][1])
        parts.sort(key=lambda part: not mostly(parse_stamp, part[1]))
        if mostly(parse_stamp, parts[1][1]):
            # Both have a date: a start and an end, or a day beside the full time.
            return next((texts for _, texts in parts[:2] if any(map(_has_clock, texts[:200]))), parts[0][1])
        dates = dates_filled_down(table, [_ZERO_CLOCK.sub("", text) for text in parts[0][1]], parts[1][1])
        if len(parts) == 2 and mostly(PERIOD.fullmatch, parts[1][1]):
            self._period_title, self._periods = parts[1]
            return dates
        if len(parts) == 3 and all(mostly(is_count, texts) for _, texts in parts[1:]):
            self._period_title = f"{parts[1][0]} {parts[2][0]}"
            self._periods, self._period_length = subdivide(parts[1][1], parts[2][1])
            return dates
        rest = [texts for _, texts in parts[1:]]
        return [" ".join(cells) if cells[1] else f"{cells[0]} (no time)" for cells in zip(dates, *rest, strict=True)]

    def _parse(self, texts: list[str]) -> None:
        numbers = {text: float(text.replace(",", ".")) for text in texts if _NUMBER.fullmatch(text)}
        spelled: dict[str, str] = {}
        if numbers and not all(map(parse_stamp, numbers)) and 2 * len(numbers) >= len(texts):
            spelled = self._read_counts(numbers)
        else:
            self._exact = {
                text: int(number) for text, number in numbers.items() if 1e11 < number < 1e13 and len(text) == 13
            }
        for text, trimmed in zip(texts, trim_tight_ranges(texts), strict=True):
            if text in self._exact:
                continue
            if trimmed[10:11] == "T" or trimmed[-6:-5] == "+":
                with suppress(ValueError):
                    moment = datetime.fromisoformat(trimmed)
                    if moment.tzinfo:
                        self._exact[text] = (moment - EPOCH) // MILLISECOND
                        continue
            if stamp := parse_stamp(spelled.get(text, trimmed)):
                self._stamps[text] = stamp

    def _read_counts(self, numbers: dict[str, float]) -> dict[str, str]:
        """Bare numbers are epoch milliseconds, unless their size shows another unit. Returns those that are local."""
        typical = sorted(numbers.values())[len(numbers) // 2]
        first = next(iter(numbers))
        row, steps = self._first_row(first), (max(numbers.values()) - min(numbers.values())) / len(numbers)
        if all(20_000 < number < 80_000 for number in numbers.values()) and steps < 100:
            self._table.notice(row, f"read times such as {first} as a spreadsheet's count of days.")
            return {
                text: str(SPREADSHEET_EPOCH + timedelta(seconds=round(days * 86_400))) for text, days in numbers.items()
            }
        units = (("seconds", 10**9), ("milliseconds", 10**6), ("microseconds", 10**3), ("nanoseconds", 1))
        unit, nanos = next((unit for unit in units if 3e17 < typical * unit[1] < 5e18), units[1])
        if unit != "milliseconds" or typical < 3e11:
            self._table.notice(row, f"read times such as {first} as {unit} since 1970-01-01 UTC.")
        for text, number in numbers.items():
            ms = (int(text) if text.isdigit() else round(number * 1000) / 1000) * nanos // 10**6
            if abs(ms) < 1e14:
                self._exact[text] = int(ms)
        if unit == "milliseconds":
            self._read_stray_seconds()
        return {}

    def _read_stray_seconds(self) -> None:
        """Exports that were joined end to end may differ in their unit. As milliseconds, these would be in 1970."""
        strays = {text: ms for text, ms in self._exact.items() if not is_real_date(ms)}
        if 0 < len(strays) < len(self._exact) and all(SECONDS_FROM <= ms < SECONDS_UNTIL for ms in strays.values()):
            first = next(iter(strays))
            sentence = f"read times such as {first} as seconds since 1970-01-01 UTC, and the others as milliseconds."
            self._table.notice(self._first_row(first), sentence)
            self._exact |= {text: round(1000 * float(text.replace(",", "."))) for text in strays}

    def refuse(self, row: int) -> Exception:
        what = "is empty" if self.text(row).lower() in MISSING else f"has {quoted(self.text(row))}, which is no time"
        if self._periods and self.text(row) in self._stamps:
            what = f"has {quoted(self._periods[row])}, which is no hour or period"
        hint = " For a date and a time in two columns, give --time-col twice." if self._role == "time" else ""
        return self._table.error(
            row,
            f"the column {self._title!r} {what}. Write it as 2026-03-01T12:30:00Z, "
            f"or name another column with {ROLES[self._role][0]}.{hint}",
        )

    def instants(self, skipped: Mask, times: Times | None = None) -> Times:
        """Each row's instant, or NO_TIME. `times` is the time column, when this is the issue or observation time."""
        if self._iso:
            read = np.where(skipped, NO_TIME, self._iso.times)
            return self._place(read, {}, times) if self._iso.are_local else read
        texts, codes = self._texts.values, self._texts.codes
        # By the text's code. All the rows of one text are alike, but for their place in a repeated hour.
        placed = np.array([self._exact.get(text, NO_TIME) for text in texts], np.int64)
        if not self._stamps:
            return np.where(skipped, NO_TIME, placed[codes])
        walls, folds = np.full(len(texts), NO_TIME), np.full(len(texts), -1)
        rows = np.flatnonzero(~skipped)
        firsts = rows[distinct_rows(codes[rows])[0]].tolist()
        stamps = {row: stamp for row in firsts if (stamp := self._stamps.get(self.text(row)))}
        order = date_order(self._table, stamps, self._options)
        given = self._given_zone()
        disagreeing: list[int] = []
        for row, stamp in stamps.items():
            day = midnight(stamp.date, order)
            if day is None:
                how = (
                    "" if stamp.date.order else f" in the order {order}, as the others are. --date-order sets the order"
                )
                raise self._table.error(row, f"{quoted(self.text(row))} is not a date{how}.")
            wall, offset = day + (stamp.clock.ms or 0), stamp.clock.offset
            if offset is None and stamp.clock.zone_name:
                offset = self._named_offset(row, stamp.clock.zone_name, wall, given)
                if offset is None and stamp.clock.zone_name in zones.OFFSET_OF_ABBREVIATION:
                    disagreeing.append(row)
            if offset is not None:
                placed[codes[row]] = wall - offset
            else:
                walls[codes[row]] = wall
                if stamp.clock.fold is not None:
                    folds[codes[row]] = stamp.clock.fold
        if disagreeing:
            self._table.notice(
                disagreeing[0],
                f"read {quoted(self.text(disagreeing[0]))} as the clocks in {given} showed it, though they were on "
                "another offset then. If the file ignores summer time, give --tz a fixed offset.",
            )
        marked = rows[folds[codes[rows]] >= 0]
        marks = dict(zip(marked.tolist(), folds[codes[marked]].tolist(), strict=True))
        local = self._place(np.where(skipped, NO_TIME, walls[codes]), marks, times)
        return np.where(skipped | (local != NO_TIME), local, placed[codes])

    def _given_zone(self) -> tzinfo | None:
        return zone_named(self._options.tz) if self._options.tz else None

    def _named_offset(self, row: int, name: str, wall: int, given: tzinfo | None) -> int | None:
        """The offset that an abbreviation such as EDT stands for; None leaves the time to --tz."""
        if given and name in (names := zones.abbreviations_at(given, wall)):
            return zones.offsets_at(given, wall)[names.index(name)]
        if name not in ZONE_OF_ABBREVIATION:
            raise self._table.error(
                row, f"{name} in {quoted(self.text(row))} is not a known time zone. Give --tz the zone that uses it."
            )
        offset = zones.OFFSET_OF_ABBREVIATION.get(name)
        if offset is None:
            return None
        usual = zone_named(ZONE_OF_ABBREVIATION[name])
        if offset in (*zones.offsets_at(usual, wall), *zones.offsets_at(usual, wall - 1)):
            return offset
        # CET in July is either a fixed offset or a loose name for local time.
        if given is None:
            raise self._table.error(
                row,
                f"{quoted(self.text(row))} says {name} at a time of year when clocks do not show it. Give "
                f"--tz {usual} if it follows the clocks, or --tz=UTC{offset // 3_600_000:+} if it does not.",
            )
        return None if zones.offsets_at(given, wall) == zones.offsets_at(usual, wall) else offset

    def _place(self, walls: Times, folds: dict[int, int], times: Times | None) -> Times:
        if not len(rows := np.flatnonzero(walls != NO_TIME)):
            return walls
        zone = self._zone(int(rows[0]), int(walls[rows[0]]))
        if not self._periods:
            ending = ends_period(self._title) or any(stamp.clock.ms == DAY for stamp in self._stamps.values())
            return self._place_local(LocalTimes(zone, walls, folds, ending), times)
        midnights = dict(zip(rows.tolist(), walls[rows].tolist(), strict=True))
        periods = place_periods(self._table, midnights, self._periods, self._period_title, self._period_length, zone)
        walls = np.full(len(walls), NO_TIME)
        walls[list(periods.walls)] = list(periods.walls.values())
        placed = self._place_local(LocalTimes(zone, walls, periods.folds, periods.ends_period), times)
        placed[list(periods.instants)] = list(periods.instants.values())
        for row, shift in periods.shifts.items():
            if placed[row] != NO_TIME:
                placed[row] += shift
        return placed

    def _place_local(self, local: LocalTimes, times: Times | None) -> Times:
        if times is None:
            return place_times(self._table, local, self._options.repeated_hour)
        # In doubt, a forecast was made early and a label came late, so that no interval knows too much.
        return place_beside(local, times, cautious_fold=int(self._role == "observed_at"))

    def _has_only_dates(self) -> bool:
        if self._iso:
            return not (self._iso.times[~self.unreadable] % DAY).any()
        return not (self._periods or self._exact or any(stamp.clock.ms for stamp in self._stamps.values()))

    def _zone(self, row: int, wall: int) -> tzinfo:
        """Of the column's local times, of which this is the first."""
        given = self._given_zone()
        if stated := zones.zone_in_header(self._title):
            if given and zones.offsets_at(given, wall) != zones.offsets_at(stated, wall):
                self._table.notice(None, f"read {self._title!r} in {stated}, as its header says, and not in {given}.")
            return stated
        if given:
            return given
        if self._has_only_dates():
            shown = quoted(self.text(row))
            self._table.notice(row, f"read dates such as {shown} as midnight UTC. --tz sets a zone.")
            return UTC
        raise self._table.error(
            row,
            f"{quoted(self.text(row))} in the column {self._title!r} has no UTC offset. Name its zone with --tz, "
            f"such as --tz {zones.example_zone(self._title)} or --tz UTC.",
        )


def _has_clock(text: str) -> bool:
    stamp = parse_stamp(text)
    return stamp is not None and (bool(stamp.clock.ms) or stamp.clock.offset is not None)
