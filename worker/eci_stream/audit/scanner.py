"""Steps through compact JSON. It may fail on JSON that is valid, but never passes any that msgspec would refuse."""

from typing import Final

import numpy as np

from eci_stream.machine.byte_ranges import byte_at, starts_with
from eci_stream.machine.marks import native
from eci_stream.machine.nearest_float import INFINITY_BITS, nearest_float_bits
from eci_stream.machine.records import Row, record

NULL: Final = 2**63 - 1  # in place of a time or of a float's bits

_QUOTE, _BACKSLASH, _ZERO, _SPACE = b'"\\0 '
_SIGN_BIT: Final = -(2**63)
_TOO_MANY_DIGITS: Final = 10**17  # before one more is added
_LARGEST_EXPONENT: Final = 999
_DEEPEST: Final = 60
_HEX: Final = np.array([int(c, 16) if c in "0123456789abcdefABCDEF" else -1 for c in map(chr, range(256))], np.int8)
_IS_ESCAPE: Final = np.array([byte in b'"\\/bfnrt' for byte in range(256)])
_DAYS_BEFORE_MONTH: Final = np.array([0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365])
_DAYS_BEFORE_2000: Final = 730_119
_TO_THE_SECOND: Final = len('"2000-01-01T00:00:00')
_DASH, _COLON, _T = b"-:T"


