"""Data frames in and out, with the real statsforecast on the other side."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from eci_stream import Calibration, FeedWarning, InputError, replay
from eci_stream.kafka.topics import ensure_topics
from tests.support.commands import Worker, eci
from tests.support.topics import read_topic

ROOT = Path(__file__).parents[2]
MODELS = ["Naive", "SeasonalNaive"]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::eci_stream.errors.FeedWarning")]


def cross_validated(kind=pd.DataFrame, *, windows=300, ds=None, freq="D", **options):
    """Two random walks of very different sizes, so that mixing series or leads shows."""
    from statsforecast import StatsForecast
    from statsforecast.models import Naive, SeasonalNaive

    random, count = np.random.default_rng(0), windows + 30
    ds = np.datetime64("2025-01-01", "us") + np.arange(count) * np.timedelta64(1, "D") if ds is None else ds(count)
    walks = np.concatenate([size * random.normal(size=count).cumsum() for size in (1, 100)])
    history = kind({"unique_id": np.repeat(["a", "b"], count), "ds": np.tile(ds, 2), "y": walks})
    forecaster = StatsForecast([Naive(), SeasonalNaive(season_length=7)], freq=freq)
    return forecaster.cross_validation(df=history, h=4, n_windows=windows, **options)


@pytest.fixture(scope="module")
def past():
    return cross_validated()


@pytest.fixture(scope="module")
def expected(past):
    return replay(past).to_frame()


def added(frame):
    return np.column_stack([frame[f"{model}-{side}-90"] for model in MODELS for side in ("lo", "hi")])


def test_each_model_equals_a_replay_of_its_arrays_and_the_command(past, expected, tmp_path):
    pd.testing.assert_frame_equal(expected[past.columns], past)
    for model in MODELS:
        arrays = replay(forecast=past[model], actual=past.y, time=past.ds, series=past.unique_id, issued_at=past.cutoff)
        np.testing.assert_array_equal(expected[[f"{model}-lo-90", f"{model}-hi-90"]].T, arrays.bounds())
    past.to_csv(tmp_path / "in.csv", index=False)
    eci("replay", tmp_path / "in.csv", "--forecast-col", "Naive", "--out", tmp_path / "out.csv")
    written = pl.read_csv(tmp_path / "out.csv").to_pandas()
    written = written.sort_values(["series", "issued_at", "time"])
    np.testing.assert_array_equal(written.upper.fillna(np.inf), expected["Naive-hi-90"])


@pytest.mark.parametrize("options", [{}, {"ds": np.arange, "freq": 1}], ids=["days", "integer steps"])
def test_each_series_and_lead_is_near_its_level(options):
    backtest = replay(cross_validated(**options), models="Naive")
    frame = backtest.to_frame()[backtest.calibrated]
    covered = frame.y.between(frame["Naive-lo-90"], frame["Naive-hi-90"])
    assert list(covered.groupby([frame.unique_id, frame.ds - frame.cutoff]).mean()) == pytest.approx(
        [0.9] * 8, abs=0.05
    )


def test_no_interval_knows_what_came_after_its_cutoff(past, expected):
    day = past.cutoff.iloc[600]
    changed = added(replay(past.assign(y=past.y.where(past.ds <= day, past.y + 50))).to_frame())
    is_early = (past.cutoff <= day).to_numpy()
    np.testing.assert_array_equal(changed[is_early], added(expected)[is_early])
    assert (changed != added(expected))[~is_early].any()


def test_polars_in_gives_polars_out(expected):
    frame = replay(cross_validated(pl.DataFrame, freq="1d")).to_frame()
    assert isinstance(frame, pl.DataFrame)
    assert frame.columns == list(expected.columns)
    np.testing.assert_array_equal(added(frame), added(expected))


FORMS = {
    "unique_id as the index": lambda frame: frame.set_index("unique_id"),
    "both keys as the index": lambda frame: frame.set_index(["unique_id", "ds"]),
    "an index with repeats": lambda frame: frame.set_axis(np.arange(len(frame)) % 7),
    "categories and a note": lambda frame: frame.astype({"unique_id": "category"}).assign(note="x", holiday=True),
    "nullable types": lambda frame: frame.convert_dtypes(),
    "Arrow types": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "Arrow": pa.Table.from_pandas,
    "a dict": lambda frame: frame.to_dict("list"),
    "Polars dates": lambda frame: pl.from_pandas(frame).cast({"ds": pl.Date, "unique_id": pl.Categorical}),
    "Polars zones": lambda frame: pl.from_pandas(frame).with_columns(
        pl.col("ds").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_comes_back_as_it_went_in(past, expected, form):
    given = FORMS[form](past)
    frame = replay(given).to_frame()
    assert type(frame) is type(given)
    np.testing.assert_array_equal(added(frame), added(expected))
    if isinstance(given, pd.DataFrame):
        assert frame.shape[1] == given.shape[1] + 4
        pd.testing.assert_frame_equal(frame[given.columns], given)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_rows_keep_their_intervals_however_they_are_sorted(past, expected):
    shuffled = past.sample(frac=1, random_state=0)
    backtest = replay(shuffled)
    shuffled.sort_index(inplace=True)
    pd.testing.assert_frame_equal(backtest.to_frame().sort_index(), expected)


def test_the_models_own_intervals_give_the_levels_and_are_replaced():
    own = cross_validated(level=[80, 99.5], windows=500)
    frame = replay(own).to_frame()
    assert set(frame.columns) == set(own.columns)
    plain = replay(own[["unique_id", "ds", "cutoff", "y", "Naive"]], Calibration(levels=[0.8, 0.995]))
    np.testing.assert_array_equal(frame["Naive-hi-80"], plain.bounds(0.8)[1])
    frame = replay(own, Calibration(levels=[0.57], quantiles=[0.07]), models="Naive").to_frame()
    assert [name for name in frame if name.startswith("Naive-")] == ["Naive-lo-57", "Naive-hi-57", "Naive-q-7"]
    pd.testing.assert_series_equal(frame["SeasonalNaive-lo-80"], own["SeasonalNaive-lo-80"])


def test_nixtla_s_own_scoring_reads_the_frame(past):
    from utilsforecast.losses import coverage

    backtest = replay(past)
    scored = coverage(backtest.to_frame()[backtest.calibrated].drop(columns="cutoff"), MODELS, level=90)
    for model in MODELS:
        assert scored[model].mean() == pytest.approx(backtest.models[model].score(rows=backtest.calibrated).coverage)


def test_a_row_with_no_forecast_has_null_bounds_in_polars(past):
    frame = pl.from_pandas(past.assign(Naive=past.Naive.mask(past.index == 500)))
    assert replay(frame).to_frame()["Naive-lo-90"].is_null().arg_true().to_list() == [500]


def test_a_few_windows_are_warned_of():
    with pytest.warns(FeedWarning, match="'a': 12 of its 12 intervals are still warming.*1 more.*n_windows"):
        replay(cross_validated(windows=3)).to_frame()


def test_our_names_keep_their_meaning_beside_nixtla_s(past):
    with pytest.warns(FeedWarning, match=r"series=frame\['unique_id'\], time=frame\['ds'\], issued_at="):
        backtest = replay(past, forecast=past.Naive, actual=past.y)
    np.testing.assert_array_equal(backtest.upper, replay(forecast=past.Naive, actual=past.y).upper)
    ours = pd.DataFrame({"forecast": past.Naive, "actual": past.y})
    np.testing.assert_array_equal(replay(ours).to_frame()["forecast-hi-90"], backtest.bounds()[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda past: replay(past).score(), r"Choose one, as in backtest.models\['Naive'\]"),
        (lambda past: replay(past, models="ETS"), "no column 'ETS'.*SeasonalNaive"),
        (lambda past: replay(past, models="Naive", forecast=past.Naive), "not both"),
        (lambda past: replay(past.drop(columns="y")), "There is no actual"),
        (lambda past: replay(past.drop(columns=MODELS)), "There is no forecast"),
        (lambda past: replay(past.assign(SeasonalNaive=np.inf)), "SeasonalNaive: Row 0, forecast"),
        (lambda past: replay(pl.from_pandas(past).lazy()), r"collect\(\)"),
        (lambda past: replay(forecast=[1], actual=[1]).to_frame(), "made from arrays"),
    ],
)
def test_a_mistake_is_named(past, call, message):
    with pytest.raises(InputError, match=message):
        call(past)


def test_the_example(capsys):
    coming = runpy.run_path(str(ROOT / "examples/statsforecast_intervals.py"))["coming"]
    shares = re.findall(r"covered ([\d.]+)%", capsys.readouterr().out)
    assert list(map(float, shares)) == pytest.approx([90, 90], abs=2)
    assert len(coming) == 14 and coming.y.isna().all()
    size = coming.unique_id.map({"north": 200, "south": 900})
    lower, upper = coming["SeasonalNaive-lo-90"], coming["SeasonalNaive-hi-90"]
    assert coming["SeasonalNaive"].between(lower, upper).all()
    # The error is the difference of two days' noise.
    assert ((upper - lower) / size).mean() == pytest.approx(2 * 1.645 * 0.05 * 2**0.5, rel=0.3)


def test_the_manual_runs_and_a_worker_gives_the_intervals_of_replay(settings):
    ensure_topics(settings)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/data-frames.md").read_text(), re.DOTALL)
    scope = {}
    exec(
        "\n".join(blocks).replace("Publisher()", f"Publisher(brokers={settings.brokers!r}, app={settings.app!r})"),
        scope,
    )
    frame = replay(pd.concat([scope["past"], scope["future"]], ignore_index=True)).to_frame()
    with Worker(settings, "--only", "stream") as worker:
        worker.wait_until(lambda: len(read_topic(settings, settings.topics.intervals)) == 2 * len(frame), 240)
    published = pd.DataFrame(event | event["intervals"][0] for event in read_topic(settings, settings.topics.intervals))
    frame = frame.astype({"unique_id": str}).sort_values(["unique_id", "cutoff", "ds"])
    for model in MODELS:
        own = published[published.horizon == model].sort_values(["series", "issued_at", "time"])
        np.testing.assert_array_equal(own.upper.fillna(np.inf), frame[f"{model}-hi-90"])
