import csv
import doctest
import math
import re
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream import Calibration, FeedWarning, InputError, replay
from eci_stream.backtest import driver
from eci_stream.calibration.columns import ISSUE, ISSUED_AT, OP
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.registry import BUILT_IN
from eci_stream.engine.times import EARLIEST, LATEST
from eci_stream.instants import SECONDS_FROM, SECONDS_UNTIL
from tests.backtest.routes import only_the_engine
from tests.cli.feeds import DAY, first_reported_as, plain, rolling
from tests.support.commands import eci

ROOT = Path(__file__).parents[2]
HOUR = 3_600_000
START = 1_767_225_600_000
OGD = Calibration("ogd", rate=1)


def assert_same(first, second):
    for name in ("lower", "upper", "calibrated", "labels_seen", "actual", "final_actual"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)
    np.testing.assert_equal(first.quantiles, second.quantiles)


def through_the_engine(columns, calibration):
    with only_the_engine():
        return replay(columns, calibration)


def goes_directly(columns, calibration):
    with mock.patch.object(driver, "Engine", wraps=driver.Engine) as engine:
        replay(columns, calibration)
    return not engine.called


def everything_of(run, columns, calibration):
    """The result, or the error; the warnings; and the issued_at that the method got, which not every method uses."""
    issued, run_steps = [], Kernel.run

    def spy(kernel, states, tickets, steps):
        issued.extend(steps[steps[:, OP] == ISSUE, ISSUED_AT])
        return run_steps(kernel, states, tickets, steps)

    with warnings.catch_warnings(record=True) as caught, mock.patch.object(Kernel, "run", spy):
        warnings.simplefilter("always")
        try:
            result = run(columns, calibration)
        except InputError as error:
            return None, str(error)
    return result, ([str(warning.message) for warning in caught], sorted(issued))


def assert_both_routes_agree(columns, calibration):
    result, seen = everything_of(replay, columns, calibration)
    expected, expected_seen = everything_of(through_the_engine, columns, calibration)
    assert seen == expected_seen
    if expected is not None:
        assert_same(result, expected)


def history(seed, rows, gaps, start=START):
    random = np.random.default_rng(seed)
    forecast = 10 + random.random(rows)
    columns = {
        "time": start + random.choice([HOUR, HOUR, 5 * HOUR, 400 * HOUR], rows).cumsum(),
        "forecast": forecast,
        "actual": forecast + 5 * random.standard_normal(rows),
    }
    for name in ("forecast", "actual"):
        columns[name][random.random(rows) < gaps] = np.nan
    return columns


@pytest.mark.parametrize("method", BUILT_IN)
def test_the_direct_route_equals_the_engine_for_every_method(method):
    columns = history(0, 5000, gaps=0.05)
    columns |= {"issued_at": columns["time"] - 24 * HOUR, "observed_at": columns["time"] + HOUR}
    columns |= {"forecast_lower": columns["forecast"] - 1, "forecast_upper": columns["forecast"] + 2}
    calibration = Calibration(method, levels=[0.5, 0.9], floor=0)
    assert goes_directly(columns, calibration)
    assert_same(replay(columns, calibration), through_the_engine(columns, calibration))


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    rows=st.integers(0, 200),
    gaps=st.sampled_from([0, 0.2, 0.95]),
    lead=st.sampled_from([None, -2, 0, 1, 30, 2000]),
    lag=st.sampled_from([None, None, -3, 0, 30, 300, 2000]),
    daily=st.booleans(),
    log=st.booleans(),
    method=st.sampled_from(["eci", "eci-auto"]),
    wait=st.sampled_from([0, 0, 1e-9, 1, 5, 24, 500]),
    by_lead=st.booleans(),
    horizon=st.sampled_from([{}, {}, {"horizon": None}, {"horizon": 1}]),
)
def test_the_direct_route_equals_the_engine_on_any_schedule(
    seed, rows, gaps, lead, lag, daily, log, method, wait, by_lead, horizon
):
    columns = history(seed, rows, gaps) | {name: [value] * rows for name, value in horizon.items()}
    clock = columns["time"] // (24 * HOUR) * (24 * HOUR) if daily else columns["time"]
    if lead is not None:
        columns["issued_at"] = clock - lead * HOUR
    if lag is not None:
        columns["observed_at"] = clock + lag * HOUR
    own = {"window": 10} if method == "eci" else {"quantiles": [0.1, 0.5, 0.8]}
    calibration = Calibration(method, log=log, correction_wait_hours=wait, lead_horizons=by_lead, **own)
    assert_both_routes_agree(columns, calibration)


