"""One Kafka node and one Postgres server that share a directory."""

import contextlib
import fcntl
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from eci_stream.errors import EciError, InputError
from eci_stream.local import jars
from eci_stream.local.extra import require_extra
from eci_stream.local.kafka import Kafka
from eci_stream.local.ports import free_port
from eci_stream.local.postgres import Postgres

_LAYOUT_VERSION = 1
_MANIFEST = "stack.json"
_ENV_FILE = "env"


@dataclass(frozen=True)
class Stack:
    directory: Path
    kafka: Kafka
    postgres: Postgres

    @property
    def brokers(self) -> str:
        return self.kafka.brokers

    @property
    def database_url(self) -> str:
        return self.postgres.url

    def check(self) -> None:
        """Raises if a server has stopped."""
        for server in (*self.kafka.nodes, self.postgres):
            server.process.check()

    def write_env_file(self) -> Path:
        """Scripts wait for this file, so it appears whole, and exists only while the stack runs."""
        draft = self.directory / f"{_ENV_FILE}.new"
        draft.touch(mode=0o600)
        draft.write_text(f"ECI_BROKERS={self.brokers}\nECI_DATABASE_URL={self.database_url}\n")
        return draft.replace(self.directory / _ENV_FILE)


@contextlib.contextmanager
def running_stack(
    directory: Path,
    *,
    kafka_port: int | None = None,
    postgres_port: int | None = None,
    report: Callable[[str], None] = lambda _: None,
) -> Iterator[Stack]:
    """Starts both servers on the data in `directory`, on the ports of the last run if those are free."""
    require_extra()
    directory = directory.absolute()
    with contextlib.ExitStack() as running:
        ports = running.enter_context(_claimed(directory, {"kafka": kafka_port, "postgres": postgres_port}))
        (directory / _ENV_FILE).unlink(missing_ok=True)
        jars.class_path(report=report)
        report("Starting Postgres")
        postgres = running.enter_context(Postgres(directory / "postgres", port=ports["postgres"]))
        report("Starting Kafka")
        kafka = running.enter_context(Kafka(directory / "kafka", port=ports["kafka"]))
        running.callback((directory / _ENV_FILE).unlink, missing_ok=True)
        yield Stack(directory, kafka, postgres)


@contextlib.contextmanager
def _claimed(directory: Path, wanted_ports: dict[str, int | None]) -> Iterator[dict[str, int]]:
    """Locks the directory, and settles and records the ports."""
    path = directory / _MANIFEST
    try:
        directory.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            _refuse_foreign_files(directory)
        manifest = path.open("a+")
    except OSError as error:
        raise InputError(f"Cannot keep the stack's data in {directory}: {error.strerror}.") from error
    with manifest:
        try:
            fcntl.flock(manifest, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise EciError(f"A stack is already running in {directory}. Stop it, or choose another folder.") from None
        last_ports = _recorded_ports(path)
        ports = {
            server: wanted
            or free_port(None if last_ports.get(server) in wanted_ports.values() else last_ports.get(server))
            for server, wanted in wanted_ports.items()
        }
        manifest.truncate(0)
        print(json.dumps({"v": _LAYOUT_VERSION, "ports": ports}), file=manifest, flush=True)
        yield ports


def _refuse_foreign_files(directory: Path) -> None:
    for name in (_ENV_FILE, "kafka", "postgres"):
        if (directory / name).exists():
            raise InputError(
                f"{directory} already holds `{name}`, which is not part of a stack. Choose another folder."
            )


def _recorded_ports(path: Path) -> dict[str, int]:
    try:
        text = path.read_text()
        if not text:
            return {}
        manifest = json.loads(text)
        if manifest["v"] > _LAYOUT_VERSION:
            raise EciError(f"{path.parent} was made by a newer eci-stream. Upgrade, or choose another folder.")
        return {server: int(port) for server, port in manifest["ports"].items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} does not describe a stack. Choose another folder.") from None
