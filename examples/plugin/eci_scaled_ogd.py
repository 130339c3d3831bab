"""A method in one file: a quantile tracker whose step follows the size of recent errors.

pip install ./examples/plugin
eci replay feed.csv --method scaled-ogd
"""

import math

from eci_stream import Calibration
from eci_stream.plugin import Floats, Forecast, Label, Method, Setup, compiled

RATE, WINDOW = range(2)  # in setup.options
MEAN_ERROR, THRESHOLDS = range(2)  # in the state, which ends with a threshold for each level and side
LOWER_EDGE, UPPER_EDGE, ISSUED = range(3)  # in a ticket, which ends with those thresholds as they were issued


def sizes(calibration: Calibration) -> tuple[int, int]:
    thresholds = 2 * len(calibration.levels)
    return THRESHOLDS + thresholds, ISSUED + thresholds


@compiled
def issue(state: Floats, ticket: Floats, setup: Setup, forecast: Forecast, bounds: Floats) -> bool:
    has_band = not math.isnan(forecast.lower)
    ticket[LOWER_EDGE] = forecast.lower if has_band else forecast.value
    ticket[UPPER_EDGE] = forecast.upper if has_band else forecast.value
    below = above = -math.inf
    for level in range(len(bounds)):
        # A level's interval must contain the one before it.
        below = ticket[ISSUED + 2 * level] = max(below, state[THRESHOLDS + 2 * level])
        above = ticket[ISSUED + 2 * level + 1] = max(above, state[THRESHOLDS + 2 * level + 1])
        bounds[level, 0], bounds[level, 1] = ticket[LOWER_EDGE] - below, ticket[UPPER_EDGE] + above
    return forecast.labels_seen >= setup.options[WINDOW]


@compiled
def learn(state: Floats, ticket: Floats, setup: Setup, label: Label) -> None:
    scores = (ticket[LOWER_EDGE] - label.value, label.value - ticket[UPPER_EDGE])
    error = abs(scores[1] - scores[0]) / 2
    state[MEAN_ERROR] += (error - state[MEAN_ERROR]) / min(label.labels_seen + 1, setup.options[WINDOW])
    for level in range(len(setup.miss)):
        for side in range(2):
            if setup.miss[level, side] > 0:
                missed = scores[side] > ticket[ISSUED + 2 * level + side]
                step = setup.options[RATE] * state[MEAN_ERROR]
                state[THRESHOLDS + 2 * level + side] += step * (missed - setup.miss[level, side])


METHOD = Method(
    sizes=sizes,
    issue=issue,
    learn=learn,
    options={"rate": 0.5, "window": 100},
    rates=lambda typical_error: (1.0, 0.5, 0.2, 0.1, 0.05),
)
