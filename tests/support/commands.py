"""Runs `eci` as a user would: in a process of its own."""

import os
import subprocess
import tempfile
from pathlib import Path

from eci_stream.local.environment import ECI, environment_for
from eci_stream.local.process import Child


def _environment(settings, extra, directory):
    base = environment_for(settings, Path(directory)) if settings else os.environ
    return {**base, **{name: str(value) for name, value in (extra or {}).items()}}


def eci(*args, settings=None, check=True, env=None, timeout=300, **run_options):
    """Runs a command to its end. `env` adds variables; other options, such as `input`, go to subprocess.run."""
    options = {"capture_output": True, "text": True, "timeout": timeout, **run_options}
    with tempfile.TemporaryDirectory(prefix="eci-test-") as directory:
        result = subprocess.run([*ECI, *map(str, args)], env=_environment(settings, env, directory), **options)
    assert not check or result.returncode == 0, f"eci {args} exited with {result.returncode}:\n{result.stderr}"
    return result


class Background(Child):
    """A command that runs from now until the end of the `with` block. Its log is printed for a failed test."""

    def __init__(self, *args, settings=None, env=None):
        self._directory = tempfile.TemporaryDirectory(prefix="eci-test-")
        self._final_log = None
        directory = Path(self._directory.name)
        options = {"env": _environment(settings, env, directory), "cwd": directory}
        super().__init__(f"eci {args[0]}", [*ECI, *map(str, args)], directory / "log", **options)

    @property
    def log(self):
        return super().log if self._final_log is None else self._final_log

    def wait(self, seconds=60):
        """The exit code of a command that is expected to end by itself."""
        return self._process.wait(seconds)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self._final_log = self.log
        self._directory.cleanup()
        print(f"--- {self.name}, pid {self.pid}, exit code {self.exit_code}\n{self.log[-20_000:]}")


class Worker(Background):
    """`eci worker`, in an empty working directory."""

    def __init__(self, settings, *args, env=None):
        super().__init__("worker", *args, settings=settings, env=env)
