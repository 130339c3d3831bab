"""Whole columns of times in the spellings that programs write: ISO 8601, and epoch milliseconds."""

import re
from typing import Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eci_stream.files.cell_column import Bytes, letters_of
from eci_stream.files.columns import NO_TIME, Times
from eci_stream.files.keys import Integers, Mask
from eci_stream.files.stamps import DAY, HOUR, MINUTE

# With no seconds, "00:00-01:00" may be a range.
_SPELLING: Final = re.compile(
    rb"(?P<epoch>\d{13})|(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)(?:[T ](?P<hour>\d\d):(?P<minute>\d\d)"
    rb"(?::(?P<second>\d\d)(?:\.(?P<fraction>\d{1,3})\d{0,6})?)?"
    rb"(?P<zone>Z|(?(second)(?P<sign>[+-])(?P<hours>\d\d):(?P<minutes>\d\d)|(?!)))?)?"
)
_MOST_SPELLINGS: Final = 8
_CHUNK: Final = 16_384


class IsoTimes(NamedTuple):
    times: Times  # NO_TIME where a cell has no digit
    are_local: bool  # so they are wall-clock times, and no instants


def read_times(cells: Bytes) -> IsoTimes | None:
    """None unless every cell is such a time or plainly none, and either all of them state a zone or none does."""
    times = np.full(len(cells), NO_TIME)
    kinds: set[str] = set()
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        letters, rows = letters_of(chunk), np.arange(len(chunk))
        for _ in range(_MOST_SPELLINGS):
            if found := _SPELLING.fullmatch(chunk[rows[0]]):
                kinds.add("epoch" if found["epoch"] else "zoned" if found["zone"] else "local")
                is_done, read = _read_alike(letters if len(rows) == len(letters) else letters[rows], found)
                times[start + rows[is_done]] = read[is_done]
            else:
                is_done = np.count_nonzero((letters[rows] - ord("0") < 10) | (letters[rows] > 127), axis=1) == 0
            if not is_done[0]:
                return None
            if not len(rows := rows[~is_done]):
                break
        else:
            return None
    return IsoTimes(times, "local" in kinds) if len(kinds) == 1 else None


def _read_alike(letters: NDArray[np.uint8], example: re.Match[bytes]) -> tuple[Mask, Times]:
    """Which cells are real times with digits and marks where the example has them, and those times."""
    by_place = np.ascontiguousarray(letters.T)
    fits = np.ones(len(letters), np.bool_)
    for place, letter in zip(by_place, example[0].ljust(len(by_place), b"\0"), strict=True):
        fits &= place - ord("0") < 10 if chr(letter).isdigit() else place == letter

    def number(name: str) -> Integers:
        total = np.zeros(len(letters), np.int64)
        for place in by_place[slice(*example.span(name))]:
            total *= 10
            total += place - ord("0")
        return total

    if example["epoch"]:
        return fits & ((times := number("epoch")) >= 10**12), times
    year, month, day, hour, minute, second = map(number, ("year", "month", "day", "hour", "minute", "second"))
    fits &= (year > 1000) & (year < 9999) & (month >= 1) & (month <= 12) & (hour < 24) & (minute < 60) & (second < 60)
    months = np.where(fits, (year - 1970) * 12 + month - 1, 0)
    firsts = np.arange(months.min(), months.max() + 2).astype("datetime64[M]").astype("datetime64[D]").view(np.int64)
    months -= months.min()
    days = firsts[months] + day - 1
    fits &= (day >= 1) & (days < firsts[months + 1])
    times = days * DAY + hour * HOUR + minute * MINUTE + second * 1000
    if example["fraction"]:
        times += number("fraction") * 10 ** (3 - len(example["fraction"]))
    if example["sign"]:
        hours, minutes = number("hours"), number("minutes")
        fits &= (minutes < 60) & ((offset := hours * HOUR + minutes * MINUTE) <= 14 * HOUR)
        times += offset if example["sign"] == b"-" else -offset
    return fits, times
