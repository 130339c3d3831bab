"""Moving a paper method's state to other levels. A new level starts from the nearest old one."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.spec import Calibration, nearest_levels


class Start(Enum):
    """What a new level's part of a block starts as."""

    COPIED = auto()
    ZERO = auto()
    WIDENED = auto()  # a threshold for each side, moved as far as normal errors would need


class Block(NamedTuple):
    """A stretch of the state: so many values for each level, and then some that all levels share."""

    per_level: int
    start: Start = Start.COPIED
    shared: int = 0
    unit: Callable[[Floats], Floats] | None = None  # from the old state, each side's unit of a WIDENED value


def carry_over(
    blocks: Sequence[Block], anchors: int, old: Calibration, new: Calibration, state: Floats, tickets: Floats
) -> tuple[Floats, Floats]:
    """A ticket is `anchors` values, and then the first blocks of the state."""
    sources = nearest_levels(old.levels, new.levels)

    def moved(rows: Floats) -> Floats:
        parts, at = [], 0
        for block in blocks:
            if at >= rows.shape[1]:
                break
            for level, source in zip(new.levels, sources, strict=True):
                part = rows[:, at + source * block.per_level :][:, : block.per_level]
                if level != old.levels[source] and block.start is Start.ZERO:
                    part = np.zeros_like(part)
                elif level != old.levels[source] and block.start is Start.WIDENED:
                    amount = _widening(rows[:, 2 * source : 2 * source + 2], old.levels[source], level, old.sides)
                    unit = np.ones(2) if block.unit is None else block.unit(state)
                    part = part + np.divide(amount, unit, out=np.zeros_like(amount), where=unit > 0)
                parts.append(part)
            at += len(old.levels) * block.per_level
            parts.append(rows[:, at : at + block.shared])
            at += block.shared
        return np.hstack(parts)

    return moved(state[None])[0], np.hstack([tickets[:, :anchors], moved(tickets[:, anchors:])])


def _widening(thresholds: Floats, old_level: float, new_level: float, sides: str) -> Floats:
    """What to add to each side's threshold."""
    quantile = NormalDist().inv_cdf
    thresholds = np.where(np.isfinite(thresholds), thresholds, 0.0)
    if sides == "both":
        before, after = quantile((1 + old_level) / 2), quantile((1 + new_level) / 2)
        reach = np.abs(thresholds.mean(axis=1, keepdims=True)).repeat(2, axis=1)
    else:
        before, after = quantile(old_level), quantile(new_level)
        reach = np.abs(thresholds)
    # A threshold near the median says little about the spread.
    amount: Floats = reach * ((after - before) / max(abs(before), 0.25))
    return amount
