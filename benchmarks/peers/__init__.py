"""What the worker is compared with. Each peer runs as a process of its own, and imports nothing of eci_stream."""
