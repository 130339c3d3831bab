"""What the worker is compared with. Each peer runs as a process of its own, and imports nothing of eci_stream."""

import gc

gc.set_threshold(500_000, 10, 100)  # as in the worker
