"""One run of the benchmarks: its servers, its sizes, and what several benchmarks share."""

import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from benchmarks import topics
from benchmarks.load import PARTITIONS
from eci_stream.local.process import Child
from eci_stream.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
PEERS_PYTHON = ROOT / ".venv-bench" / "bin" / "python"

T = TypeVar("T")

_STALL_SECONDS = 120


@dataclass
class Session:
    brokers: str
    database_url: str
    directory: Path
    runs: int = 3
    quick: bool = False
    peers_python: Path = PEERS_PYTHON
    measured: dict[str, Any] = field(default_factory=dict)

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    @property
    def turns(self) -> int:
        return 2 * self.runs + 1

    @contextmanager
    def app(self, **fields: Any) -> Iterator[Settings]:
        """Settings under a new app name, whose topics are deleted afterwards."""
        settings = Settings(app=f"bench-{uuid.uuid4().hex[:12]}", brokers=self.brokers, partitions=PARTITIONS, **fields)
        try:
            yield settings
        finally:
            topics.delete(settings)

    @contextmanager
    def process(self, name: str, command: Sequence[str | Path], **popen_options: Any) -> Iterator[Child]:
        options = {"cwd": self.directory, "env": plain_environment(), **popen_options}
        child = Child(name, command, self.directory / f"{uuid.uuid4().hex[:12]}.log", **options)
        try:
            yield child
        finally:
            child.kill()

    def require_peers_python(self) -> Path:
        if not self.peers_python.exists():
            raise RuntimeError(f"{self.peers_python} does not exist. Run `make bench`, or give --peers-python.")
        return self.peers_python


def plain_environment() -> dict[str, str]:
    """Without the user's ECI_* settings, and able to import the peers."""
    return {name: value for name, value in os.environ.items() if not name.startswith("ECI_")} | {
        "PYTHONPATH": os.pathsep.join(filter(None, (os.environ.get("PYTHONPATH"), str(ROOT))))
    }


def follow(children: Sequence[Child], remaining: Callable[[], int]) -> None:
    """Waits until nothing remains. Raises if a process dies or makes no progress."""
    last, moved_at = None, time.monotonic()
    while (left := remaining()) > 0:
        for child in children:
            child.check()
        if left != last:
            last, moved_at = left, time.monotonic()
        elif time.monotonic() - moved_at > _STALL_SECONDS:
            raise children[0].failure(f"made no progress for {_STALL_SECONDS} seconds, with {left:,} records to go")
        time.sleep(0.01)
