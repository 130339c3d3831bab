"""Moving a calibrator to other levels. The trackers are relative to each level's own start, so they carry over."""

import math

import numpy as np

from eci_stream.calibration.auto1 import layout
from eci_stream.calibration.compiler import Floats
from eci_stream.calibration.spec import Calibration, nearest_levels


def carry_over(old: Calibration, new: Calibration, state: Floats, tickets: Floats) -> tuple[Floats, Floats]:
    sources = nearest_levels(old.levels, new.levels)
    blocks = state[layout.LEVELS :].reshape(-1, layout.LEVEL_SIZE)[sources]
    bounds = tickets[:, layout.T_BOUNDS :].reshape(len(tickets), len(old.levels), 2)[:, sources]
    for place, level in enumerate(new.levels):
        if level not in old.levels:
            # It has no debt, and the waiting forecasts had no bounds at this level.
            blocks[place, [layout.SIDES + side * layout.SIDE_SIZE + layout.DEBT for side in range(2)]] = 0.0
            bounds[:, place] = -math.inf, math.inf
    return (
        np.concatenate([state[: layout.LEVELS], blocks.ravel()]),
        np.hstack([tickets[:, : layout.T_BOUNDS], bounds.reshape(len(tickets), 2 * len(sources))]),
    )
