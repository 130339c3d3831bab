"""Calibrate a simulated day-ahead load forecast in your own process, with no Kafka."""

from datetime import UTC, datetime, timedelta

import numpy as np

from eci_stream import Calibration, Calibrator, replay

HOURS, DELAY = 24 * 120, 24

random = np.random.default_rng(7)
times = [datetime(2026, 1, 1, tzinfo=UTC) + timedelta(hours=hour) for hour in range(HOURS)]
forecast = 7000 + 1500 * np.sin(np.arange(HOURS) * 2 * np.pi / 24)
actual = forecast * (1 + 0.03 * random.standard_normal(HOURS))
calibration = Calibration(levels=[0.8, 0.95], floor=0)

# Live: each interval is issued a day before its label is known.
calibrator = Calibrator(calibration)
for hour, time in enumerate(times):
    if hour >= DELAY:
        calibrator.learn(times[hour - DELAY], actual[hour - DELAY])
    prediction = calibrator.issue(time, forecast[hour])
    if hour == HOURS // 2:
        calibrator = Calibrator.load(calibrator.save())  # A restart loses nothing.

lower, upper = prediction.bounds(0.95)
print(f"Last forecast {prediction.forecast:,.0f}, 95% interval {lower:,.0f} to {upper:,.0f} ({prediction.status})")

# Backtest: the same history in one call gives the same intervals.
issued_at = [time - timedelta(hours=DELAY) for time in times]
backtest = replay(time=times, issued_at=issued_at, forecast=forecast, actual=actual, calibration=calibration)
print(f"The backtest ends on the same interval: {prediction.upper == tuple(backtest.upper[-1])}")
for level in calibration.levels:
    score = backtest.score(level)
    print(f"Level {level:.0%}: covered {score.coverage:.1%} of {score.n:,}, mean width {score.mean_width:,.0f}")
