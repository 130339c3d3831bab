"""The methods of Wu et al., "Error-quantified Conformal Inference for Time Series" (ICLR 2025), and its baselines.

They all publish [anchor - threshold, anchor + threshold], and differ only in how a label moves the thresholds.
A method is a module with two functions:

    sizes(cells, tuning) -> (snapshot size, state size)
    update(state, issued, miss, tuning, labels, scores)

A cell is one side of one level, numbered 2 * level + side. The state starts with each cell's threshold. Its first
`snapshot size` values are copied into every ticket and come back to `update` as `issued`, so a late label is judged
by what was known when its interval was published. `labels` counts the labels before this one.
"""

import math
from typing import Any, NamedTuple

from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.spec import Calibration

# A ticket holds the two anchors, then the snapshot.
LOWER_ANCHOR, UPPER_ANCHOR, SNAPSHOT = range(3)

PLAIN, CUTOFF, INTEGRAL, PRINTED, SMOOTHED, SMOOTHED_OGD, SCALE_FREE, DECAYING = range(8)
_VARIANTS = {
    "eci-cutoff": CUTOFF,
    "eci-integral": INTEGRAL,
    "printed": PRINTED,
    "smoothed": SMOOTHED,
    "smoothed-ogd": SMOOTHED_OGD,
    "sf-ogd": SCALE_FREE,
    "decay-ogd": DECAYING,
}


class Tuning(NamedTuple):
    """A calibration's options as compiled code reads them. A number that is not set is 0."""

    variant: int
    rate: float
    window: int
    fixed_step: bool
    scorecaster: bool
    sharpness: float
    erf: bool
    cutoff: float
    gain: float
    saturation: float
    starts_unbounded: bool


def tuning_of(calibration: Calibration) -> Tuning:
    options = calibration.to_dict()
    return Tuning(
        variant=_VARIANTS.get(options.get("rule", calibration.method), PLAIN),
        rate=options.get("rate", 0.0),
        window=options.get("window", 0),
        fixed_step=calibration.fixed_step,
        scorecaster=calibration.scorecaster or calibration.method == "pid",
        sharpness=options.get("sharpness", 0.0),
        erf=calibration.smoother == "erf",
        cutoff=options.get("cutoff", 0.0),
        gain=calibration.gain or 0.0,
        saturation=options.get("saturation", 0.0),
        starts_unbounded=calibration.method == "aci",
    )


@compiled
def read_tuning(values: Floats) -> Tuning:
    """A tuning from its fields as floats, which is how they reach compiled code."""
    return Tuning(
        int(values[0]),
        values[1],
        int(values[2]),
        values[3] != 0,
        values[4] != 0,
        values[5],
        values[6] != 0,
        values[7],
        values[8],
        values[9],
        values[10] != 0,
    )


def sizes(method: Any, levels: int, tuning: Tuning) -> tuple[int, int]:
    """The lengths of a state row and a ticket row."""
    snapshot_size, state_size = method.sizes(2 * levels, tuning)
    return state_size, SNAPSHOT + snapshot_size


@compiled
def issue(
    state: Floats,
    ticket: Floats,
    miss: Floats,
    unbounded: bool,
    forecast: float,
    band_lower: float,
    band_upper: float,
    bounds: Floats,
) -> None:
    ticket[LOWER_ANCHOR] = forecast if math.isnan(band_lower) else band_lower
    ticket[UPPER_ANCHOR] = forecast if math.isnan(band_upper) else band_upper
    for i in range(len(ticket) - SNAPSHOT):
        ticket[SNAPSHOT + i] = state[i]
    for side in range(2):
        # Nest here, so that each level learns from the threshold it published and still meets its own target.
        threshold = math.inf if unbounded else -math.inf
        for level in range(len(miss)):
            cell = 2 * level + side
            if state[cell] > threshold:
                threshold = state[cell]
            ticket[SNAPSHOT + cell] = threshold
            bounds[level, side] = ticket[UPPER_ANCHOR] + threshold if side else ticket[LOWER_ANCHOR] - threshold


@compiled
def scores(ticket: Floats, actual: float) -> tuple[float, float]:
    """How far the actual fell below the lower anchor, and above the upper one."""
    return ticket[LOWER_ANCHOR] - actual, actual - ticket[UPPER_ANCHOR]
