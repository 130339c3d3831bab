"""The traffic light's colours on healthy feeds, and with every band, or the longest fifth of the leads', halved.

    python -m benchmarks.audit_lights FILE...

Each file is replayed at the default settings and cut into periods of 30 days. Plain Basel is shown for comparison.
"""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from eci_stream import miss_statistics
from eci_stream.audit.intervals import ABOVE
from eci_stream.audit.report import assess_track
from eci_stream.engine.core import Engine
from eci_stream.engine.policy import Policy
from eci_stream.engine.times import DAY_MS, parse_time
from eci_stream.files.reader import read_events

_PERIOD_US = 30 * DAY_MS * 1000


def measure(files: Iterable[Path]) -> dict:
    """The number of periods of each colour. Each file holds one series and one horizon."""
    lights: dict[str, Counter] = defaultdict(Counter)
    for file in files:
        outcomes = Engine(Policy()).apply(read_events(file)).outcomes
        rows = [o | o["intervals"][0] for o in outcomes if o["kind"] == "settled" and o["status"] == "calibrated"]
        rows.sort(key=lambda row: (row["time"], row["issued_at"]))
        times = {k: [parse_time(row[k]) * 1000 for row in rows] for k in ("time", "issued_at", "observed_at")}
        lower, upper, actual = (np.array([r[k] for r in rows], float) for k in ("lower", "upper", "actual"))
        quarter, level = (upper - lower) / 4, rows[0]["level"]
        healthy = (actual < lower) | (actual > upper)
        halved = (actual < lower + quarter) | (actual > upper - quarter)
        leads = np.subtract(times["time"], times["issued_at"])
        is_long = leads > np.quantile(leads, 0.8)
        cases = {"healthy": healthy, "halved": halved, "long leads halved": np.where(is_long, halved, healthy)}
        periods = np.subtract(times["time"], times["time"][0]) // _PERIOD_US
        for case, missed in cases.items():
            columns = times | {
                "width": upper - lower,
                "winkler": upper - lower,
                "outcome": np.where(missed, ABOVE, b"c"),
            }
            intervals = np.rec.fromarrays(list(columns.values()), names=list(columns))
            for period in np.unique(periods)[:-1]:  # the last is incomplete
                assessment = assess_track((file.stem, None, level), intervals[periods == period])
                line = assessment.line
                lights[case][line.light] += 1
                lights[f"{case}, all leads together"][assessment.latest.light] += 1
                lights[f"{case}, plain Basel"][miss_statistics.basel_zone(line.n, line.misses, level)] += 1
            lights[f"{case}, whole files"][assess_track((file.stem, None, level), intervals).line.light] += 1
    return {case: {light: counts[light] for light in miss_statistics.LIGHTS} for case, counts in lights.items()}


if __name__ == "__main__":
    print(json.dumps(measure(map(Path, sys.argv[1:])), indent=2))
