"""Small simulated feeds, each with one awkward trait of real ones. The right 90% interval of `plain` is 33 wide."""

import numpy as np
import pandas as pd

HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
START = pd.Timestamp("2026-03-02", tz="UTC")  # a Monday


def wandering(count, memory, seed):
    """With a variance of 1."""
    values = np.random.default_rng(seed).standard_normal(count)
    for place in range(1, count):
        values[place] = memory * values[place - 1] + np.sqrt(1 - memory**2) * values[place]
    return values


def plain(days=60, seed=0):
    """Hourly, and forecast at 10:00 on the day before."""
    time = pd.date_range(START, periods=24 * days, freq="h")
    forecast = 500 + 120 * np.cos(time.hour.to_numpy() * np.pi / 12) + 30 * wandering(len(time), 0.98, 100 + seed)
    actual = forecast + 10 * wandering(len(time), 0.6, seed)
    times = {"time": time, "issued_at": time.floor("D") - 14 * HOUR, "observed_at": time + HOUR}
    return pd.DataFrame(times | {"forecast": forecast, "actual": actual})


def day_of(frame):
    return (frame.time - START).dt.days


def first_reported_as(frame, wrong, after=3 * HOUR):
    """Each label comes as `wrong`, and is put right later if that differs."""
    first = frame.assign(actual=wrong)
    fixes = frame[first.actual != frame.actual]
    return pd.concat([first, fixes.assign(forecast=np.nan, observed_at=fixes.observed_at + after)], ignore_index=True)


def rolling(days=60):
    """Every 12 hours, the next 48 are forecast. The errors grow with the lead."""
    truth = wandering(24 * days + 49, 0.97, 1)
    made, lead = (grid.ravel() for grid in np.meshgrid(np.arange(0, 24 * days, 12), np.arange(1, 49), indexing="ij"))
    time = START + pd.to_timedelta(made + lead, unit="h")
    times = {"time": time, "issued_at": START + pd.to_timedelta(made, unit="h"), "observed_at": time + HOUR}
    return pd.DataFrame(
        times | {"forecast": 900 + 200 * truth[made] * 0.97**lead, "actual": 900 + 200 * truth[made + lead]}
    )