@pytest.mark.parametrize("settings", [{"correction_wait_hours": 7}, {"lead_horizons": True}, {}])
@pytest.mark.parametrize("start", [0, START])
def test_the_usual_settings_keep_the_direct_route(settings, start):
    columns = history(0, 5000, gaps=0.05)
    columns["time"] += start - columns["time"][0]
    assert goes_directly(columns, OGD.override(**settings))
    assert_both_routes_agree(columns, OGD.override(**settings))


NEAR_SECONDS = [0, 1, SECONDS_FROM - 1, SECONDS_FROM, 400 * HOUR, 400 * HOUR + 1, 500 * HOUR, SECONDS_UNTIL - 1]
ANY_SIZE = st.sampled_from([*NEAR_SECONDS, SECONDS_UNTIL, 2000 * HOUR, 400_000 * HOUR, START, START + HOUR])


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    times=st.sets(ANY_SIZE, min_size=3, max_size=8),
    sides=st.dictionaries(st.sampled_from(["issued_at", "observed_at"]), st.lists(ANY_SIZE, min_size=8, max_size=8)),
)
def test_the_direct_route_tells_epoch_seconds_as_the_engine_does(seed, times, sides):
    columns = history(seed, len(times), gaps=0.3) | {"time": sorted(times)}
    assert_both_routes_agree(columns | {name: sorted(side[: len(times)]) for name, side in sides.items()}, OGD)


def test_epoch_seconds_are_refused_between_rows_that_pass():
    time = [400 * HOUR, 400 * HOUR + 3600, 401 * HOUR]
    with pytest.raises(InputError, match=r"Row 1, forecast: .* epoch seconds"):
        replay(time=time, forecast=[1, 2, 3], actual=[1, 2, 3], calibration=OGD)


ODD_NUMBERS = [math.nan, math.inf, -math.inf, 1e30, 1.1e30, -1.1e30, 0, -1]
ODD_NAMES = ["a", "a\n", "", "é" * 256, "a" * 257, "\ud800", "a\u00a0", 2**53 - 1, 2**53]


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    names=st.just({}) | st.dictionaries(st.sampled_from(["series", "horizon"]), st.sampled_from(ODD_NAMES)),
    given_too=st.sets(st.sampled_from(["band", "issued_at", "observed_at"])),
    odd=st.lists(st.tuples(st.integers(0, 3), st.integers(0, 11), st.sampled_from(ODD_NUMBERS)), max_size=2),
    edge=st.sampled_from([None, None, None, EARLIEST, LATEST]),
    nudge=st.integers(-2, 2),
    log=st.booleans(),
    band=st.booleans(),
)
def test_the_direct_route_refuses_what_the_engine_does(seed, names, given_too, odd, edge, nudge, log, band):
    columns = history(seed, 12, gaps=0.2) | {name: [value] * 12 for name, value in names.items()}
    if edge is not None:
        columns["time"] += edge + nudge - columns["time"][0 if edge == EARLIEST else -1]
    if "band" in given_too:
        columns |= {"forecast_lower": columns["forecast"] - 1, "forecast_upper": columns["forecast"] + 1}
    columns |= {
        name: columns["time"] + lag for name, lag in (("issued_at", -1), ("observed_at", 1)) if name in given_too
    }
    for column, row, number in odd:
        name = ("forecast", "actual", "forecast_lower", "forecast_upper")[column]
        columns.setdefault(name, np.full(12, np.nan))[row] = number
    assert_both_routes_agree(columns, Calibration("eci", window=3, log=log, band=band))


@pytest.mark.parametrize("time", [[0, 1], [1, 0]])
def test_a_bad_name_is_refused_in_any_order(time):
    with pytest.raises(InputError, match=r'Row 0, forecast: "series" holds the character U\+000A'):
        replay(time=time, series=["a\n"] * 2, forecast=[1, 1], actual=[None, 1], calibration=OGD)


