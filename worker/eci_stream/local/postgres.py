"""PostgreSQL, for a normal user or for root.

Postgres refuses to run as root, so for root it runs as `nobody`, who may not be allowed into the folders above the
data or the binaries. Their permissions are never changed: the data is handed over as an open directory, and the
packaged binaries are copied to a place of their own.
"""

import contextlib
import os
import pwd
import secrets
import shutil
import signal
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from eci_stream.errors import EciError
from eci_stream.local.ports import HOST, free_port, require_free
from eci_stream.local.postgres_binaries import find_binaries
from eci_stream.local.process import Child, Server

_START_SECONDS = 180
_FAST_SHUTDOWN = signal.SIGINT
_SETTINGS = {"listen_addresses": HOST, "unix_socket_directories": "", "timezone": "UTC", "max_wal_size": "2GB"}


class Postgres(Server):
    """A server with its data under `directory`. `settings` is read at every start."""

    def __init__(
        self, directory: Path, *, port: int | None = None, settings: Mapping[str, object] | None = None
    ) -> None:
        self.directory = directory.absolute()
        self.data_directory = self.directory / "data"
        self.port = port or free_port()
        self.settings = {**_SETTINGS, **(settings or {})}
        self._account = _server_account()
        self._binaries = find_binaries(self.data_directory, self._account)

    @property
    def url(self) -> str:
        password = (self.directory / "password").read_text()
        return f"postgresql://postgres:{password}@{HOST}:{self.port}/postgres"

    def initialise(self) -> None:
        """Creates the data directory if there is none."""
        if self.data_directory.exists():
            return
        self.directory.mkdir(parents=True, exist_ok=True)
        if self._account:
            self.directory.chmod(0o711)
        # Renamed when complete, so an interrupted first start leaves nothing that looks like a database.
        unfinished, password = self.directory / "unfinished", self.directory / "password"
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(mode=0o700)
        # Without a password, any user of this machine could run commands as the server's account.
        password.unlink(missing_ok=True)
        password.touch(mode=0o600)
        password.write_text(secrets.token_hex(16))
        if self._account:
            for path in (unfinished, password):
                os.chown(path, self._account["user"], self._account["group"])
        with self._handed_over() as (home, options):
            command = [
                f"{self._binaries}/initdb",
                f"--pgdata={home}/{unfinished.name}",
                f"--pwfile={home}/{password.name}",
                *("--username=postgres", "--auth=scram-sha-256", "--encoding=UTF8", "--no-locale", "--no-sync"),
            ]
            Child("Postgres's initdb", command, self.directory / "postgres.log", **options).finish()
        unfinished.rename(self.data_directory)

    def start(self) -> None:
        require_free(self.port, "Postgres")
        self.initialise()
        with self._handed_over() as (home, options):
            command = [f"{self._binaries}/postgres", "-D", f"{home}/data", "-p", str(self.port)]
            command += [f"--{name}={value}" for name, value in self.settings.items()]
            self._child = Child("Postgres", command, self.directory / "postgres.log", _FAST_SHUTDOWN, **options)
        try:
            self.process.wait_until(self._is_ready, _START_SECONDS)
        except BaseException:
            self.stop()
            raise

    def kill(self) -> None:
        """A crash: no checkpoint, and recovery at the next start. SIGKILL would leave the backends behind."""
        if self.is_running:
            os.kill(self.process.pid, signal.SIGQUIT)
        self.stop()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _is_ready(self) -> bool:
        """Reads the status line that pg_ctl waits for."""
        try:
            lines = (self.data_directory / "postmaster.pid").read_text(errors="replace").splitlines()
        except FileNotFoundError:
            return False
        return len(lines) >= 8 and lines[0] == str(self.process.pid) and lines[7].strip() == "ready"

    @contextlib.contextmanager
    def _handed_over(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The path by which the server reaches `directory`, and the options of its process."""
        # The user's PG* variables and locale are meant for other servers.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
        options = {"cwd": "/", "env": {**environment, "LC_ALL": "C"}, **self._account}
        if not self._account:
            yield str(self.directory), options
            return
        descriptor = os.open(self.directory, os.O_RDONLY | os.O_DIRECTORY)
        try:
            yield f"/proc/self/fd/{descriptor}", {**options, "pass_fds": [descriptor]}
        finally:
            os.close(descriptor)


def _server_account() -> dict[str, Any]:
    """The process options that give up root, or none for a normal user."""
    if os.geteuid() != 0:
        return {}
    if not Path("/proc/self/fd").is_dir():
        raise EciError("Postgres cannot run as root on this system. Run this command as a normal user.")
    try:
        nobody = pwd.getpwnam("nobody")
    except KeyError:
        raise EciError("Postgres cannot run as root, and there is no user `nobody`. Run as a normal user.") from None
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
