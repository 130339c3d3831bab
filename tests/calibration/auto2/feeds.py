"""Simulated feeds whose best intervals are known. Times are epoch milliseconds, and rows are in order of issue."""

import warnings

import numpy as np
import pandas as pd

from eci_stream import Calibration, FeedWarning, replay
from tests.calibration.driving import HOUR, noise

DAY = 24 * HOUR
MONDAY = 20_094 * DAY
NORMAL_WIDTH = 2 * 1.645


def lingering(count, seed, memory=0.8):
    """Errors of deviation 1, each much like the last."""
    values = noise(count, seed)
    for row in range(1, count):
        values[row] = memory * values[row - 1] + (1 - memory**2) ** 0.5 * values[row]
    return values


def day_ahead(days=120, seed=0):
    """Hourly load, forecast at noon the day before, with errors of deviation 20."""
    hours = np.arange(days * 24)
    time = MONDAY + hours * HOUR
    forecast = 1000 + 200 * np.sin(hours * np.pi / 12) + 50 * lingering(len(hours), seed + 100, 0.99)
    actual = forecast + 20 * lingering(len(hours), seed)
    columns = {"time": time, "issued_at": time // DAY * DAY - 12 * HOUR, "observed_at": time + HOUR}
    return pd.DataFrame(columns | {"forecast": forecast, "actual": actual, "day": hours // 24, "deviation": 20.0})


def rolling(times=2000, spacing=HOUR, every=6, farthest=48, seed=0, lag=0):
    """Every `every` steps, a forecast of the next `farthest`. Each issue learns of one more part of the actual."""
    count, parts = times + farthest + 1, -(-farthest // every)
    unknown = np.cumsum([lingering(count, 1000 * seed + part, 0.7) for part in range(parts)], axis=0)
    actual = 100 + 10 * lingering(count, seed + 999, 0.98) + unknown[-1]
    issued, steps = (grid.ravel() for grid in np.mgrid[0:times:every, 1 : farthest + 1])
    row, part = issued + steps, (steps - 1) // every
    columns = {"time": row, "issued_at": issued, "observed_at": row + lag}
    return pd.DataFrame(
        {name: MONDAY + column * spacing for name, column in columns.items()}
        | {"forecast": actual[row] - unknown[part, row], "actual": actual[row]}
        | {"steps": steps, "deviation": np.sqrt(1 + part)}
    )


def judged(feed, calibration=None):
    """The feed, with each row's interval at the first level."""
    with warnings.catch_warnings(action="ignore", category=FeedWarning):
        backtest = replay(feed, calibration or Calibration())
    return with_intervals(feed, backtest.lower[:, 0], backtest.upper[:, 0], backtest.calibrated)


def with_intervals(feed, lower, upper, calibrated):
    covered = (lower <= feed.actual) & (feed.actual <= upper)
    rows = feed.assign(lower=lower, upper=upper, width=upper - lower, covered=covered, calibrated=calibrated)
    return rows.assign(to_best=rows.width / NORMAL_WIDTH / rows.deviation) if "deviation" in rows else rows


def drive(calibrator, feed, change_at=None, change=None, level=None):
    """As `judged`, through a Calibrator, which is given the settings `change` at the instant `change_at`."""
    labels = feed.drop_duplicates("time")
    events = [(row.observed_at, 0, row) for row in labels.itertuples()]
    events += [(row.issued_at, 1, row) for row in feed.itertuples()]
    found = {}
    for at, is_forecast, row in sorted(events, key=lambda event: (*event[:2], event[2].time)):
        if change and at >= change_at:
            calibrator.reconfigure(change)
            change = None
        if not is_forecast:
            assert calibrator.learn(row.time, row.actual)
            continue
        prediction = calibrator.issue(row.time, row.forecast, issued_at=row.issued_at)
        bounds = prediction.bounds(level) if level in (None, *prediction.levels) else (np.nan, np.nan)
        found[row.Index] = (*bounds, prediction.status == "calibrated")
    lower, upper, calibrated = np.array([found[index] for index in feed.index]).T
    return with_intervals(feed, lower, upper, calibrated > 0)