@pytest.mark.parametrize(
    "name", ["paper/amzn_ar", "feeds/load_california", "shapes/revised_forecasts", "shapes/operator_band"]
)
def test_a_data_frame_gives_the_bounds_of_eci_replay(shared_data, tmp_path, name):
    frame = pd.read_csv(shared_data / f"{name}.csv", nrows=3000)
    frame.to_csv(tmp_path / "in.csv", index=False)
    eci("replay", tmp_path / "in.csv", "--out", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        expected = {
            (row["time"], float(row["forecast"]), float(row["lower"] or "-inf"), float(row["upper"] or "inf"))
            for row in csv.DictReader(file)
        }
    frame["lower"], frame["upper"] = replay(frame).bounds()
    issued = frame.dropna(subset="forecast")[["time", "forecast", "lower", "upper"]]
    assert set(issued.itertuples(index=False, name=None)) == expected


def test_the_operators_band_comes_out_at_its_level(shared_data):
    frame = pd.read_csv(shared_data / "shapes/operator_band.csv")
    assert frame.actual.between(frame.forecast_lower, frame.forecast_upper).mean() < 0.75
    for calibration in (Calibration(levels=[0.8]), Calibration("eci", levels=[0.8], rate=5, fixed_step=True)):
        assert replay(frame, calibration).score().coverage == pytest.approx(0.8, abs=0.01)


def test_series_and_horizons_are_calibrated_apart_whatever_the_row_order():
    parts = []
    for seed, series in enumerate("ab"):
        frame = pd.DataFrame(history(seed, 150, gaps=0.1)).assign(series=series)
        parts += [frame.assign(horizon=horizon, forecast=frame.forecast + horizon) for horizon in (1, 2)]
    together = pd.concat(parts, ignore_index=True)
    shuffled = together.sample(frac=1, random_state=0)
    expected = np.concatenate([replay(part, OGD).upper for part in parts])
    np.testing.assert_array_equal(replay(shuffled, OGD).upper, expected[shuffled.index])


def test_a_repeated_row_gets_the_same_interval_and_is_learned_once():
    result = replay(time=[0, 1, 1, 2], forecast=[0, 0, 0, 0], actual=[5, 5, 5, 5], calibration=OGD)
    assert result.labels_seen.tolist() == [0, 1, 1, 2]


def test_a_label_may_stand_on_a_row_of_its_own():
    result = replay(time=[0, 0], forecast=[1, None], actual=[None, 5], calibration=OGD)
    assert result.score(rows=slice(None)).misses == 1


def test_every_kind_of_table_and_time_gives_the_same_result():
    columns = history(0, 200, gaps=0.1)
    frame = pd.DataFrame(columns).assign(time=pd.to_datetime(columns["time"], unit="ms", utc=True))
    zoned = frame.assign(time=frame.time.dt.tz_convert("Australia/Sydney"))
    expected = replay(**columns)
    for table in (
        frame,
        zoned,
        zoned.set_index("time"),
        zoned.assign(time=zoned.time.map(pd.Timestamp.isoformat)),
        frame.assign(time=frame.time.dt.tz_localize(None)),
        frame.convert_dtypes(),
        pa.Table.from_pandas(zoned),
        zoned.to_dict("list"),
    ):
        assert_same(replay(table), expected)
    assert_same(replay(frame.rename(columns={"actual": "y"}), actual=frame.actual), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actual": None}, "There is no actual"),
        ({"actual": [1]}, "forecast has 2 values, but actual has 1"),
        ({"actual": [[1], [2]]}, "one dimension"),
        ({"actual": [1, math.inf]}, "Row 1, actual: .* finite"),
        ({"forecast": [1, "x"]}, "Row 1: forecast 'x'"),
        ({"forecast": [1, 0], "calibration": OGD.override(log=True)}, "Row 1, forecast: .* log scale"),
        ({"forecast_lower": [0, 0]}, "Row 0, forecast: .* both ends"),
        ({"time": ["2026-01-01", "soon"]}, "Row 1: time 'soon'"),
        ({"time": [0, None]}, "Row 1 has no time"),
        ({"time": np.ma.array([0, 1], mask=[0, 1])}, "Row 1 has no time"),
        ({"series": np.ma.array(["a", "a"], mask=[0, 1])}, "Row 1, .* empty"),
        ({"forecast_lower": [0, 0], "forecast_upper": np.ma.array([3, 3], mask=[0, 1])}, "Row 1, .* both ends"),
        ({"time": [0, 10**17]}, "Row 1, .* outside the years"),
        ({"series": ["a", None]}, "Row 1, .* empty"),
        ({"issued_at": [0, 1]}, "Pass time"),
        ({"frame": [1, 2]}, "Pass arrays by name"),
    ],
)
def test_bad_input_names_its_row_and_cause(changes, message):
    with pytest.raises(InputError, match=message):
        replay(**{"forecast": [1, 2], "actual": [1, 2], "calibration": OGD} | changes)


