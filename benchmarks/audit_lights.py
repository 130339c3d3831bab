"""How often the traffic light is red on healthy feeds, and on the same feeds with every band halved.

    python -m benchmarks.audit_lights FILE...

Each file is replayed at the default settings and cut into periods of 30 days. Plain Basel is shown for comparison.
"""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from eci_stream.audit import statistics
from eci_stream.engine.core import Engine
from eci_stream.engine.policy import Policy
from eci_stream.engine.times import DAY_MS, parse_time
from eci_stream.files.reader import read_events

_PERIOD_MS = 30 * DAY_MS


def measure(files: Iterable[Path]) -> dict:
    """The number of periods of each colour. Each file holds one series and one horizon."""
    lights: dict[str, Counter] = defaultdict(Counter)
    for file in files:
        outcomes = Engine(Policy()).apply(read_events(file)).outcomes
        rows = [o | o["intervals"][0] for o in outcomes if o["kind"] == "settled" and o["status"] == "calibrated"]
        rows.sort(key=lambda row: row["time"])
        time, issued, observed = (
            np.array([parse_time(r[k]) for r in rows]) for k in ("time", "issued_at", "observed_at")
        )
        lower, upper, actual = (np.array([r[k] for r in rows], float) for k in ("lower", "upper", "actual"))
        quarter, level = (upper - lower) / 4, rows[0]["level"]
        cases = {
            "healthy": (actual < lower) | (actual > upper),
            "halved": (actual < lower + quarter) | (actual > upper - quarter),
        }
        periods = (time - time[0]) // _PERIOD_MS
        for period in np.unique(periods)[:-1]:  # the last is incomplete
            inside = periods == period
            overlap = statistics.overlap(issued[inside], observed[inside])
            for case, missed in cases.items():
                n, misses = int(inside.sum()), int(missed[inside].sum())
                size = statistics.effective_size(missed[inside], overlap)
                lights[case][statistics.traffic_light(n, misses, level, size)] += 1
                lights[f"{case}, plain Basel"][statistics.basel_zone(n, misses, level)] += 1
    return {case: {light: counts[light] for light in statistics.LIGHTS} for case, counts in lights.items()}


if __name__ == "__main__":
    print(json.dumps(measure(map(Path, sys.argv[1:])), indent=2))