@record
class Scanner(Row):
    """After a failure it stands at the end, so that all that follows fails too and one check is enough."""

    at: int  # an address
    end: int
    has_failed: bool

    @native
    def start(self, address: int, size: int) -> None:
        self.at, self.end, self.has_failed = address, address + max(size, 0), False

    @native
    def require(self, condition: bool) -> None:
        if not condition:
            self.at, self.has_failed = self.end, True

    @native
    def accept(self, literal: bytes) -> bool:
        if not starts_with(self.at, self.end - self.at, literal):
            return False
        self.at += len(literal)
        return True

    @native
    def expect(self, literal: bytes) -> None:
        self.require(self.accept(literal))

    @native
    def boolean(self) -> bool:
        if self.accept(b"false"):
            return False
        self.expect(b"true")
        return True

    @native
    def hex_word(self) -> int:
        """Sixteen digits."""
        self.require(self.end - self.at >= 16)
        if self.has_failed:
            return 0
        word = worst = 0
        for place in range(16):
            digit = _HEX[byte_at(self.at + place)]
            word, worst = word << 4 | digit, worst | digit
        self.at += 16
        self.require(worst >= 0)
        return word

    @native
    def float_bits(self) -> int:
        """Of a number with a fraction or an exponent."""
        sign = _SIGN_BIT if self.accept(b"-") else 0
        start = self.at
        digits = self._digits(0)
        self._refuse_leading_zero(start)
        point, exponent = self.at, 0
        if self.accept(b"."):
            digits = self._digits(digits)
            exponent = point + 1 - self.at
        if self.accept(b"e"):
            direction = self._direction()
            written = self._digits(0)
            self.require(written <= _LARGEST_EXPONENT)
            exponent += direction * written
        bits = nearest_float_bits(digits, exponent)
        self.require(self.at > point and bits != INFINITY_BITS)
        return sign | bits

    @native
    def float_bits_or_null(self) -> int:
        return NULL if self.accept(b"null") else self.float_bits()

    @native
    def time(self, first_year: int, last_year: int) -> int:
        """A string with a time in UTC, as microseconds from 2000, which is how Postgres counts."""
        self.require(self.end - self.at >= _TO_THE_SECOND)
        if self.has_failed:
            return 0
        at = self.at
        century, year, month, day = _two_digits(at + 1), _two_digits(at + 3), _two_digits(at + 6), _two_digits(at + 9)
        hour, minute, second = _two_digits(at + 12), _two_digits(at + 15), _two_digits(at + 18)
        self.at += _TO_THE_SECOND
        self.require(byte_at(at) == _QUOTE and byte_at(at + 5) == byte_at(at + 8) == _DASH and byte_at(at + 11) == _T)
        self.require(byte_at(at + 14) == byte_at(at + 17) == _COLON and hour < 24 and minute < 60 and second < 60)
        self.require(year < 100 and first_year <= 100 * century + year <= last_year and 1 <= month <= 12)
        if self.has_failed:
            return 0
        is_leap, years = (year or century) & 3 == 0, 100 * century + year - 1
        first = _DAYS_BEFORE_MONTH[month - 1] + (is_leap and month > 2)
        self.require(day >= 1 and first + day <= _DAYS_BEFORE_MONTH[month] + (is_leap and month > 1))
        days: int = 365 * years + years // 4 - years // 100 + years // 400 + first + day - 1 - _DAYS_BEFORE_2000
        microseconds = 0
        if self.accept(b"."):
            start = self.at
            microseconds = self._digits(0)
            self.require(self.at - start == 3 or self.at - start == 6)
            microseconds *= 1000 if self.at - start == 3 else 1
        self.expect(b'Z"')
        return (((days * 24 + hour) * 60 + minute) * 60 + second) * 1_000_000 + microseconds

    @native
    def skip_string(self) -> None:
        """Whether its bytes are UTF-8 is left to whoever decodes it."""
        self.expect(b'"')
        while not self.has_failed:
            at, end = self.at, self.end
            while at < end and byte_at(at) >= _SPACE and byte_at(at) != _QUOTE and byte_at(at) != _BACKSLASH:
                at += 1
            self.at = at
            if self.accept(b'"'):
                return
            if self.accept(b"\\u00"):
                self.require(end - at >= 6 and _HEX[byte_at(at + 4)] >= 0 and _HEX[byte_at(at + 5)] >= 0)
            else:
                self.at += 2
                self.require(end - at >= 2 and byte_at(at) == _BACKSLASH and _IS_ESCAPE[byte_at(at + 1)])

    @native
    def skip_scalar(self) -> None:
        if self.at < self.end and byte_at(self.at) == _QUOTE:
            self.skip_string()
        elif not (self.accept(b"null") or self.accept(b"true") or self.accept(b"false")):
            self.accept(b"-")
            start = self.at
            self._skip_digits()
            self._refuse_leading_zero(start)
            if self.accept(b"."):
                self._skip_digits()
            if self.accept(b"e"):
                self._direction()
                self._skip_digits()

    @native
    def skip_value(self) -> None:
        depth = objects = 0  # a bit for each depth, set where it is an object and not an array
        while not self.has_failed:
            if objects & 1:
                self.skip_string()
                self.expect(b":")
            is_object = self.accept(b"{")
            if not (is_object or self.accept(b"[")):
                self.skip_scalar()
            elif not self.accept(b"}" if is_object else b"]"):
                depth, objects = depth + 1, objects << 1 | is_object
                self.require(depth < _DEEPEST)
                continue
            while depth and not self.accept(b","):
                self.expect(b"}" if objects & 1 else b"]")
                depth, objects = depth - 1, objects >> 1
            if not depth:
                return

    @native
    def _digits(self, number: int) -> int:
        """One or more, after those of `number`."""
        at, end = self.at, self.end
        while at < end and 0 <= byte_at(at) - _ZERO <= 9 and number < _TOO_MANY_DIGITS:
            number, at = 10 * number + byte_at(at) - _ZERO, at + 1
        has_any, self.at = at > self.at, at
        self.require(has_any)  # and a digit that is left over fails whatever comes next
        return number

    @native
    def _skip_digits(self) -> None:
        start = self.at
        while self.at < self.end and 0 <= byte_at(self.at) - _ZERO <= 9:
            self.at += 1
        self.require(self.at > start)

    @native
    def _refuse_leading_zero(self, start: int) -> None:
        self.require(self.at <= start + 1 or byte_at(start) != _ZERO)

    @native
    def _direction(self) -> int:
        return 1 if self.accept(b"+") or not self.accept(b"-") else -1


@native
def _two_digits(address: int) -> int:
    """100 if they are not digits."""
    tens, ones = byte_at(address) - _ZERO, byte_at(address + 1) - _ZERO
    return 10 * tens + ones if 0 <= tens <= 9 and 0 <= ones <= 9 else 100
