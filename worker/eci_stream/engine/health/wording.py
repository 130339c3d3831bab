"""Lengths of time, as a sentence gives them."""

from typing import Final

from eci_stream.engine.times import DAY_MS

HOUR_MS: Final = 3_600_000
_UNITS: Final = (("day", DAY_MS), ("hour", HOUR_MS), ("minute", 60_000), ("second", 1000), ("millisecond", 1))


def roughly(milliseconds: float) -> str:
    name, size = next((unit for unit in _UNITS if milliseconds >= 2 * unit[1] or milliseconds == unit[1]), _UNITS[-1])
    return counted(round(milliseconds / size), name)


def exactly(milliseconds: int) -> str:
    parts = []
    for name, size in _UNITS:
        count, milliseconds = divmod(milliseconds, size)
        if count:
            parts.append(counted(count, name))
    return " ".join(parts)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
