"""Turns a request to stop into an exception, so that every `with` block cleans up."""

import contextlib
import signal
from collections.abc import Iterator

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, SIGTERM, or the terminal closing."""


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Raises Interrupted at the first stop signal. Later ones are dropped, lest they cut the clean-up short."""
    stopping = False

    def interrupt(*_: object) -> None:
        nonlocal stopping
        if not stopping:
            stopping = True
            raise Interrupted

    # Under nohup, closing the terminal is meant to change nothing.
    numbers = [n for n in _STOP_SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
