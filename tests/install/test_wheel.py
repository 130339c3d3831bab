"""Installs as a user would: into a new environment, away from the checkout, at the pinned versions."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import psycopg
import pytest

from eci_stream.calibration.registry import BUILT_IN
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.environment import environment_for
from eci_stream.local.process import Child
from tests.support.topics import read_topic, send

pytestmark = pytest.mark.external

ROOT = Path(__file__).resolve().parents[2]
EVERY_METHOD = """
import hashlib, sys, numpy as np
from eci_stream import Calibration, replay
from eci_stream.calibration.registry import BUILT_IN
hours, chance = np.arange(1500), np.random.default_rng(1)
forecast = 100 + 20 * np.sin(hours / 4)
actual = forecast + chance.standard_t(3, len(hours))
times = 1_700_000_000_000 + 3_600_000 * hours
for method in BUILT_IN:
    result = replay(forecast=forecast, actual=actual, time=times, calibration=Calibration(method))
    assert np.isfinite(result.upper).any()
    print(hashlib.sha256(result.lower.tobytes() + result.upper.tobytes()).hexdigest())
print("numba" in sys.modules)
"""
EVERY_ROUTINE = """
import sys
from eci_stream.machine import routines
from eci_stream.shipping import builds
builds()
routines.load_routines("eci_stream")
print(len(routines._routines), "numba" in sys.modules)
"""


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def pip(*arguments):
    return run(sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The work tree as it would be committed."""
    copy = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
    for arguments in (["init"], ["add", "."], ["commit", "--message", "Everything"]):
        run(*git, *arguments)
    return copy


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    """As `pip install git+...` builds it. One serves every test, since compiling takes minutes."""
    directory = tmp_path_factory.mktemp("wheel")
    pip("wheel", "--no-deps", "--wheel-dir", directory, f"git+file://localhost{repository}")
    (built,) = directory.iterdir()
    return built


def install(requirement, directory):
    """pip takes the packages from the wheel's metadata, and only their versions from the pins."""
    lines = (ROOT / "requirements" / "demo.txt").read_text().splitlines()
    (directory / "pins").write_text("\n".join(line.rstrip(" \\") for line in lines if "==" in line))
    run(sys.executable, "-m", "venv", "--without-pip", directory / "venv")
    python = directory / "venv" / "bin" / "python"
    pip("--python", python, "install", "--no-compile", "--constraint", directory / "pins", requirement)
    return python.with_name("eci")


def test_the_wheel_holds_every_file_of_the_package_and_the_licence(wheel, repository):
    names = set(zipfile.ZipFile(wheel).namelist())
    source = repository / "worker"
    assert {str(path.relative_to(source)) for path in source.rglob("*") if path.is_file()} <= names
    assert {"eci_stream/py.typed", "eci_stream/local/kafka-jars.txt"} <= names
    assert {f"eci_stream/schemas/{path.name}" for path in (repository / "schemas").iterdir()} <= names
    assert any(name.endswith("licenses/LICENSE") for name in names)


def test_a_wheel_needs_no_compiling_and_gives_the_bits_of_code_made_for_this_processor(wheel, tmp_path):
    zipfile.ZipFile(wheel).extractall(tmp_path)
    *shipped, has_compiled = run(sys.executable, "-c", EVERY_METHOD, env=os.environ | {"PYTHONPATH": tmp_path}).split()
    assert has_compiled == "False" and len(shipped) == len(BUILT_IN)
    assert shipped == run(sys.executable, "-c", EVERY_METHOD).split()[:-1]


def test_a_wheel_holds_every_routine(wheel, tmp_path):
    zipfile.ZipFile(wheel).extractall(tmp_path)
    env = os.environ | {"PYTHONPATH": tmp_path, "NUMBA_CACHE_DIR": tmp_path / "cache"}
    count, has_compiled = run(sys.executable, "-c", EVERY_ROUTINE, env=env).split()
    marks = sum(path.read_text().count("\n@routine\n") for path in (ROOT / "worker").rglob("*.py"))
    assert (int(count), has_compiled) == (marks, "False") and marks > 10


@pytest.mark.long
def test_the_local_extra_runs_the_demo_with_no_java_or_maven(wheel, tmp_path):
    eci = install(f"{wheel}[local]", tmp_path)
    bare = {name: value for name, value in os.environ.items() if name != "JAVA_HOME"}
    bare |= {"PATH": str(eci.parent), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    output = run(eci, "demo", cwd=tmp_path, env=bare)
    assert all(f"simulated/{name} " in output for name in ("load", "price", "rolling-wind", "wrong-unit"))


def test_without_the_extra_the_worker_runs_and_the_demo_says_what_to_install(wheel, settings, tmp_path):
    eci = install(wheel, tmp_path)
    for command in (["demo"], ["up", "--dir", "stack"]):
        refusal = subprocess.run([eci, *command], capture_output=True, text=True, cwd=tmp_path)
        assert (refusal.returncode, "eci-stream[local]" in refusal.stderr) == (1, True)
        assert "Traceback" not in refusal.stderr

    ensure_topics(settings)
    event = {"series": "load", "time": "2026-03-01T12:30:00Z"}
    send(settings, settings.topics.forecasts, [{**event, "value": 10.0}])
    send(settings, settings.topics.labels, [{**event, "value": 12.0}])
    worker = Child(
        "The worker", [eci, "worker"], tmp_path / "log", cwd=tmp_path, env=environment_for(settings, tmp_path)
    )
    try:
        worker.wait_until(lambda: audited_actuals(settings) == [(12.0,)], 180)
    finally:
        worker.stop()
    assert [interval["forecast"] for interval in read_topic(settings, settings.topics.intervals)] == [10.0]


def audited_actuals(settings):
    try:
        with psycopg.connect(settings.require_database_url()) as connection:
            return connection.execute("SELECT actual FROM eci.outcomes").fetchall()
    except psycopg.errors.UndefinedTable:
        return None
