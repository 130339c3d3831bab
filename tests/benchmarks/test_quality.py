import numpy as np
import pandas as pd
import pytest

from benchmarks import quality
from eci_stream import Calibration, replay


def feed_with_noisy_noons(days=300):
    time = pd.date_range("2026-01-01", periods=2 * days, freq="12h", tz="UTC")
    noise = np.random.default_rng(1).normal(0, np.where(time.hour == 12, 30, 1))
    return pd.DataFrame({"time": time, "forecast": 100.0, "actual": 100 + noise})


def test_tuning_finds_a_tracker_per_time_of_day_and_scores_it_as_horizons_would():
    feed = feed_with_noisy_noons()
    winkler, settings = quality.tuned_eci(feed, quality.scored_rows(feed), 0.9)
    by_hour = feed.assign(horizon=feed["time"].dt.hour)
    scores = {
        rate: replay(by_hour, Calibration("eci", rate=rate)).score(rows=slice(60, None)).winkler
        for rate in quality.RATES
    }
    assert winkler == pytest.approx(min(scores.values()))
    assert settings == f"rate {min(scores, key=scores.get)}, per time of day"


def test_the_command_scores_feeds_and_skips_other_files(tmp_path, capsys):
    feed_with_noisy_noons().to_csv(tmp_path / "feed.csv", index=False)
    (tmp_path / "notes.csv").write_text("a,b\n1,2\n")
    quality.main([str(tmp_path)])
    printed = capsys.readouterr()
    coverage = replay(feed_with_noisy_noons()).score(rows=slice(60, None)).coverage
    assert f"| feed.csv | {coverage:.1%} |" in printed.out
    assert "Skipped notes.csv" in printed.err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n", "has no CSV file with"),
        ("time,forecast,actual\n2026-01-01,1,\n", "No row has both"),
        ("series,time,forecast,actual\na,2026-01-01,1,1\nb,2026-01-01,1,1\n", "several series"),
    ],
)
def test_a_folder_that_cannot_be_scored_is_refused(content, message, tmp_path, capsys):
    (tmp_path / "feed.csv").write_text(content)
    with pytest.raises(SystemExit, match="2"):
        quality.main([str(tmp_path)])
    assert message in capsys.readouterr().err
