"""The shortcut gives what the engine does for many series at once, whichever of them it has to leave to the engine."""

from unittest import mock

import numpy as np
import pytest

from eci_stream import Calibration
from eci_stream.backtest import direct, driver
from eci_stream.engine.policy import Limits, Policy
from eci_stream.files.arrays import columns_of
from eci_stream.files.schedule import schedule_of
from tests.backtest.routes import only_the_engine

HOUR = 3_600_000
START = 1_767_225_600_000


def one_series(random, name, is_awkward):
    horizons = [[None], [None], [1, 2], [None, "18h-24h", 1]][random.integers(4 if is_awkward else 3)]
    times = START + HOUR * random.choice([1, 1, 1, 5, 400], random.integers(1, 70)).cumsum()
    actual = random.normal(12, 5, len(times))
    actual[random.random(len(times)) < random.choice([0, 0.2, 0.9])] = np.nan
    leads, lags = ([-400, -2, 1, 20, 20], [-3, 0, 2, 30, 330, 340]) if is_awkward else ([1, 20], [0, 2, 30])
    lead, lag, jitter = random.choice(leads), random.choice(lags), random.choice([1, 4]) if is_awkward else 1
    rows = [
        {"series": name, "time": time, "horizon": horizon, "actual": value, "observed_at": observed_at}
        | {"forecast": random.choice([10 + random.random()] * 9 + [np.nan]), "issued_at": time - HOUR * (lead + place)}
        for time, value, observed_at in zip(
            times, actual, times + HOUR * (lag + random.integers(jitter, size=len(times))), strict=True
        )
        for place, horizon in enumerate(horizons)
    ]
    if is_awkward and random.random() < 0.4:
        row = rows[random.integers(len(rows))]
        changes = [
            {},
            {"actual": 3.0},
            {"forecast": 1e31},
            {"issued_at": row["issued_at"] - 3 * HOUR},
            {"horizon": "1"},
        ]
        rows.append(row | changes[random.integers(len(changes))])
    return rows


def fleet(random, is_awkward):
    rows = [row for name in "abcd" for row in one_series(random, name, is_awkward)]
    rows = [rows[at] for at in random.permutation(len(rows))]
    left_out = [name for name in ("issued_at", "observed_at") if random.random() < 0.4]
    return schedule_of(columns_of({name: [row[name] for row in rows] for name in rows[0] if name not in left_out}))


def any_policy(random, **options):
    def calibration():
        own = [{"method": "eci", "window": 5}, {"quantiles": [0.3]}, {"levels": [0.5, 0.9]}][random.integers(3)]
        switches = {name: bool(random.random() < 0.3) for name in ("log", "lead_horizons")}
        return Calibration(correction_wait_hours=float(random.choice([0, 0, 3, 50])), **own, **switches)

    return Policy(calibration(), (("b", calibration()),), **options)


def assert_routes_agree(schedule, policy):
    """Gives the series that went through the engine."""
    with mock.patch.object(driver, "_through_the_engine", wraps=driver._through_the_engine) as long_way:
        ours = driver.run(schedule, policy)
    with only_the_engine():
        expected = driver.run(schedule, policy)
    for calibration in set(ours.calibrations.values):
        own = (
            ours.calibrations.where(calibration.__eq__),
            slice(2 + 2 * len(calibration.levels) + len(calibration.quantiles)),
        )
        np.testing.assert_array_equal(ours.results[own], expected.results[own])
    np.testing.assert_array_equal([ours.actual, ours.final_actual], [expected.actual, expected.final_actual])
    for name in ("refusals", "warnings"):
        assert repr(getattr(ours, name)) == repr(getattr(expected, name))
    assert ours.reissued == expected.reissued
    return schedule.columns.series[long_way.call_args.args[2]].present() if long_way.called else []


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(direct, "_CHUNK", 50)
    monkeypatch.setattr(driver, "_PLANNED_ROWS", 150)


def test_gaps_missing_labels_horizons_and_any_row_order_keep_the_shortcut():
    for random in map(np.random.default_rng, range(40)):
        assert assert_routes_agree(fleet(random, is_awkward=False), any_policy(random)) == []


def test_awkward_series_go_to_the_engine_and_leave_the_others():
    odd = []
    for random in map(np.random.default_rng, range(150)):
        limits = [
            {},
            {},
            {"waiting_per_series": 12},
            {"horizons_per_series": 2},
            {"gaps_per_series": 1},
            {"series_per_partition": 3},
        ]
        options = {"label_wait_ms": [None, 24 * HOUR][random.integers(2)], "remembered_times": 2}
        policy = any_policy(random, limits=Limits(**limits[random.integers(len(limits))]), **options)
        odd.append(len(assert_routes_agree(fleet(random, is_awkward=True), policy)))
    assert {1, 2, 3, 4} <= set(odd)
