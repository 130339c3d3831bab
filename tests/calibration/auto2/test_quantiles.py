import numpy as np
import pytest

from eci_stream import Calibration, replay
from eci_stream.calibration.kernel import Kernel
from tests.calibration.auto2.feeds import day_ahead, rolling
from tests.calibration.driving import fresh_rows, noise, steps_for

PERCENTILES = [percent / 100 for percent in range(1, 100)]


def percentiles(feed, **settings):
    backtest = replay(feed, Calibration(quantiles=PERCENTILES, **settings))
    return backtest, np.column_stack([backtest.quantiles[probability] for probability in PERCENTILES])


def skewed():
    feed = day_ahead(400)
    return feed.assign(actual=feed.forecast + 20 * np.exp(noise(len(feed))))


@pytest.mark.parametrize(
    "settings",
    [{}, {"levels": [0.5]}, {"levels": [0.5, 0.8, 0.99]}, {"sides": "upper"}, {"sides": "lower", "levels": [0.3]}],
    ids=str,
)
@pytest.mark.parametrize(
    "make",
    [lambda: day_ahead(400), skewed, lambda: rolling(6000, every=12, farthest=36)],
    ids=["plain", "skewed", "rolling"],
)
def test_every_percentile_holds_its_probability(make, settings):
    feed = make()
    start = len(feed) // 10
    values = percentiles(feed, **settings)[1][start:]
    shares = (feed.actual.to_numpy()[start:, None] <= values).mean(axis=0)
    assert shares[9::10] == pytest.approx(PERCENTILES[9::10], abs=0.015)
    assert shares == pytest.approx(PERCENTILES, abs=0.025)
    assert (np.diff(values) >= 0).all()


def test_quantiles_pass_through_the_bounds():
    backtest, values = percentiles(rolling(500), levels=[0.5, 0.9])
    known = ~np.isnan(values[:, 0])
    assert (known == np.isfinite(backtest.lower[:, 0])).all()
    np.testing.assert_array_equal(values[known][:, [24, 4]], backtest.lower[known])
    np.testing.assert_array_equal(values[known][:, [74, 94]], backtest.upper[known])


def test_gaussian_errors_get_gaussian_quantiles():
    values = percentiles({"forecast": np.zeros(8000), "actual": noise(8000)})[1][1000:, [0, 9, 29, 49, 69, 89, 98]]
    assert values.mean(axis=0) == pytest.approx([-2.33, -1.28, -0.52, 0, 0.52, 1.28, 2.33], abs=0.12)


def test_a_constant_series_has_all_its_quantiles_on_its_value():
    assert (percentiles(day_ahead(5).assign(forecast=5.0, actual=5.0))[1][72:] == 5).all()


def test_asking_for_quantiles_changes_neither_state_nor_tickets():
    stored = []
    for quantiles in ([], PERCENTILES):
        kernel = Kernel(Calibration(quantiles=quantiles))
        rows = fresh_rows(kernel, tickets=4)
        kernel.run(*rows, steps_for(0.0, noise(300), delay=3))
        stored.append([row.tobytes() for row in rows])
    assert stored[0] == stored[1]
