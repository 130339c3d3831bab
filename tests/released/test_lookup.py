"""What 0.1.0 left waiting can be looked up after the upgrade, though no new event comes."""

import pytest

from eci_stream import EciError, latest_intervals
from tests.released.history import AUTO_SERIES, PAPER_SERIES
from tests.released.installation import RELEASE, empty_installation


def test_its_waiting_intervals_and_its_series_appear(stack):
    def ask(series):
        return latest_intervals(series, database_url=installation.database_url, config=RELEASE / "eci.toml")

    every = {*AUTO_SERIES, *PAPER_SERIES}
    with empty_installation(stack) as installation:
        installation.load()
        with pytest.raises(EciError, match="Run this release's `eci worker`"):
            ask(AUTO_SERIES[0])
        with installation.worker() as worker:
            worker.wait_until(installation.has_read_everything, 300)
            worker.wait_until(lambda: worker.log.count("eci.latest starts partition") == 2, 120)
            worker.wait_until(lambda: {row[0] for row in installation.query("TABLE eci.health")} >= every, 120)
            worker.wait_until(lambda: installation.query("SELECT count(as_of) FROM eci.freshness") == [(2,)], 120)
            rows = installation.query("SELECT series, id, level, lower, upper FROM eci.latest")
            published = installation.published()
    ended = {outcome.get("id") for outcome in published["outcomes"]}
    waiting = sorted((i for i in published["intervals"] if i["id"] not in ended), key=lambda i: i["issued_at"])
    newest = {(i["series"], i["horizon"], i["time"]): i for i in waiting}.values()
    assert sorted(rows) == sorted((i["series"], i["id"], *band.values()) for i in newest for band in i["intervals"])
    assert {row[0] for row in rows} == every