@pytest.mark.parametrize(
    ("name", "values", "missing"),
    [
        ("actual", [1.0, 1e6, 2.0], None),
        ("actual", [1, 10**6, 2], None),
        ("forecast", [0.0, 1e6, 0.0], None),
        ("horizon", [1, 1, 1], None),
        ("horizon", ["day", "day", "day"], None),
        ("issued_at", [-1, -1, 19], None),
        ("observed_at", np.array([0, 99, 20], "datetime64[ms]"), np.datetime64("NaT")),
    ],
)
def test_a_masked_entry_is_a_missing_value(name, values, missing):
    def run(column):
        return replay({"time": [0, 10, 20], "forecast": [0, 0, 0], "actual": [1, 5, 2], name: column}, OGD)

    masked, expected = np.ma.array(values, mask=[False, True, False]), run([values[0], missing, values[2]])
    assert_same(run(masked), expected)
    assert_same(run(list(masked)), expected)
    assert not np.array_equal(run(values).upper, expected.upper)


def test_scores_match_a_calculation_by_hand():
    # The intervals are [0, 0], [0.05, 0.95] and [-0.9, 0.9]: a miss of 3, a miss of 0.05, and a hit.
    result = replay(forecast=[0, 0, 0, 0, None], actual=[3, 0, 0, None, 1], calibration=OGD)
    score = result.score(rows=slice(None))
    assert (score.n, score.misses, score.unbounded) == (3, 2, 0)
    assert (score.coverage, score.mean_width, score.median_width) == pytest.approx((1 / 3, 0.9, 0.9))
    assert score.winkler == pytest.approx((2.7 + 20 * 3.05) / 3)
    assert result.score().n == 0 and math.isnan(result.score().coverage)


@pytest.mark.parametrize(("sides", "sign"), [("upper", 1), ("lower", -1)])
def test_one_bound_is_scored_by_its_quantile_loss(sides, sign):
    # A miss by 3, then a hit with 0.9 to spare.
    result = replay(forecast=[0, 0], actual=[3 * sign, 0], calibration=OGD.override(sides=sides))
    assert result.score(rows=slice(None)).winkler == pytest.approx((0.9 * 3 + 0.1 * 0.9) / 2 / 0.1)


def test_quantiles_have_an_array_and_a_loss_each():
    frame = plain(20)
    frame.loc[300, "forecast"] = frame.loc[310, "actual"] = np.nan
    result = replay(frame, Calibration(quantiles=[0.9, 0.2]))
    assert list(result.quantiles) == [0.2, 0.9] and np.isnan(result.quantiles[0.2][300])
    for p, loss in result.pinball().items():
        errors = (frame.actual - result.quantiles[p])[result.calibrated].dropna()
        assert loss == pytest.approx((p * errors.clip(lower=0) - (1 - p) * errors.clip(upper=0)).mean())
    assert math.isnan(result.pinball(slice(0))[0.2]) and replay(frame).pinball() == {}


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (rolling(10), "rolling"),
        (first_reported_as(plain(10), 0.0), "corrections"),
        (first_reported_as(plain(20), 0.0, after=10 * DAY), "corrections"),
        (plain(10).assign(observed_at=lambda frame: frame.time + 600 * DAY), "late_labels"),
    ],
)
def test_a_feed_that_needs_a_setting_raises_one_warning(frame, reason):
    with pytest.warns(FeedWarning) as caught:
        replay(frame, OGD)
    assert [(one.message.series, one.message.reason, one.filename) for one in caught] == [("default", reason, __file__)]


@pytest.mark.filterwarnings("error")
def test_a_score_against_placeholders_does_not_go_unnoticed():
    frame = plain(30)
    result = replay(first_reported_as(frame, 0.0), Calibration(correction_wait_hours=3, quantiles=[0.5]))
    np.testing.assert_array_equal(result.final_actual[: len(frame)], frame.actual)
    assert result.score(final=True).coverage > 0.85 and result.pinball(final=True)[0.5] < 5
    for scored in (result.score, result.pinball):
        with pytest.warns(FeedWarning, match="final=True"):
            assert scored() == scored(final=False) != scored(final=True)
    assert replay(first_reported_as(frame, frame.actual.round(1))).score().coverage > 0.85


def test_the_example_runs_without_a_data_frame_library():
    script = "import runpy, sys; runpy.run_path(sys.argv[1]); assert 'pandas' not in sys.modules"
    command = [sys.executable, "-c", script, ROOT / "examples/calibrate.py"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "same interval: True" in output
    assert [float(share) for share in re.findall(r"covered ([\d.]+)%", output)] == pytest.approx([80, 95], abs=2)


@pytest.mark.parametrize("module", ["calibration.spec", "calibration.calibrator", "backtest.replay"])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(__import__(f"eci_stream.{module}", fromlist=["_"]))
    assert attempted and not failed


def test_the_manuals_examples_run():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    scope = {}
    exec("\n".join(blocks), scope)
    assert scope["backtest"].score(0.95).coverage == pytest.approx(0.95, abs=0.02)
