"""Ranges of the lead, `time - issued_at`. Stored horizons and a view are named by them, so they never change."""

from bisect import bisect_left
from itertools import pairwise
from typing import Final

_UNITS: Final = {"m": 60_000, "h": 3_600_000, "d": 86_400_000}
# About two to an octave.
_EDGES: Final = (
    "0m 1m 2m 3m 5m 10m 15m 20m 30m 45m 1h 90m 2h 3h 4h 6h 8h 12h 18h 24h 36h "
    "2d 3d 4d 6d 8d 11d 16d 23d 32d 46d 64d 93d 128d 185d 256d 370d"
)

LEAD_EDGES_MS: Final = tuple(int(edge[:-1]) * _UNITS[edge[-1]] for edge in _EDGES.split())
"""A range holds its upper edge, and not its lower."""
LEAD_NAMES: Final = (
    "up to 0m",
    *(f"{lower}-{upper}" for lower, upper in pairwise(_EDGES.split())),
    f"over {_EDGES.split()[-1]}",
)


def lead_name(lead_ms: float) -> str:
    """
    >>> lead_name(24 * 3_600_000)
    '18h-24h'
    """
    return LEAD_NAMES[bisect_left(LEAD_EDGES_MS, lead_ms)]
