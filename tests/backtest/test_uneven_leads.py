"""A history with one forecast for each time, at leads that differ, as `cross_validation(step_size=h)` gives."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from eci_stream import Calibration, FeedWarning, replay
from eci_stream.cli import main

pytestmark = pytest.mark.filterwarnings("error::eci_stream.FeedWarning")


def windows(count, series=1, h=4, growth=0.5):
    """The errors grow as the lead to the power `growth`. eci-auto learns such a cycle in some hundred windows."""
    name, step = (grid.ravel() for grid in np.meshgrid(np.arange(series), np.arange(count * h), indexing="ij"))
    lead, start = 1 + step % h, pd.Timestamp("2000-01-01", tz="UTC")
    frame = {"unique_id": name, "ds": start + pd.to_timedelta(step, "D"), "Naive": 0.0}
    frame["cutoff"] = start + pd.to_timedelta(step - lead, "D")
    return pd.DataFrame(frame | {"y": np.random.default_rng(0).normal(0, lead**growth)})


def coverage_by_lead(frame, backtest):
    leads = (frame.ds - frame.cutoff).to_numpy()
    return [backtest.score(rows=backtest.calibrated & (leads == lead)).coverage for lead in np.unique(leads)]


def command_warnings(*args):
    result = CliRunner().invoke(main, ["replay", *map(str, args), "--json"], catch_exceptions=False)
    return json.loads(result.stdout)["warnings"]


@pytest.mark.parametrize(
    ("method", "count", "series", "named"),
    [("eci", 1500, 1, "0"), ("eci-auto", 100, 40, None)],
    ids=["alone", "together"],
)
def test_it_is_warned_of_and_the_named_setting_mends_it(tmp_path, method, count, series, named):
    frame = windows(count, series)
    with pytest.warns(FeedWarning, match="at leads of 3d-4d.*lead_horizons = true") as caught:
        assert coverage_by_lead(frame, replay(frame, Calibration(method)))[-1] < 0.87
    (warning,) = (one.message for one in caught)
    assert (warning.series, warning.reason) == (named, "uneven_leads")
    mended = replay(frame, Calibration(method, lead_horizons=True))
    assert coverage_by_lead(frame, mended) == pytest.approx([0.9] * 4, abs=0.02)

    frame.to_csv(file := tmp_path / "windows.csv", index=False)
    expected = {"series": named, "reason": "uneven_leads", "message": warning.message}
    assert command_warnings(file, "--method", method) == [expected]
    (config := tmp_path / "eci.toml").write_text("lead_horizons = true")
    assert command_warnings(file, "--method", method, "--config", config) == []


def test_under_a_horizon_the_setting_alone_would_not_help():
    frame = windows(100, 40).assign(horizon="naive")
    with pytest.warns(FeedWarning, match="of horizon 'naive'.*Make the lead part of the horizon"):
        replay(frame, Calibration(lead_horizons=True))
    replay(frame.assign(horizon="naive/" + (frame.ds - frame.cutoff).astype(str)))


def test_times_that_count_steps_are_judged_step_by_step():
    frame = windows(1500)
    frame = frame.assign(ds=frame.index + 1, cutoff=frame.index // 4 * 4)
    with pytest.warns(FeedWarning, match="at leads of 4, .*Make the lead part of the horizon"):
        replay(frame, Calibration("eci", lead_horizons=True))
    mended = replay(frame.assign(horizon=frame.ds - frame.cutoff), Calibration("eci"))
    assert coverage_by_lead(frame, mended) == pytest.approx([0.9] * 4, abs=0.02)


@pytest.mark.parametrize(("count", "series", "growth"), [(1500, 1, 0), (100, 100, 0), (30, 1, 0.5), (100, 200, 0.08)])
def test_chance_and_slight_differences_pass(count, series, growth):
    assert replay(windows(count, series, growth=growth)).score().coverage > 0.85


def test_real_feeds_pass(shared_data):
    files = [*(shared_data / "feeds").glob("*_*.csv"), shared_data / "rolling/fi_wind.csv"]
    assert len(files) > 10
    assert [(file.name, found) for file in files if (found := command_warnings(file))] == []
