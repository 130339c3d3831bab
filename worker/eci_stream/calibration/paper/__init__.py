"""The methods of Wu et al., "Error-quantified Conformal Inference for Time Series" (ICLR 2025), and its baselines.

They all publish [anchor - threshold, anchor + threshold], and differ only in how a label moves the thresholds.
Each module gives `define` its own `learn`, its `sizes(cells, tuning) -> (snapshot size, state size)`, and the
`blocks(cells, tuning)` of its state, by which it is moved to other levels.

A cell is one side of one level, numbered 2 * level + side. The state starts with each cell's threshold. Its first
`snapshot size` values are copied into every ticket and come back to `learn` as `issued`, so a late label is judged
by what was known when its interval was published.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from eci_stream.calibration.compiler import Floats, compiled
from eci_stream.calibration.method import Forecast, Label, Method, Setup
from eci_stream.calibration.paper import levels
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
    options = calibration.options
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
def _read_tuning(values: Floats) -> Tuning:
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


def define(
    sizes: Callable[[int, Tuning], tuple[int, int]],
    blocks: Callable[[int, Tuning], Sequence[levels.Block]],
    learn: Callable[[Floats, Floats, Setup, Label], None],
    options: dict[str, Any],
    rates: Sequence[float],
    rates_have_units: bool = False,
) -> Method:
    """`rates` are those worth trying: the paper's, and smaller ones, which suit late labels."""

    def row_sizes(calibration: Calibration) -> tuple[int, int]:
        snapshot_size, state_size = sizes(2 * len(calibration.levels), tuning_of(calibration))
        return state_size, SNAPSHOT + snapshot_size

    def rates_for(typical_error: float) -> Sequence[float]:
        return [float(f"{rate * typical_error:.1g}") for rate in rates] if rates_have_units else rates

    def carry_over(old: Calibration, new: Calibration, state: Floats, tickets: Floats) -> tuple[Floats, Floats]:
        return levels.carry_over(blocks(2 * len(old.levels), tuning_of(old)), SNAPSHOT, old, new, state, tickets)

    return Method(
        sizes=row_sizes,
        issue=issue,
        learn=learn,
        options=options,
        encode_options=tuning_of,
        rates=rates_for,
        carry_over=carry_over,
    )


@compiled
def issue(state: Floats, ticket: Floats, setup: Setup, forecast: Forecast, bounds: Floats) -> bool:
    tuning = _read_tuning(setup.options)
    unbounded = forecast.labels_seen == 0 and tuning.starts_unbounded
    ticket[LOWER_ANCHOR] = forecast.value if math.isnan(forecast.lower) else forecast.lower
    ticket[UPPER_ANCHOR] = forecast.value if math.isnan(forecast.upper) else forecast.upper
    for i in range(len(ticket) - SNAPSHOT):
        ticket[SNAPSHOT + i] = state[i]
    for side in range(2):
        # Nest here, so that each level learns from the threshold it published and still meets its own target.
        threshold = math.inf if unbounded else -math.inf
        for level in range(len(bounds)):
            cell = 2 * level + side
            if state[cell] > threshold:
                threshold = state[cell]
            ticket[SNAPSHOT + cell] = threshold
            bounds[level, side] = ticket[UPPER_ANCHOR] + threshold if side else ticket[LOWER_ANCHOR] - threshold
    return forecast.labels_seen >= tuning.window


@compiled
def unpack(ticket: Floats, setup: Setup, label: Label) -> tuple[Tuning, tuple[float, float]]:
    """The tuning, and how far the actual fell below the lower anchor and above the upper."""
    scores = ticket[LOWER_ANCHOR] - label.value, label.value - ticket[UPPER_ANCHOR]
    return _read_tuning(setup.options), scores
