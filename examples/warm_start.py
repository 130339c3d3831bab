"""Loads a series' history with `eci feed`, so that its first live forecast already gets a calibrated interval.

It needs a running worker, found through ECI_BROKERS. The history is simulated. Usage: python warm_start.py
"""

import csv
import random
import subprocess
import sys
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

from eci_stream import Publisher, subscribe_intervals

SERIES = "example/price"
HOUR = timedelta(hours=1)


def write_history(path: Path, until: datetime) -> None:
    with path.open("w", newline="") as file:
        rows = csv.writer(file)
        rows.writerow(["series", "time", "forecast", "actual"])
        for hours_ago in range(300, 0, -1):
            time = (until - hours_ago * HOUR).isoformat()
            rows.writerow([SERIES, time, 80.0, round(random.Random(time).gauss(80, 10), 2)])


def main() -> None:
    this_hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)

    # History goes in before the first live event. This is `eci feed history.csv`.
    with tempfile.TemporaryDirectory() as folder:
        history = Path(folder, "history.csv")
        write_history(history, this_hour)
        subprocess.run([sys.executable, "-m", "eci_stream", "feed", history], check=True)

    with subscribe_intervals(SERIES, idle_seconds=60) as intervals, Publisher() as publisher:
        publisher.forecast(SERIES, this_hour + HOUR, 82.5, issued_at=datetime.now(UTC))
        for interval in intervals:
            # The history's own intervals may still be coming.
            if datetime.fromisoformat(interval["time"]) > this_hour:
                print(f"{interval['status']} after {interval['labels_seen']} labels: {interval['intervals']}")
                return
    sys.exit("No interval came. Is `eci worker` running?")


if __name__ == "__main__":
    main()
