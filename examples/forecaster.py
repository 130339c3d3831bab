"""A forecaster that publishes from its own loop, and gets an interval back for each forecast.

It needs a running worker, found through ECI_BROKERS. The demand is simulated, and the model is "the same as
yesterday". Usage: python forecaster.py [STEPS]
"""

import math
import random
import sys
from datetime import UTC, datetime, timedelta

from eci_stream import Publisher, subscribe_intervals

SERIES = "example/demand"
STEP = timedelta(hours=1)


def demand(time: datetime) -> float:
    noise = random.Random(time.isoformat()).gauss(0, 120)
    return round(7000 + 900 * math.sin(time.hour / 24 * math.tau) + noise, 1)


def main(steps: int) -> None:
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) + STEP
    # Subscribe first, so that no interval is published before anyone listens.
    with subscribe_intervals(SERIES, idle_seconds=60) as intervals, Publisher() as publisher:
        for step in range(steps):
            time = start + step * STEP
            forecast = demand(time - timedelta(days=1))
            publisher.forecast(SERIES, time, forecast, issued_at=datetime.now(UTC))
            interval = next(intervals, None)
            if interval is None:
                sys.exit("No interval came. Is `eci worker` running?")
            bounds = interval["intervals"][0]
            print(interval["time"], interval["status"], forecast, bounds["lower"], bounds["upper"])

            # A real loop would wait here until the hour has been metered.
            publisher.label(SERIES, time, demand(time))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 48)
