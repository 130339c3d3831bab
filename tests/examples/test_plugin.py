"""examples/plugin, installed by pip, is a method like any other."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from eci_stream.kafka.topics import ensure_topics
from tests.stream.running import as_rows, forecast, label, query, replayed, wait_for
from tests.support.commands import Worker, eci
from tests.support.topics import read_topic, send

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
NAME = "scaled-ogd"
HOURS = 300


def on_the_path(folder):
    return {"PYTHONPATH": os.pathsep.join(filter(None, (str(folder), os.environ.get("PYTHONPATH"))))}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The variables of an environment that has the plug-in."""
    site = tmp_path_factory.mktemp("site")
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*install, "--target", site, ROOT / "examples" / "plugin"], check=True, capture_output=True)
    return on_the_path(site)


@pytest.fixture
def feed(tmp_path):
    pairs = [(forecast(hour), label(hour)) for hour in range(HOURS)]
    rows = [f"a,{one['time']},{one['issued_at']},{one['value']},{other['value']}" for one, other in pairs]
    (tmp_path / "feed.csv").write_text("\n".join(["series,time,issued_at,forecast,actual", *rows]))
    return tmp_path / "feed.csv"


def install_source(folder, source, name=NAME, package="mine"):
    (folder / f"{package}.py").write_text(source)
    record = folder / f"{package}-1.dist-info"
    record.mkdir(exist_ok=True)
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1\n")
    (record / "entry_points.txt").write_text(f"[eci_stream.methods]\n{name} = {package}:METHOD\n")
    return on_the_path(folder) | {"NUMBA_CACHE_DIR": folder / "cache"}


@pytest.mark.long
def test_it_passes_the_invariants_of_every_method(installed):
    command = [sys.executable, "-m", "pytest", "-q", "tests/calibration/test_invariants.py", "-k", NAME]
    result = subprocess.run(command, cwd=ROOT, env=os.environ | installed, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout  # 5 if it selected nothing


def test_it_runs_in_replay_and_compare(installed, feed):
    (row,) = json.loads(eci("replay", feed, "--method", NAME, "--window", 50, "--json", env=installed).stdout)[
        "coverage"
    ]
    assert (row["n"], row["warming"]) == (HOURS - 50, 50) and row["coverage"] > 0.85
    assert NAME in eci("compare", feed, env=installed).stdout
    (row,) = json.loads(eci("compare", feed, "--method", NAME, "--tune", "--json", env=installed).stdout)["methods"]
    assert row["method"] == NAME and row["rate"] in (None, 1.0, 0.2, 0.1, 0.05)


def test_a_worker_without_it_says_so_and_harms_nothing(installed, settings, feed, tmp_path, monkeypatch):
    topics, half = settings.topics, HOURS // 2

    def run_with_it(hours):
        with Worker(settings, "--method", NAME, env=installed) as worker:
            worker.wait_until(lambda: query(settings, "select count(*) from eci.outcomes") == [(hours,)], 120)
            return wait_for(worker, settings, topics.intervals, hours)

    def publish(hours):
        send(settings, topics.forecasts, map(forecast, hours))
        send(settings, topics.labels, map(label, hours))

    ensure_topics(settings)
    publish(range(half))
    run_with_it(half)
    publish(range(half, HOURS))
    with Worker(settings) as worker:
        assert worker.wait(120) == 1
    complaint = f"uses the method '{NAME}', whose plug-in is not installed"
    assert complaint in worker.log and "damaged" not in worker.log
    assert len(read_topic(settings, topics.intervals)) == half
    unverified = eci("verify", settings=settings, check=False)
    assert unverified.returncode == 1 and complaint in unverified.stdout + unverified.stderr

    intervals = run_with_it(HOURS)
    monkeypatch.setenv("PYTHONPATH", installed["PYTHONPATH"])
    assert as_rows(intervals) == replayed(feed, tmp_path / "out.csv", "--method", NAME)[0]
    eci("verify", settings=settings)


def test_an_edited_plug_in_is_compiled_again(feed, tmp_path):
    source = (ROOT / "examples" / "plugin" / "eci_scaled_ogd.py").read_text()
    widths = set()
    for text in (source, source.replace("- below,", "- 2 * below,")):
        output = eci("replay", feed, "--method", NAME, "--json", env=install_source(tmp_path, text)).stdout
        widths.add(json.loads(output)["coverage"][0]["mean_width"])
    assert len(widths) == 2


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("import no_such_module", "does not load"),
        ("METHOD = 3", "is not an eci_stream.plugin.Method"),
        ("METHOD = Method(sizes=lambda _: (1, 1), issue=print, learn=print, options={'speed': 1})", "option speed"),
        ("def f(*_): pass\nMETHOD = Method(sizes=lambda _: (1, 1), issue=f, learn=f)", "does not compile"),
    ],
)
def test_a_broken_plug_in_is_named(feed, tmp_path, source, complaint):
    env = install_source(tmp_path, f"from eci_stream.plugin import Method\n{source}")
    result = eci("replay", feed, "--method", NAME, env=env, check=False)
    assert result.returncode == 1 and complaint in result.stderr and NAME in result.stderr
    assert "Traceback" not in result.stderr


def test_a_name_cannot_be_taken_twice(feed, tmp_path):
    install_source(tmp_path, "raise SystemExit(9)", name="ogd", package="usurper")
    install_source(tmp_path, "", package="first")
    env = install_source(tmp_path, "", package="second")
    assert "Two plug-ins" in eci("replay", feed, "--method", NAME, env=env, check=False).stderr
    assert eci("replay", feed, "--method", "ogd", env=env).stdout == eci("replay", feed, "--method", "ogd").stdout
