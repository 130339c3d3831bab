"""The border with machine code: what reaches it, and how it is cached."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import eci_stream
from eci_stream import Calibration
from eci_stream.calibration.kernel import Kernel
from eci_stream.calibration.registry import BUILT_IN
from tests.calibration.driving import fresh_rows, steps_for

PROBE = """
import sys
from eci_stream import Calibration, replay
for method in sys.argv[1:]:
    result = replay(forecast=[0] * 4, actual=[9] * 4, calibration=Calibration(method))
print("numba" in sys.modules, result.upper[-1, 0])
"""


def probe(*methods, env=None):
    """Whether a new process had to compile, and a bound that it computed."""
    output = subprocess.run([sys.executable, "-c", PROBE, *methods], env=env, capture_output=True, text=True)
    assert output.returncode == 0, output.stderr
    compiled, bound = output.stdout.split()
    return compiled == "True", float(bound)


@pytest.mark.parametrize(("column", "row"), [(1, 1), (1, -1), (2, 1), (2, np.nan)])
def test_a_step_outside_the_rows_is_refused_before_anything_changes(column, row):
    kernel = Kernel(Calibration("ogd"))
    states, tickets = fresh_rows(kernel)
    steps = steps_for(0.0, [1.0, 2.0])
    steps[-1, column] = row
    with pytest.raises(IndexError):
        kernel.run(states, tickets, steps)
    assert not states.any()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: rows[:, 1:].copy(),
        lambda rows: rows.astype(np.float32),
        lambda rows: rows[::2],
        lambda rows: np.frombuffer(rows.tobytes()).reshape(rows.shape),
    ],
    ids=["narrow", "float32", "strided", "read-only"],
)
def test_rows_that_machine_code_cannot_use_are_refused(spoil):
    kernel = Kernel(Calibration("ogd"))
    states, tickets = fresh_rows(kernel, states=4)
    with pytest.raises(ValueError, match="contiguous and writable"):
        kernel.run(spoil(states), tickets, steps_for(0.0, [1.0]))


def test_a_warm_start_does_not_import_numba():
    probe(*BUILT_IN)
    assert not probe(*BUILT_IN)[0]


@pytest.mark.long
def test_the_cache_of_a_read_only_install_is_used_and_never_stale(tmp_path):
    package = tmp_path / "site" / "eci_stream"
    shutil.copytree(Path(eci_stream.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file where the folder should be stops everyone.
    (package / "machine" / "__pycache__").touch()
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(tmp_path / "cache")}

    assert probe("decay-ogd", env=env)[0]
    (cached,) = (tmp_path / "cache").rglob("*.bin")
    compiled, bound = probe("decay-ogd", env=env)
    assert not compiled

    cached.write_bytes(cached.read_bytes()[:-100])
    assert probe("decay-ogd", env=env) == (True, bound)

    callee = package / "calibration" / "paper" / "ogd.py"
    callee.write_text(callee.read_text().replace("-0.6", "-0.7"))
    compiled, changed = probe("decay-ogd", env=env)
    assert compiled and changed != bound

    nowhere = env | {"XDG_CACHE_HOME": str(callee)}
    assert probe("decay-ogd", env=nowhere) == (True, changed)
