"""Backtest statistics of a sequence of misses, in time order."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc, betaincinv, chdtrc, chdtri, xlogy

Light = Literal["green", "yellow", "red"]
LIGHTS: tuple[Light, ...] = ("green", "yellow", "red")
Misses = NDArray[np.bool_]
_Floats = NDArray[np.float64]

# No method promises its level at each lead, so a range must also miss this many times as often as it may.
_EXCESS_FOR_YELLOW, _EXCESS_FOR_RED = 1.25, 1.5


def longest_run(misses: Misses) -> int:
    hits = np.flatnonzero(np.concatenate(([True], ~misses, [True])))
    return int((hits[1:] - hits[:-1]).max()) - 1


def kupiec(n: int, misses: int, level: float) -> float:
    """The likelihood ratio for "the miss rate is 1 - level" (Kupiec 1995)."""
    return _ratio(_log_likelihood(n - misses, misses), xlogy(n - misses, level) + xlogy(misses, 1 - level))


def christoffersen(misses: Misses) -> float:
    """The likelihood ratio for "a miss is no likelier after a miss" (Christoffersen 1998)."""
    hit_hit, hit_miss, miss_hit, miss_miss = np.bincount(2 * misses[:-1] + misses[1:], minlength=4).tolist()
    dependent = _log_likelihood(hit_hit, hit_miss) + _log_likelihood(miss_hit, miss_miss)
    return _ratio(dependent, _log_likelihood(hit_hit + miss_hit, hit_miss + miss_miss))


def p_value(ratio: float, degrees: int = 1) -> float:
    return float(chdtrc(degrees, ratio))


def overlap(issued_at: NDArray[np.int64], observed_at: NDArray[np.int64]) -> int:
    """How many intervals are typically waiting for their labels when one is issued, itself included."""
    issued, settled = np.sort(issued_at), np.sort(np.maximum(observed_at, issued_at))
    waiting = np.searchsorted(issued, issued, "right") - np.searchsorted(settled, issued, "right")
    return max(int(np.sort(waiting)[len(waiting) // 2]), 1)


def issues_per_time(times: NDArray[np.int64]) -> int:
    """How many intervals the typical one shares its label with, itself included. The times are in order."""
    sharing = np.searchsorted(times, times, "right") - np.searchsorted(times, times, "left")
    return int(np.sort(sharing)[len(sharing) // 2])


def effective_size(misses: Misses, overlapping: int) -> float:
    """How many independent intervals would carry as much evidence as these.

    Intervals that wait together miss together, so the count is divided by a design effect: the variance of the misses
    per block of `overlapping`, over the binomial variance, taken at its upper 95% limit. It never exceeds
    `overlapping`, so a long failure cannot pass itself off as a single piece of bad luck.
    """
    n, blocks = len(misses), len(misses) // overlapping
    if overlapping == 1 or blocks < 2:
        return n / overlapping
    counts = misses[: blocks * overlapping].reshape(blocks, overlapping).sum(axis=1)
    rate = counts.mean() / overlapping
    if rate in (0, 1):
        return n / overlapping
    variance_limit = np.square(counts - counts.mean()).sum() / chdtri(blocks - 1, 0.95)
    return n / min(max(float(variance_limit / (overlapping * rate * (1 - rate))), 1), overlapping)


def coverage_interval(coverage: float, size: float) -> tuple[float, float]:
    """The 95% Clopper-Pearson interval at an effective size (Korn and Graubard 1998)."""
    hits, misses = coverage * size, (1 - coverage) * size
    low = float(betaincinv(hits, misses + 1, 0.025)) if hits else 0.0
    high = float(betaincinv(hits + 1, misses, 0.975)) if misses else 1.0
    return low, high


def basel_zone(n: float, misses: float, level: float, parts: int = 1) -> Light:
    """Yellow from where this many misses or fewer have a chance of 95%, and red from 99.99%.

    Where the worst of several `parts` counts, they share the chance of a false alarm (Bonferroni).
    """
    return "green" if misses <= n * (1 - level) else LIGHTS[_severity_of_excess(n, misses, level, parts)]


def basel_severities(n: _Floats, misses: _Floats, levels: _Floats) -> NDArray[np.int64]:
    """The place in LIGHTS of each `basel_zone`."""
    severities, over = np.zeros(len(n), np.int64), misses > n * (1 - levels)
    severities[over] = _severity_of_excess(n[over], misses[over], levels[over], 1)
    return severities


def traffic_light(n: int, misses: int, level: float, size: float, parts: int = 1) -> Light:
    """The Basel zone at the effective size, which is never worse than at the full one."""
    zones = [basel_zone(n, misses, level, parts), basel_zone(size, size * (misses / n), level, parts)]
    if parts > 1:
        excess = misses / n / (1 - level)
        zones.append("red" if excess > _EXCESS_FOR_RED else "yellow" if excess > _EXCESS_FOR_YELLOW else "green")
    return min(zones, key=LIGHTS.index)


def _severity_of_excess(n: Any, misses: Any, level: Any, parts: int) -> Any:
    """Of numbers or arrays."""
    at_most = np.where(misses < n, betainc(n - misses, misses + 1, level), 1.0)
    # In a small sample the count itself holds much of that chance: one miss out of one would be red.
    at_least = betainc(misses, n - misses + 1, 1 - level)
    is_yellow = (at_most >= 1 - 0.05 / parts) & (at_least <= 0.2 / parts)
    is_red = (at_most >= 1 - 0.0001 / parts) & (at_least <= 0.001 / parts)
    return is_yellow.astype(np.int64) + is_red


def _log_likelihood(hits: int, misses: int) -> float:
    """At the best-fitting rate."""
    n = max(hits + misses, 1)
    return float(xlogy(hits, hits / n) + xlogy(misses, misses / n))


def _ratio(fitted: float, claimed: float) -> float:
    return max(2 * float(fitted - claimed), 0.0)
