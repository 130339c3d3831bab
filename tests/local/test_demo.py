import csv
import io
import json
import os
import re
import select
import signal
import socket
import statistics
import urllib.request

import pandas as pd
import psycopg
import pytest

from eci_stream.local.feeds import file_feed, simulated_feed
from tests.cli.feeds import DAY, first_reported_as, plain, rolling
from tests.support.commands import Background, eci
from tests.support.processes import descendants, survivors
from tests.support.waiting import wait_until

pytestmark = pytest.mark.external


@pytest.fixture
def scratch(tmp_path):
    """Stands in for the system's temporary folder."""
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


def leftovers(scratch):
    return list(scratch.glob("eci-demo-*"))


@pytest.mark.long
def test_a_real_feed_gives_the_coverage_of_replay(shared_data, tmp_path, scratch):
    feed = shared_data / "feeds" / "load_nsw.csv"
    (tmp_path / "eci.toml").write_text(
        'levels = [0.8]\n[series."*"]\nlevels = [0.5, 0.95]\n[input.labels]\nvalue = "kwh"\n'
    )
    # The user's own servers, and how to log in to them, are no business of the demo's.
    theirs = {"ECI_BROKERS": "127.0.0.1:1", "ECI_SECURITY_PROTOCOL": "SSL", "ECI_REPLICATION": 3, "TMPDIR": scratch}
    with socket.create_server(("127.0.0.1", 0)) as their_server:
        url = f"http://127.0.0.1:{their_server.getsockname()[1]}"
        theirs |= {"ECI_WEBHOOK_URL": url, "ECI_SCHEMA_REGISTRY_URL": url, "ECI_OUTPUT_FORMAT": "avro"}
        result = json.loads(eci("demo", feed, "--json", cwd=tmp_path, env=theirs).stdout)
        assert select.select([their_server], [], [], 0)[0] == []

    eci("replay", feed, "--out", "out.csv", cwd=tmp_path)
    replayed = list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text(encoding="utf-8-sig"))))
    assert [row["level"] for row in result["coverage"]] == [0.5, 0.95]
    for row in result["coverage"]:
        judged = [
            r for r in replayed if (float(r["level"]), r["status"]) == (row["level"], "calibrated") and r["actual"]
        ]
        inside = sum(float(r["lower"]) <= float(r["actual"]) <= float(r["upper"]) for r in judged)
        assert (row["n"], row["misses"]) == (len(judged), len(judged) - inside)
        assert row["mean_width"] == pytest.approx(
            statistics.fmean(float(r["upper"]) - float(r["lower"]) for r in judged)
        )
    assert (result["simulated"], result["rejected"], leftovers(scratch)) == (False, [], [])


def test_leads_quantiles_corrections_and_warnings_are_those_of_replay(tmp_path):
    parts = {"wind": rolling(15), "meter": first_reported_as(plain(15), 0.0)}
    parts["settled"] = plain(45).assign(observed_at=lambda frame: frame.time + 30 * DAY)
    pd.concat(part.assign(series=name) for name, part in parts.items()).to_csv(tmp_path / "feed.csv", index=False)
    demo, replay = (eci(name, "feed.csv", "--quantile", 0.25, "--json", cwd=tmp_path) for name in ("demo", "replay"))
    live, offline = json.loads(demo.stdout), json.loads(replay.stdout)
    for name in ("coverage", "coverage_by_lead", "quantiles", "warnings"):
        assert live[name]
        for ours, theirs in zip(live[name], offline[name], strict=True):
            shared = ours.keys() & theirs.keys()
            assert {key: ours[key] for key in shared} == pytest.approx({key: theirs[key] for key in shared})
    assert "correction_wait_hours" in demo.stderr and live["coverage"][0]["revised_coverage"] < 0.5


def test_live_keeps_feeding_behind_the_dashboard_until_ctrl_c(scratch):
    with Background("demo", "--live", env={"TMPDIR": scratch}) as demo:
        demo.wait_until(lambda: "eci tail" in demo.log, 400)
        assert "simulated grid (not real data)" in demo.log
        coverage = dict(re.findall(r"simulated/(\S+) +90% +([\d.]+)%", demo.log))
        assert coverage.keys() == {"load", "solar", "price", "regime-change", "rolling-wind", "set-point", "wrong-unit"}
        assert all(88 < float(share) < 92 for name, share in coverage.items() if name not in ("solar", "set-point"))
        assert min(map(float, coverage.values())) > 88
        assert re.search(r"By lead: simulated/rolling-wind\n(.*\n)+18h-24h +(8[5-9]|9)", demo.log)
        assert re.findall(r"Warning \((\w+)\): Series '(\S+)'", demo.log) == [("corrections", "simulated/wrong-unit")]

        with urllib.request.urlopen(re.search(r"dashboard is at (\S+)", demo.log)[1]) as page:
            assert page.headers.get_content_type() == "text/html"
        (directory,) = leftovers(scratch)
        with psycopg.connect((directory / "env").read_text().split("ECI_DATABASE_URL=")[1].strip()) as database:
            before = database.execute("SELECT sum(n) FROM eci.coverage").fetchone()
            wait_until(lambda: database.execute("SELECT sum(n) FROM eci.coverage").fetchone() > before)

        family = descendants(demo.pid)
        os.kill(demo.pid, signal.SIGINT)
        assert (demo.wait(), survivors(family), leftovers(scratch)) == (0, [], [])


def test_ctrl_c_again_and_again_halfway_still_cleans_up(scratch):
    with Background("demo", env={"TMPDIR": scratch}) as demo:
        demo.wait_until(lambda: "Publishing" in demo.log, 180)
        family = descendants(demo.pid)
        os.kill(demo.pid, signal.SIGINT)
        demo.wait_until(lambda: "Stopping" in demo.log, 60)
        os.kill(demo.pid, signal.SIGINT)
        assert demo.wait() != 0
        assert (survivors(family), leftovers(scratch)) == ([], [])
        assert "Traceback" not in demo.log


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv"),
        (["--level", "90"], "0.9"),
        (["--tz", "UTC"], "need a FILE"),
        (["--port", "8000"], "needs --live"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(arguments, message, tmp_path):
    result = eci("demo", *arguments, check=False, cwd=tmp_path)
    assert (result.returncode, message in result.stderr, "Starting" in result.stderr) == (2, True, False)


@pytest.mark.parametrize("count", [1, 1000, 30_000])
def test_a_live_file_is_fed_whole_and_in_order(count):
    events = simulated_feed().backlog[:count]
    feed = file_feed("file", events, live=True)
    later = [event for moment in feed.live for event in moment]
    assert feed.backlog + later == events
    assert len(later) < 0.21 * count and bool(later) == (count > 1)
