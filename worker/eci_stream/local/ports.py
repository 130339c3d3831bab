"""Ports on the loopback interface."""

import random
import socket

from eci_stream.errors import EciError

HOST = "127.0.0.1"

# Below the range that the kernel gives to outgoing connections, so none takes a port while its server restarts.
_CANDIDATES = range(20_000, 32_768)
_handed_out: set[int] = set()


def free_port(preferred: int | None = None) -> int:
    """`preferred` if nothing listens on it, or else a free port that this process has not handed out before."""
    if preferred and _bind_error(preferred) is None:
        _handed_out.add(preferred)
        return preferred
    for port in random.SystemRandom().sample(_CANDIDATES, 200):
        if port not in _handed_out and _bind_error(port) is None:
            _handed_out.add(port)
            return port
    raise EciError(f"Found no free port on {HOST}.")


def require_free(port: int, user: str) -> None:
    if error := _bind_error(port):
        raise EciError(f"{user} cannot listen on {HOST}:{port}: {error.strerror}. Free that port or choose another.")


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _bind_error(port: int) -> OSError | None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            return error
    return None
