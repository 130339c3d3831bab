"""Small numerical helpers.

eci-auto uses only + - * / and square roots, which IEEE 754 fixes to the last bit. The C library's log and exp differ
between machines, and a history must recompute exactly on any of them.
"""

import math

from eci_stream.calibration.compiler import Floats, compiled

# Errors below this count as none, so that no scale underflows to zero.
NEGLIGIBLE = 1e-200


@compiled
def clip(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))


@compiled
def soft_log(above: float, below: float) -> float:
    """Close to log(above / below) for ratios from 0.01 to 100, and never beyond 8 either way."""
    root = math.sqrt(math.sqrt(min((above + NEGLIGIBLE) / (below + NEGLIGIBLE), 1e100)))
    return 8 * (root - 1) / (root + 1)


@compiled
def soft_exp(power: float) -> float:
    """The inverse of `soft_log`, held between 1/2401 and 2401."""
    power = clip(power, 6.0)
    root = (8 + power) / (8 - power)
    return (root * root) * (root * root)


@compiled
def follow(state: Floats, mean: int, value: float, span: float) -> None:
    """Update a running mean that remembers about `span` values."""
    state[mean] += (value - state[mean]) / span


@compiled
def fill(state: Floats, start: int, count: int, value: float) -> None:
    for offset in range(start, start + count):
        state[offset] = value
