"""Adaptive conformal inference (Gibbs and Candès, 2021): a quantile of past scores, at a level steered by the misses.

State: thresholds | each cell's working miss rate, less its target | each side's scores, by age and sorted.
"""

import math

from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Label, Setup
from eci_stream.calibration.paper import SNAPSHOT, Tuning, define, unpack
from eci_stream.calibration.paper.levels import Block, Start

_HISTORY = 3000


def sizes(cells: int, tuning: Tuning) -> tuple[int, int]:
    return cells, 2 * cells + 4 * _HISTORY


def blocks(cells: int, tuning: Tuning) -> list[Block]:
    return [Block(2, Start.WIDENED), Block(2, Start.ZERO, shared=4 * _HISTORY)]


@compiled
def learn(state: Floats, ticket: Floats, setup: Setup, label: Label) -> None:
    tuning, scores = unpack(ticket, setup, label)
    issued, miss, labels = ticket[SNAPSHOT:], setup.miss, label.labels_seen
    shifts = miss.size
    for side in range(2):
        if miss[0, side] == 0:
            continue
        by_age = state[2 * miss.size + 2 * side * _HISTORY :]
        ranked = by_age[_HISTORY:]
        count = _remember(by_age, ranked, int(labels), scores[side])
        for level in range(len(miss)):
            cell, target = 2 * level + side, miss[level, side]
            if labels > tuning.window:
                shift = state[shifts + cell] + tuning.rate * (target - (1.0 if scores[side] > issued[cell] else 0.0))
                # Tied scores never miss, and would otherwise build up a credit that takes as long to spend.
                state[shifts + cell] = shift if target + shift < 1 else 1 - target
            working = target + state[shifts + cell]
            if working <= 1 / (labels + 2):
                state[cell] = math.inf
            else:
                state[cell] = ranked[math.ceil((1 - working) * (count - 1))]


@compiled
def _remember(by_age: Floats, ranked: Floats, labels: int, score: float) -> int:
    """Put a score in place of the oldest, and return how many are held."""
    count = labels + 1 if labels < _HISTORY else _HISTORY
    gap = count - 1
    if labels >= _HISTORY:
        low = 0
        while low < gap:
            middle = (low + gap) // 2
            if ranked[middle] < by_age[labels % _HISTORY]:
                low = middle + 1
            else:
                gap = middle
    by_age[labels % _HISTORY] = score
    while gap > 0 and ranked[gap - 1] > score:
        ranked[gap] = ranked[gap - 1]
        gap -= 1
    while gap < count - 1 and ranked[gap + 1] < score:
        ranked[gap] = ranked[gap + 1]
        gap += 1
    ranked[gap] = score
    return count


ACI = define(sizes, blocks, learn, {"rate": 0.01, "window": 100}, (0.1, 0.05, 0.01, 0.005, 0.001))
