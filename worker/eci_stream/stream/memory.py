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
_ROUND_SECONDS: Final = 5
_ROUNDS_PER_YOUNG_WHEN_BUSY: Final = 6
_ROUNDS_PER_FULL: Final = 120
_RESTING_CPU_SECONDS: Final = 0.5


def tune_memory(stop: threading.Event) -> None:
    if _GLIBC:
        # By default it gives each megabyte buffer back to the system, and every reuse then faults page by page.
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, 16 << 20)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 64 << 20)
    gc.disable()
    threading.Thread(target=_collect_by_the_clock, args=(stop,), name="collector", daemon=True).start()


def _collect_by_the_clock(stop: threading.Event) -> None:
    """A batch makes no cycles, so collecting by the count of allocations would only scan it again and again."""
    trimmed_at = cpu = time.process_time()
    for round_ in itertools.count(1):
        if stop.wait(_ROUND_SECONDS):
            return
        full = round_ % _ROUNDS_PER_FULL == 0
        before, cpu = cpu, time.process_time()
        resting = cpu - before < _RESTING_CPU_SECONDS
        if resting or round_ % _ROUNDS_PER_YOUNG_WHEN_BUSY == 0:  # a busy worker has whole batches to scan
            gc.collect(2 if full else 0)
        # New series land between freed batch buffers, and glibc would keep those holes for ever.
        # A busy worker is about to use them again, so it trims only now and then.
        if _GLIBC and (full or (resting and cpu - trimmed_at > _RESTING_CPU_SECONDS)):
            _GLIBC.malloc_trim(0)
            trimmed_at = cpu
