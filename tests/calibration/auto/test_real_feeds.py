"""eci-auto on public data, against ECI with its best setting in hindsight. The first tenth of each file is skipped."""

from statistics import geometric_mean

import numpy as np
import pandas as pd
import pytest

from eci_stream import Calibration, replay


def read(path):
    frame = pd.read_csv(path)
    for column in {"time", "issued_at", "observed_at"} & set(frame):
        frame[column] = pd.to_datetime(frame[column]).dt.tz_localize(None)
    return frame


def scored(frame, level):
    lower, upper = replay(frame, Calibration(levels=(level,))).bounds()
    rows = frame.assign(lower=lower, upper=upper).dropna(subset=["forecast", "actual"])
    rows = rows.iloc[len(rows) // 10 :]
    miss = np.maximum(np.maximum(rows.lower - rows.actual, rows.actual - rows.upper), 0)
    return rows.assign(covered=miss == 0, winkler=rows.upper - rows.lower + 2 / (1 - level) * miss)


@pytest.fixture(scope="module")
def folders(shared_data):
    """For each folder, each file's rows and the Winkler score of tuned ECI."""
    return {
        folder: {
            row.file: (read(shared_data / folder / row.file), row.tuned)
            for row in pd.read_csv(shared_data / folder / "baselines.csv").itertuples()
        }
        for folder in ("feeds", "paper")
    }


@pytest.mark.parametrize(("folder", "target"), [("feeds", 0.90), ("paper", 0.66)])
def test_it_beats_tuned_eci(folders, folder, target):
    ratios = {name: scored(frame, 0.9).winkler.mean() / tuned for name, (frame, tuned) in folders[folder].items()}
    assert geometric_mean(ratios.values()) <= target
    assert max(ratios.values()) <= 1.03, ratios


@pytest.mark.parametrize(("level", "tolerance"), [(0.5, 0.01), (0.8, 0.01), (0.9, 0.01), (0.99, 0.003)])
def test_every_file_holds_its_level(folders, level, tolerance):
    for name, (frame, _) in (folders["feeds"] | folders["paper"]).items():
        coverage = scored(frame, level).covered.mean()
        assert coverage >= level - tolerance, name
        assert coverage <= level + tolerance or (frame.actual == 0).mean() > 0.3, name


def test_every_hour_of_every_feed_is_covered(folders):
    for name, (frame, _) in folders["feeds"].items():
        rows = scored(frame, 0.9)
        assert rows.covered.groupby(rows.time.dt.hour).mean().min() >= 0.84, name


def test_an_operators_band_comes_out_at_its_level(shared_data):
    rows = scored(read(shared_data / "shapes" / "operator_band.csv"), 0.8)
    assert rows.actual.between(rows.forecast_lower, rows.forecast_upper).mean() < 0.76
    assert rows.covered.mean() == pytest.approx(0.8, abs=0.01)
