import signal
import subprocess
import sys

import psutil
import pytest

from eci_stream.errors import EciError
from eci_stream.local.process import Child
from tests.support.processes import descendants, survivors
from tests.support.waiting import wait_until

STUBBORN_FAMILY = ["sh", "-c", "trap '' TERM; sleep 300 & echo ready; wait"]


def test_a_child_that_ignores_the_request_is_killed_with_its_children(tmp_path):
    child = Child("It", STUBBORN_FAMILY, tmp_path / "log")
    child.wait_until(lambda: "ready" in child.log, 60)
    family = descendants(child.pid)
    assert family
    assert child.stop(seconds=0.2) == -signal.SIGKILL
    wait_until(lambda: not survivors(family))


def test_even_a_paused_child_stops_when_its_parent_is_killed(tmp_path):
    script = """
import pathlib, sys
from eci_stream.local.process import Child
child = Child("It", ["sleep", "300"], pathlib.Path("log"))
print(child.pid, flush=True)
sys.stdin.read()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as parent:
        psutil.Process(int(parent.stdout.readline())).suspend()
        family = descendants(parent.pid)
        parent.kill()
    wait_until(lambda: not survivors(family))


def test_a_failure_quotes_this_runs_log_only(tmp_path):
    (tmp_path / "log").write_text("an earlier run\n")
    with pytest.raises(EciError, match=r"It failed with exit code 3\. Its log \(log\) ends:\n  disk full$"):
        Child("It", ["sh", "-c", "echo disk full; exit 3"], tmp_path / "log").finish()


def test_waiting_ends_when_the_child_does_or_at_the_deadline(tmp_path):
    quitter, sleeper = Child("It", ["true"], tmp_path / "log"), Child("It", ["sleep", "300"], tmp_path / "log")
    with pytest.raises(EciError, match="stopped with exit code 0"):
        quitter.wait_until(lambda: False, 300)
    with pytest.raises(EciError, match=r"not ready after 0\.1 seconds"):
        sleeper.wait_until(lambda: False, 0.1)
    assert (quitter.stop(), sleeper.stop()) == (0, -signal.SIGTERM)


def test_a_missing_program_is_named_and_leaves_nothing_running(tmp_path):
    before = set(psutil.Process().children())
    with pytest.raises(EciError, match=r"Cannot start It: .*no-such-program"):
        Child("It", [tmp_path / "no-such-program"], tmp_path / "log")
    assert set(psutil.Process().children()) <= before
