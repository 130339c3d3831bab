"""The float nearest to a decimal number, by the algorithm of Eisel and Lemire. It is exact for up to 19 digits."""

from typing import Final

import numpy as np
from numpy import uint64

from eci_stream.machine.marks import native

INFINITY_BITS: Final = 0x7FF << 52

_LEAST_EXPONENT: Final = -342
_MOST_EXPONENT: Final = 308
_LOG2_OF_TEN: Final = 217_706  # times 2**16


def _power_of_five(exponent: int) -> int:
    """Its leading 128 bits."""
    power: int = 5 ** abs(exponent)
    if exponent < 0:
        length = power.bit_length()
        power = (1 << (length + 127 if exponent >= -27 else 2 * length + 128)) // power + 1
    return power << 128 >> power.bit_length()


_POWERS: Final = np.array(
    [half for one in range(_LEAST_EXPONENT, _MOST_EXPONENT + 1) for half in divmod(_power_of_five(one), 1 << 64)],
    uint64,
)


@native
def nearest_float_bits(digits: int, exponent: int) -> int:
    """The bits of `digits * 10**exponent`. `digits` is not negative."""
    if digits == 0 or exponent < _LEAST_EXPONENT:
        return 0
    if exponent > _MOST_EXPONENT:
        return INFINITY_BITS
    scaled, zeros = uint64(digits), 0
    for step in (32, 16, 8, 4, 2, 1):
        shift = step * (scaled >> uint64(64 - step) == uint64(0))
        scaled, zeros = scaled << uint64(shift), zeros + shift
    place = 2 * (exponent - _LEAST_EXPONENT)
    high, low = _multiply(scaled, _POWERS[place])
    if high & uint64(0x1FF) == uint64(0x1FF):  # what was cut off could carry into the bits that count
        carried, _ = _multiply(scaled, _POWERS[place + 1])
        low += carried
        high += uint64(low < carried)
    top = int(np.int64(high >> uint64(63)))
    mantissa = int(np.int64(high >> uint64(top + 9)))  # with one bit to round by
    power = (_LOG2_OF_TEN * exponent >> 16) + 63 + top - zeros + 1023
    if power <= 0:  # subnormal
        return 0 if power < -62 else (mantissa >> 1 - power) + 1 >> 1
    if low <= uint64(1) and -4 <= exponent <= 23 and mantissa & 3 == 1 and uint64(mantissa) << uint64(top + 9) == high:
        mantissa -= 1  # a tie goes to the even neighbour
    if power >= 0x7FF:
        return INFINITY_BITS
    return (power - 1 << 52) + (mantissa + 1 >> 1)  # the mantissa's leading bit, and any carry, add to the power


@native
def _multiply(one: uint64, other: uint64) -> tuple[uint64, uint64]:
    """The high and the low word of the product."""
    half, mask = uint64(32), uint64(0xFFFFFFFF)
    lows = (one & mask) * (other & mask)
    first = (one >> half) * (other & mask) + (lows >> half)
    second = (one & mask) * (other >> half) + (first & mask)
    return (one >> half) * (other >> half) + (first >> half) + (second >> half), one * other
