"""Online gradient descent on the quantile loss, with a fixed, a scale-free or a decaying step.

The last two are from Bhatnagar et al. (2023) and Angelopoulos et al. (2024).
State: thresholds | each cell's sum of squared gradients.
"""

import math

from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Label, Setup
from eci_stream.calibration.paper import DECAYING, SCALE_FREE, SNAPSHOT, Tuning, define, unpack
from eci_stream.calibration.paper.levels import Block, Start

_DECAY_POWER = -0.6


def sizes(cells: int, tuning: Tuning) -> tuple[int, int]:
    return cells, 2 * cells


def blocks(cells: int, tuning: Tuning) -> list[Block]:
    return [Block(2, Start.WIDENED), Block(2)]


@compiled
def learn(state: Floats, ticket: Floats, setup: Setup, label: Label) -> None:
    tuning, scores = unpack(ticket, setup, label)
    issued, miss, labels = ticket[SNAPSHOT:], setup.miss, label.labels_seen
    squares = miss.size
    step = tuning.rate
    if tuning.variant == DECAYING and labels > 0:
        step *= labels**_DECAY_POWER
    for side in range(2):
        if miss[0, side] == 0:
            continue
        for level in range(len(miss)):
            cell, target = 2 * level + side, miss[level, side]
            missed = 1.0 if scores[side] > issued[cell] else 0.0
            if tuning.variant == SCALE_FREE:
                # The tables were made with err + a here, not the text's err - a, which is up to 9% wider.
                size = missed + target
                state[squares + cell] += size * size
                step = tuning.rate / math.sqrt(state[squares + cell])
            state[cell] += step * (missed - target)


OGD = define(sizes, blocks, learn, {"rate": 1.0, "window": 100}, (1, 0.3, 0.1, 0.03, 0.01), rates_have_units=True)
SF_OGD = define(sizes, blocks, learn, {"rate": 10.0, "window": 100}, (10, 3, 1, 0.3, 0.1), rates_have_units=True)
DECAY_OGD = define(sizes, blocks, learn, {"rate": 20.0, "window": 100}, (100, 30, 10, 3, 1), rates_have_units=True)
