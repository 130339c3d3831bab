"""Scores `eci-auto` on a folder of rolling forecasts, against `eci-auto-1` with leads turned into horizons by hand.

A feed is a CSV file of one series with the columns `time`, `issued_at`, `forecast` and `actual`, and a row for each
issue. Every issue counts, except those of the first quarter of the feed's period, which are a warm-up.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pandas as pd

from benchmarks.quality import read_feed
from benchmarks.results import table_row
from eci_stream import Calibration, FeedWarning, replay

_HORIZONS_PER_DOUBLING = (1, 2)


@dataclass(frozen=True)
class Quality:
    coverage: float
    worst_fifth: float  # the coverage in the worst fifth of the leads
    calibrated_share: float
    calibrated_coverage: float  # of every interval marked calibrated, in the warm-up too
    winkler: float


def _leads(feed: pd.DataFrame) -> np.ndarray:
    return np.asarray((feed["time"] - feed["issued_at"]).dt.total_seconds())


def measure(feed: pd.DataFrame, calibration: Calibration) -> Quality:
    labelled = (feed["forecast"].notna() & feed["actual"].notna()).to_numpy()
    first, last = feed["issued_at"][labelled].agg(["min", "max"])
    rows = np.flatnonzero(labelled & (feed["issued_at"] > first + (last - first) / 4))
    backtest = replay(feed, calibration)
    lower, upper = backtest.bounds()
    covered, score = (lower <= backtest.actual) & (backtest.actual <= upper), backtest.score(rows=rows)
    by_lead = rows[np.argsort(_leads(feed)[rows], kind="stable")]
    return Quality(
        coverage=score.coverage,
        worst_fifth=min(covered[fifth].mean() for fifth in np.array_split(by_lead, 5)),
        calibrated_share=backtest.calibrated[rows].mean(),
        calibrated_coverage=backtest.score(rows=labelled & backtest.calibrated).coverage,
        winkler=np.inf if score.unbounded else score.winkler,
    )


def by_hand(feed: pd.DataFrame, level: float) -> float:
    """The better Winkler score of a horizon for each doubling of the lead, or two. Infinite if neither warms up."""
    leads = _leads(feed)
    # The shortest leads share a horizon, or a rare one would never warm up.
    doublings = np.log2(np.maximum(leads / max(np.quantile(leads, 0.02), 1), 1))
    calibration = Calibration("eci-auto-1", levels=[level])
    feeds = (feed.assign(horizon=(doublings * count).astype(int)) for count in _HORIZONS_PER_DOUBLING)
    with warnings.catch_warnings(action="ignore", category=FeedWarning):  # they would seem to be of the method scored
        return min(measure(split, calibration).winkler for split in feeds)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rolling_quality", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="eci-auto", help="the method to score (default: %(default)s)")
    parser.add_argument("--level", type=float, default=0.9, help="default: %(default)s")
    options = parser.parse_args(arguments)
    print("| File | Coverage | Worst fifth of leads | Calibrated | Their coverage | Winkler ÷ by hand |")
    print("|---|---|---|---|---|---|")
    ratios = []
    for path in sorted(options.folder.glob("*.csv")):
        try:
            if (feed := read_feed(path)) is None or "issued_at" not in feed:
                continue
            found = measure(feed, Calibration(options.method, levels=[options.level]))
            ratios.append(found.winkler / by_hand(feed, options.level))
        except ValueError as error:
            parser.error(f"{path}: {error}")
        shares = (found.coverage, found.worst_fifth, found.calibrated_share, found.calibrated_coverage)
        ratio = f"{ratios[-1]:.3f}" if ratios[-1] > 0 else "by hand has open bounds"
        print(table_row([path.name, *(f"{share:.1%}" for share in shares), ratio]), flush=True)
    if not ratios:
        parser.error(f"{options.folder} has no CSV file with the columns time, issued_at, forecast and actual.")
    if compared := [ratio for ratio in ratios if ratio > 0]:
        print(
            f"\nOver {len(compared)} files, Winkler ÷ by hand has a geometric mean of {geometric_mean(compared):.3f}."
        )


if __name__ == "__main__":
    main()
