"""The engine, the Python API, `eci replay`, the SQL views and `eci audit` score the same intervals alike."""

import numpy as np
import pytest

from eci_stream import Calibration, replay
from eci_stream.audit.database import snapshot
from eci_stream.audit.report import build_report
from eci_stream.audit.selection import Selection
from eci_stream.backtest.driver import run
from eci_stream.backtest.sums import CoverageSums
from eci_stream.engine.policy import Policy
from eci_stream.files.arrays import columns_of
from eci_stream.files.schedule import schedule_of
from eci_stream.scores import judge
from tests.audit.filling import HOUR, START, Filler, outcome

LEVEL = 0.9
STEADY = Calibration("eci", window=20)
LEAPING = Calibration("aci", rate=0.1, window=20)  # It answers a run of misses with an open side.
CALIBRATIONS = {
    "two-sided": STEADY,
    "upper": STEADY.override(sides="upper"),
    "lower": STEADY.override(sides="lower"),
    "upper, floored": STEADY.override(sides="upper", floor=0),
    "lower, capped": STEADY.override(sides="lower", cap=110),
    "floored and capped": STEADY.override(floor=95, cap=105),
    "unbounded at times": LEAPING,
    "unbounded at times, floored": LEAPING.override(floor=0),
    "unbounded at times, upper": LEAPING.override(sides="upper"),
}


def nan_for_null(row, names):
    return [np.nan if row[name] is None else row[name] for name in names]


def test_each_interval_gets_the_same_scores(database_url):
    bounds = [(-1, 1), (0, 0), (None, 1), (-1, None), (None, None), (-1e300, 1e300), (None, 1e300)]
    cases = [(actual, *pair) for pair in bounds for actual in (-3, -1, 0.25, 1, 3)]
    with Filler(database_url) as filler:
        filler.put("outcomes", [outcome(hour, *case) for hour, case in enumerate(cases)])
        rows = filler.sql("SELECT NOT covered AS missed, width, winkler FROM eci.outcomes ORDER BY time")
    actual, lower, upper = np.array(cases, dtype=float).T
    judged = judge(lower, upper, actual, LEVEL)
    np.testing.assert_allclose(np.transpose(judged), [nan_for_null(row, judged._fields) for row in rows], rtol=1e-12)
    assert judged.winkler[[0, 2, 10, 14]] == pytest.approx([2 + 20 * 2, 2, 4, 9 * 2])


def test_every_report_gives_the_same_means(database_url):
    hours = np.arange(400)
    columns = {"time": START + hours * HOUR, "forecast": np.full(400, 100.0)}
    columns["actual"] = np.random.default_rng(0).normal(100, 5, 400)
    together = {name: np.tile(column, len(CALIBRATIONS)) for name, column in columns.items()}
    schedule = schedule_of(columns_of(together | {"series": np.repeat(list(CALIBRATIONS), 400)}))
    policy = Policy(rules=tuple(CALIBRATIONS.items()))
    with Filler(database_url, policy=policy) as filler:
        filler.apply(list(schedule))
        view = {row["series"]: row for row in filler.sql("SELECT * FROM eci.coverage")}
        published = filler.publisher.outcomes
    with snapshot(database_url) as connection:
        audit = {each.line.series: vars(each.line) for each in build_report(connection, Selection("eci"))}
    replayed = {line["series"]: line for line in CoverageSums(run(schedule, policy)).by_track()}

    for name, calibration in CALIBRATIONS.items():
        score = vars(replay(columns, calibration).score())
        for other, count in ((audit, 7), (view, 6), (replayed, 5)):
            shared = [field for field in score if field in other[name]]
            assert len(shared) == count
            expected = pytest.approx([score[field] for field in shared], rel=1e-12, nan_ok=True)
            assert nan_for_null(other[name], shared) == expected, name
        judged = [o["intervals"][0] for o in published if (o["series"], o["status"]) == (name, "calibrated")]
        assert sum(not bounds["covered"] for bounds in judged) == score["misses"] > 0
        if name in ("unbounded at times", "unbounded at times, floored"):
            assert 0 < score["unbounded"] < score["n"]
