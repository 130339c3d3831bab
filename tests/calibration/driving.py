"""Builds kernel steps for the tests."""

import numpy as np

from eci_stream.calibration.kernel import ISSUE, LEARN, Kernel

HOUR = 3_600_000


def steps_for(forecast, actual, delay=0, band=None):
    """Hourly steps on state row 0. Each label comes `delay` forecasts late, and needs `delay + 1` ticket rows."""
    band = np.full((len(actual), 2), np.nan) if band is None else band
    forecast = np.broadcast_to(forecast, len(actual))
    steps = []
    for row in range(len(actual)):
        steps.append((ISSUE, 0, row % (delay + 1), row * HOUR, forecast[row], *band[row]))
        if (due := row - delay) >= 0:
            steps.append((LEARN, 0, due % (delay + 1), due * HOUR, actual[due], np.nan, np.nan))
    return np.array(steps)


def fresh_rows(kernel, states=1, tickets=1):
    return np.zeros((states, kernel.state_size)), np.zeros((tickets, kernel.ticket_size))


def bounds_for(calibration, forecast, actual, delay=0, band=None):
    """Lower and upper bounds, with a column per level."""
    kernel = Kernel(calibration)
    results = kernel.run(*fresh_rows(kernel, tickets=delay + 1), steps_for(forecast, actual, delay, band))
    return results[:, 2::2], results[:, 3::2]


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)
