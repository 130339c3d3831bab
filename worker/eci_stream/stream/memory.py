"""Memory settings for a process that makes and frees hundreds of thousands of objects per batch."""

import ctypes
import gc
import itertools
import platform
import threading
import time
from typing import Final

_GLIBC: Final = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_M_TRIM_THRESHOLD: Final = -1
_M_MMAP_THRESHOLD: Final = -3
_YOUNG_SECONDS: Final = 5
_YOUNG_PER_FULL: Final = 120
_WORK_PER_TRIM_SECONDS: Final = 0.2


def tune_memory(stop: threading.Event) -> None:
    if _GLIBC:
        # By default it gives each megabyte buffer back to the system, and every reuse then faults page by page.
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 32 << 20)
    gc.disable()
    threading.Thread(target=_collect_by_the_clock, args=(stop,), name="collector", daemon=True).start()


def _collect_by_the_clock(stop: threading.Event) -> None:
    """A batch makes no cycles, so collecting by the count of allocations would only scan it again and again."""
    trimmed_at = time.process_time()
    for round_ in itertools.count(1):
        if stop.wait(_YOUNG_SECONDS):
            return
        gc.collect(0 if round_ % _YOUNG_PER_FULL else 2)
        # New series land between freed batch buffers, and glibc would keep those holes for ever.
        if _GLIBC and time.process_time() - trimmed_at > _WORK_PER_TRIM_SECONDS:
            _GLIBC.malloc_trim(0)
            trimmed_at = time.process_time()
