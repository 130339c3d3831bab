"""Each series' health.

The join gathers the evidence, which is part of a series' snapshot, and changes no interval. The worker's `HealthBoard`
turns it into states.
"""
