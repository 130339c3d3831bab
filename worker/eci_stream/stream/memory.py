"""Memory settings for a process that makes and frees hundreds of thousands of objects per batch."""

import ctypes
import gc
import itertools
import platform
import threading
from typing import Final

_M_TRIM_THRESHOLD: Final = -1
_M_MMAP_THRESHOLD: Final = -3
_YOUNG_SECONDS: Final = 5
_YOUNG_PER_FULL: Final = 120


def tune_memory(stop: threading.Event) -> None:
    _keep_freed_buffers()
    gc.disable()
    threading.Thread(target=_collect_by_the_clock, args=(stop,), name="collector", daemon=True).start()


def _collect_by_the_clock(stop: threading.Event) -> None:
    """A batch makes no cycles, so collecting by the count of allocations would only scan it again and again."""
    for round_ in itertools.count(1):
        if stop.wait(_YOUNG_SECONDS):
            return
        gc.collect(0 if round_ % _YOUNG_PER_FULL else 2)


def _keep_freed_buffers() -> None:
    """By default glibc gives each megabyte buffer back to the system, and every reuse then faults page by page."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
