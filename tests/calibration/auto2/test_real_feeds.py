"""Revision 2 on public data."""

from statistics import geometric_mean

import pandas as pd
import pytest

from benchmarks import quality, rolling_quality
from eci_stream import Calibration, replay


def baselines(folder):
    return pd.read_csv(folder / "baselines.csv").set_index("file").iloc[:, -1]


def test_rolling_forecasts_are_covered_at_every_lead_and_beat_horizons_by_hand(shared_data):
    ratios = []
    for name, by_hand in baselines(shared_data / "rolling").items():
        found = rolling_quality.measure(quality.read_feed(shared_data / "rolling" / name), Calibration())
        assert found.coverage >= 0.88 and found.worst_fifth >= 0.85 and found.calibrated_share == 1, name
        ratios.append(found.winkler / by_hand)
    assert geometric_mean(ratios) <= 0.95 and max(ratios) <= 1


def test_with_twenty_days_of_history_only_the_short_leads_are_calibrated(shared_data):
    found = rolling_quality.measure(quality.read_feed(shared_data / "rolling" / "gb_wind_14d.csv"), Calibration())
    assert 0.1 < found.calibrated_share < 0.5 and found.calibrated_coverage >= 0.8


@pytest.mark.parametrize(("folder", "target"), [("feeds", 0.87), ("paper", 0.61)])
def test_plain_feeds(shared_data, folder, target):
    ratios, early = [], []
    for name, tuned in baselines(shared_data / folder).items():
        found = quality.measure(quality.read_feed(shared_data / folder / name), "eci-auto", 0.9)
        assert found.coverage >= 0.894, name
        assert found.worst_decile <= 0.015 or name.startswith("solar"), name
        assert (found.worst_hour >= 0.865 and found.worst_month >= 0.79) or folder == "paper", name
        ratios.append(found.winkler / tuned)
        early += found.early
    assert geometric_mean(ratios) <= target
    assert sum(early) / len(early) >= 0.88


def test_price_spikes_do_not_blow_the_intervals_up(shared_data):
    feed = quality.read_feed(shared_data / "shapes" / "price_spikes.csv")
    backtest = replay(feed)
    assert (backtest.upper - backtest.lower)[backtest.calibrated].max() <= 3 * (feed.actual - feed.forecast).abs().max()
