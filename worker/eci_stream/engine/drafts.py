"""Writing JSON in machine code. Floats are left as gaps, which orjson spells all at once."""

from typing import Final

import numpy as np
import orjson

from eci_stream.engine.times import DAY_MS
from eci_stream.machine.marks import native
from eci_stream.machine.pieces import Pieces
from eci_stream.machine.records import Byte, Shared, record
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Bytes, Table, Text, put, put_part

_HEX: Final = np.frombuffer(b"0123456789abcdef", np.uint8)
_ZERO, _COMMA, _PLUS = b"0,+"
_DAYS_FROM_MARCH_OF_YEAR_0: Final = 719_468
_DAYS_IN_400_YEARS: Final = 146_097


@record
class Draft(Shared):
    """Pieces of text with gaps in them."""

    text: Text
    ends: Table[int]
    gaps: Table[int]
    numbers: Table[float]

    def __init__(self) -> None:
        super().__init__()
        self.text, self.ends, self.gaps, self.numbers = Table(Byte), Table(int), Table(int), Table(float)

    def take(self) -> Pieces:
        """Fill the gaps, and start again."""
        pieces = Pieces()
        if self.ends.size:
            spelt = orjson.dumps(self.numbers.array(), option=orjson.OPT_SERIALIZE_NUMPY)
            pieces.data.reserve(self.text.size + len(spelt))
            pieces.sizes.reserve(self.ends.size)
            fill_gaps(self, np.frombuffer(spelt, np.uint8)[1:-1], pieces)
            for table in (self.text, self.ends, self.gaps, self.numbers):
                table.clear()
        return pieces

    @native
    def end_piece(self) -> None:
        self.ends.append(self.text.size)

    @native
    def put_float(self, number: float) -> None:
        """null unless it is finite. Some text must follow it in its piece."""
        self.gaps.append(self.text.size)
        self.numbers.append(number)


@routine
def fill_gaps(draft: Draft, spelt: Bytes, pieces: Pieces) -> int:
    data, copied, gap, read = pieces.data, 0, 0, 0
    for piece in range(draft.ends.size):
        start, end = data.size, draft.ends[piece]
        while gap < draft.gaps.size and draft.gaps[gap] < end:
            put_part(data, draft.text, copied, draft.gaps[gap])
            copied, gap, first = draft.gaps[gap], gap + 1, read
            while read < len(spelt) and spelt[read] != _COMMA:
                if spelt[read] == _PLUS:  # exponents are published without one
                    put(data, spelt[first:read])
                    first = read + 1
                read += 1
            put(data, spelt[first:read])
            read += 1
        put_part(data, draft.text, copied, end)
        copied = end
        pieces.sizes.append(data.size - start)
    return 0


@native
def put_bool(text: Text, flag: bool) -> None:
    if flag:
        put(text, b"true")
    else:
        put(text, b"false")


@native
def put_int(text: Text, number: int) -> None:
    if number < 0:
        put(text, b"-")
    digits, rest = 1, abs(number) // 10
    while rest:
        digits, rest = digits + 1, rest // 10
    text.extend(digits)
    _set_digits(text, text.size, abs(number), digits)


@native
def put_hex(text: Text, word: int) -> None:
    """Its eight bytes, the lowest first."""
    start = text.size
    text.extend(16)
    for place in range(8):
        text[start + 2 * place] = _HEX[word >> (8 * place + 4) & 15]
        text[start + 2 * place + 1] = _HEX[word >> (8 * place) & 15]


@native
def put_time(text: Text, time: int) -> None:
    """What `format_time` gives."""
    days, clock = divmod(time, DAY_MS)
    year, month, day = _date_of(days)
    seconds, fraction = divmod(clock, 1000)
    start = text.size
    if fraction:
        put(text, b"0000-00-00T00:00:00.000Z")
        _set_digits(text, start + 23, fraction, 3)
    else:
        put(text, b"0000-00-00T00:00:00Z")
    _set_digits(text, start + 4, year, 4)
    _set_digits(text, start + 7, month, 2)
    _set_digits(text, start + 10, day, 2)
    _set_digits(text, start + 13, seconds // 3600, 2)
    _set_digits(text, start + 16, seconds // 60 % 60, 2)
    _set_digits(text, start + 19, seconds % 60, 2)


@native
def _date_of(days: int) -> tuple[int, int, int]:
    """Years are counted from March, so that a leap day is a year's last."""
    cycle, day = divmod(days + _DAYS_FROM_MARCH_OF_YEAR_0, _DAYS_IN_400_YEARS)
    century = min(day // 36_524, 3)
    leap_years, day = divmod(day - century * 36_524, 1461)
    year = min(day // 365, 3)
    day -= year * 365
    month = (5 * day + 2) // 153  # every five months have 153 days
    year += 400 * cycle + 100 * century + 4 * leap_years + (month >= 10)
    return year, (month + 2) % 12 + 1, day - (153 * month + 2) // 5 + 1


@native
def _set_digits(text: Text, end: int, number: int, digits: int) -> None:
    for place in range(digits):
        text[end - 1 - place] = _ZERO + number % 10
        number //= 10
