"""Waiting for something that happens in another process."""

import inspect
import time


def wait_until(condition, seconds=60):
    """Polls `condition` until it gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    pause = 0.02
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Still false after {seconds} s: {_describe(condition)}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.5)
    return result


def _describe(condition):
    try:
        return inspect.getsource(condition).strip()
    except (OSError, TypeError):
        return repr(condition)
