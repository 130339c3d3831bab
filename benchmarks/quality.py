"""Scores `eci-auto` on a folder of feeds, against `eci` with the settings that prove best on each file.

A feed is a CSV file of one series, in time order, with the columns `time`, `forecast` and `actual`, and `issued_at`
and `observed_at` if labels come late. Times are RFC 3339. Other files are skipped. The first tenth of each feed is
left out of the scores, as a warm-up.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pandas as pd

from benchmarks.results import table_row
from eci_stream import Calibration, FeedWarning, InputError, replay
from eci_stream.calibration.registry import method_named

RATES = (1, 0.5, 0.1, 0.05, 0.01, 0.005, 0.001)
DECILES = [tenth / 10 for tenth in range(1, 10)]
_NEEDED = {"time", "forecast", "actual"}
_TIMES = {"time", "issued_at", "observed_at"}


@dataclass(frozen=True)
class Quality:
    coverage: float
    worst_hour: float  # the coverage in the worst hour of the day, in UTC
    worst_month: float  # and in the worst 30 days
    early: list[bool]  # whether each calibrated interval among the first 100 labels covered
    worst_decile: float  # the largest gap between a decile's probability and the share of actuals up to it
    winkler: float


def read_feed(path: Path) -> pd.DataFrame | None:
    """None if the file lacks a feed's columns."""
    columns = set(pd.read_csv(path, nrows=0))
    if not columns >= _NEEDED:
        return None
    feed = pd.read_csv(path)
    if any(feed[name].nunique() > 1 for name in columns & {"series", "horizon"}):
        raise InputError("It has several series or horizons. Give each a file of its own.")
    return feed.assign(**{name: pd.to_datetime(feed[name], utc=True, format="ISO8601") for name in columns & _TIMES})


def scored_rows(feed: pd.DataFrame) -> np.ndarray:
    rows = (feed["forecast"].notna() & feed["actual"].notna()).to_numpy(copy=True)
    if not rows.any():
        raise InputError("No row has both a forecast and an actual.")
    rows[np.flatnonzero(rows)[: rows.sum() // 10]] = False
    return rows


def tuned_eci(feed: pd.DataFrame, rows: np.ndarray, level: float) -> tuple[float, str]:
    """The lowest Winkler score over the rates, with one tracker or with one per time of day, and what gave it."""
    splits = {"": [np.arange(len(feed))]}
    if len(by_time_of_day := feed.groupby(feed["time"].dt.time).indices) > 1:
        splits[", per time of day"] = [part for part in by_time_of_day.values() if rows[part].any()]
    tried = []
    for name, parts in splits.items():
        pieces = [(feed.iloc[part], rows[part]) for part in parts]
        for rate in RATES:
            calibration = Calibration("eci", levels=[level], rate=rate, window=100)
            scores = [replay(piece, calibration).score(rows=chosen) for piece, chosen in pieces]
            tried.append((sum(score.winkler * score.n for score in scores) / rows.sum(), f"rate {rate}{name}"))
    return min(tried)


def measure(feed: pd.DataFrame, method: str, level: float) -> Quality:
    rows, hours = scored_rows(feed), feed["time"].dt.hour.to_numpy()
    calibration = Calibration(method, levels=[level])
    backtest = replay(feed, calibration.override(quantiles=DECILES) if method_named(method).quantiles else calibration)
    score = backtest.score(rows=rows)
    worst_hour = min(backtest.score(rows=rows & (hours == hour)).coverage for hour in set(hours[rows]))
    # A score's means may leave out the intervals with an open side, which must not pass for narrow ones.
    winkler = np.inf if score.unbounded else score.winkler
    actual, (lower, upper) = backtest.actual, backtest.bounds()
    covered = (lower <= actual) & (actual <= upper)
    days = pd.Series(covered[rows], index=feed["time"][rows]).resample("D").agg(["sum", "count"])
    months = days.rolling(min(30, len(days))).sum()
    labelled = np.flatnonzero(~np.isnan(actual))[:100]
    gaps = [abs(np.mean(actual[rows] <= values[rows]) - share) for share, values in backtest.quantiles.items()]
    return Quality(
        coverage=score.coverage,
        worst_hour=worst_hour,
        worst_month=(months["sum"] / months["count"]).min(),
        early=covered[labelled[backtest.calibrated[labelled]]].tolist(),
        worst_decile=max(gaps, default=np.nan),
        winkler=winkler,
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="eci-auto", help="the method to score (default: %(default)s)")
    parser.add_argument("--level", type=float, default=0.9, help="default: %(default)s")
    options = parser.parse_args(arguments)
    print("| File | Coverage | Worst hour | Worst 30 days | Worst decile | Winkler ÷ tuned ECI | Tuned ECI |")
    print("|---|---|---|---|---|---|---|")
    found, ratios = [], []
    for path in sorted(options.folder.glob("*.csv")):
        try:
            if (feed := read_feed(path)) is None:
                print(f"Skipped {path.name}, which lacks time, forecast or actual.", file=sys.stderr)
                continue
            quality = measure(feed, options.method, options.level)
            with warnings.catch_warnings(action="ignore", category=FeedWarning):  # some of the settings tried are poor
                tuned, settings = tuned_eci(feed, scored_rows(feed), options.level)
        except ValueError as error:
            parser.error(f"{path}: {error}")
        found.append(quality)
        ratios.append(quality.winkler / tuned)
        shares = (quality.coverage, quality.worst_hour, quality.worst_month, quality.worst_decile)
        print(table_row([path.name, *(f"{share:.1%}" for share in shares), f"{ratios[-1]:.3f}", settings]), flush=True)
    if not found:
        parser.error(f"{options.folder} has no CSV file with the columns time, forecast and actual.")
    coverages, early = [each.coverage for each in found], [covered for each in found for covered in each.early]
    print(
        f"\nOver {len(found)} files, Winkler ÷ tuned ECI has a geometric mean of {geometric_mean(ratios):.3f}, and is "
        f"{max(ratios):.3f} at worst. Coverage is {min(coverages):.1%} to {max(coverages):.1%}, and "
        f"{min(each.worst_hour for each in found):.1%} in the worst hour."
    )
    if early:
        print(f"Calibrated intervals among each file's first 100 labels cover {np.mean(early):.1%}.")


if __name__ == "__main__":
    main()
