"""Python's own `float` is the reference."""

import math
import random
from decimal import Decimal

import numpy as np

from eci_stream.machine.nearest_float import nearest_float_bits
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Ints


@routine
def convert(digits: Ints, exponents: Ints, bits: Ints):
    for place in range(len(bits)):
        bits[place] = nearest_float_bits(digits[place], exponents[place])
    return 0


def assert_exact(numbers):
    digits, exponents = (np.array(column, np.int64) for column in zip(*numbers, strict=True))
    bits = np.empty_like(digits)
    convert(digits, exponents, bits)
    found = bits.view(np.float64).tolist()
    assert [(d, e) for (d, e), one in zip(numbers, found, strict=True) if one != float(f"{d}e{e}")] == []


def test_every_exponent_with_any_number_of_digits():
    chance = random.Random(1)
    lengths = [*range(1, 19)] * 5
    assert_exact([(chance.randrange(10**length), exponent) for exponent in range(-365, 312) for length in lengths])


def test_numbers_beside_the_middle_between_two_floats():
    chance, numbers = random.Random(2), []
    floats = [math.ldexp(chance.random(), chance.randrange(-1074, 1024)) for _ in range(10_000)]
    for one in floats + [math.nextafter(2.0**power, 0) for power in range(-1074, 1024)]:
        digits, exponent = f"{(Decimal(one) + Decimal(math.nextafter(one, math.inf))) / 2:.17e}".split("e")
        numbers += [(int(digits.replace(".", "")) + step, int(exponent) - 17) for step in (-1, 0, 1)]
    assert_exact(numbers)


def test_a_tie_goes_to_the_even_neighbour():
    chance = random.Random(3)
    odd = [chance.randrange(2**53, 2**54) | 1 for _ in range(2000)]
    factors = [(one // 5**power | 1, power) for one in odd for power in range(24)]
    assert_exact(factors + [(one * 5**power, -power) for one in odd for power in range(4)])


def test_the_ends_of_the_range():
    largest = [(17976931348623157 + step, 292) for step in range(4)]
    assert_exact([*largest, (0, 400), (5, -324), (24703282292062327, -340), (24703282292062328, -340), (1, -999)])
