"""Child processes that never outlive this one."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from eci_stream.errors import EciError

_STOP_SECONDS = 30.0
_POLL_SECONDS = 0.05
_LOG_LINES_IN_ERRORS = 12

# The guardian leads the child's process group and reads a pipe that only we hold. However we die, even by SIGKILL,
# the pipe closes and it stops the group. Signalling its own group cannot hit a process id that was reused.
_GUARDIAN = """
trap '' HUP INT TERM
echo
read -r child
read -r never
kill -s "$1" 0
kill -s CONT 0
for _ in 1 2 3 4 5 6 7 8 9 10; do kill -0 "$child" && sleep 1; done
kill -s KILL 0
"""


class Child:
    """A running command, with its output appended to a log file.

    It has a process group of its own, so Ctrl-C reaches only us and we choose the order in which children stop.
    """

    def __init__(
        self,
        name: str,
        command: Sequence[str | Path],
        log_path: Path,
        stop_signal: signal.Signals = signal.SIGTERM,
        **popen_options: Any,
    ) -> None:
        self.name = name
        self._log_path = log_path
        self._stop_signal = stop_signal
        self._guardian = subprocess.Popen(
            ["/bin/sh", "-c", _GUARDIAN, "eci-guardian", stop_signal.name.removeprefix("SIG")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            process_group=0,
        )
        assert self._guardian.stdin and self._guardian.stdout
        try:
            self._guardian.stdout.readline()  # Its traps are set.
            with log_path.open("ab") as log:
                self._log_start = log.tell()
                self._process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    process_group=self._guardian.pid,
                    **popen_options,
                )
            self._guardian.stdin.write(b"%d\n" % self._process.pid)
        except BaseException as error:
            self._kill_group()
            if isinstance(error, OSError):
                raise EciError(f"Cannot start {name}: {error}.") from error
            raise

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def exit_code(self) -> int | None:
        """None while it runs."""
        return self._process.poll()

    @property
    def log(self) -> str:
        """What this run has written so far."""
        with self._log_path.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")

    def check(self) -> None:
        """Raises, with the end of the log, if it is no longer running."""
        if self.exit_code is not None:
            raise self.failure(f"stopped with exit code {self.exit_code}")

    def wait_until(self, ready: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while True:
            had_ended = self.exit_code is not None  # read first, since its end may be what is waited for
            if ready():
                return
            if had_ended:
                self.check()
            if time.monotonic() > deadline:
                raise self.failure(f"was not ready after {seconds:g} seconds")
            time.sleep(_POLL_SECONDS)

    def finish(self) -> None:
        """Waits for a command that ends by itself, and raises if it failed."""
        try:
            if self._process.wait():
                raise self.failure(f"failed with exit code {self.exit_code}")
        finally:
            self.kill()

    def stop(self, seconds: float = _STOP_SECONDS) -> int:
        """Asks it to stop, kills it if it takes longer than `seconds`, and returns its exit code."""
        try:
            self._process.send_signal(self._stop_signal)
            self._process.send_signal(signal.SIGCONT)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(seconds)
        finally:
            exit_code = self.kill()
        return exit_code

    def kill(self) -> int:
        self._kill_group()
        return self._process.wait()

    def _kill_group(self) -> None:
        # Until the guardian is reaped, its id cannot name anyone else's group.
        if self._guardian.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guardian.pid, signal.SIGKILL)
            self._guardian.communicate()

    def failure(self, what: str) -> EciError:
        """An error that says `what` it did and quotes the end of its log."""
        lines = [line for line in self.log.splitlines() if line.strip() and not line.startswith(("\tat ", "\t..."))]
        ending = "".join(f"\n  {line[:400]}" for line in lines[-_LOG_LINES_IN_ERRORS:])
        said = f" Its log ({self._log_path.name}) ends:{ending}" if lines else ""
        return EciError(f"{self.name} {what}.{said}")


class Server:
    """Something that can be started again, on the same port and data, after it was stopped or killed."""

    _child: Child | None = None

    @property
    def process(self) -> Child:
        """The latest run."""
        if self._child is None:
            raise RuntimeError("The server has not been started.")
        return self._child

    @property
    def is_running(self) -> bool:
        return self._child is not None and self._child.exit_code is None

    def stop(self) -> None:
        if self._child:
            self._child.stop()

    def kill(self) -> None:
        if self._child:
            self._child.kill()
