"""Each statistic against a calculation that shares nothing with it."""

import itertools
import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from eci_stream import miss_statistics

sequences = st.lists(st.booleans(), min_size=1, max_size=200)
levels = st.sampled_from([0.5, 0.8, 0.9, 0.99])
seeded = settings(derandomize=True, deadline=None, max_examples=60)


def test_the_basel_table():
    lights = [miss_statistics.traffic_light(250, misses, 0.99, size=250) for misses in range(251)]
    assert lights == ["green"] * 5 + ["yellow"] * 5 + ["red"] * 241


@pytest.mark.parametrize(("n", "level"), [(500, 0.99), (100, 0.9), (1000, 0.8), (250, 0.975)])
def test_the_zones_follow_the_binomial_distribution(n, level):
    at_most = itertools.accumulate(math.comb(n, k) * (1 - level) ** k * level ** (n - k) for k in range(n + 1))
    expected = ["red" if chance >= 0.9999 else "yellow" if chance >= 0.95 else "green" for chance in at_most]
    assert [miss_statistics.basel_zone(n, misses, level) for misses in range(n + 1)] == expected
    at_once = miss_statistics.basel_severities(np.full(n + 1, n), np.arange(n + 1), np.full(n + 1, level))
    assert [miss_statistics.LIGHTS[severity] for severity in at_once] == expected


@pytest.mark.parametrize(
    ("n", "misses", "level", "light"), [(3, 0, 0.99, "green"), (1, 1, 0.9, "yellow"), (4, 4, 0.9, "red")]
)
def test_a_tiny_sample_is_judged_by_its_evidence(n, misses, level, light):
    assert miss_statistics.basel_zone(n, misses, level) == light


@seeded
@given(sequences)
def test_the_longest_run(misses):
    runs = [len(list(run)) for missed, run in itertools.groupby(misses) if missed]
    assert miss_statistics.longest_run(np.array(misses)) == max(runs, default=0)


@seeded
@given(sequences, levels)
def test_kupiec_is_the_g_test_of_the_miss_rate(misses, level):
    n, k = len(misses), sum(misses)
    expected = stats.power_divergence([n - k, k], [n * level, n * (1 - level)], lambda_="log-likelihood")
    ratio = miss_statistics.kupiec(n, k, level)
    assert ratio == pytest.approx(expected.statistic, abs=1e-9)
    assert miss_statistics.p_value(ratio) == pytest.approx(math.erfc(math.sqrt(ratio / 2)))
    assert miss_statistics.p_value(ratio, degrees=2) == pytest.approx(math.exp(-ratio / 2))


@seeded
@given(sequences)
def test_christoffersen_is_the_g_test_of_the_transitions(misses):
    pairs = list(itertools.pairwise(misses))
    table = np.array([[pairs.count((before, after)) for after in (False, True)] for before in (False, True)])
    expected = 0
    if table.sum(0).all() and table.sum(1).all():
        expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    assert miss_statistics.christoffersen(np.array(misses)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("hits", "n"), [(0, 10), (10, 10), (1, 1), (225, 250), (8999, 10_000)])
def test_the_interval_is_clopper_and_pearsons(hits, n):
    expected = stats.binomtest(hits, n).proportion_ci(0.95, method="exact")
    assert miss_statistics.coverage_interval(hits / n, n) == pytest.approx(tuple(expected))


def test_overlap_counts_the_intervals_that_wait_together():
    hours = np.arange(24 * 30)
    assert miss_statistics.overlap(hours - 1, hours) == 1
    assert miss_statistics.overlap(hours - 6, hours) == 6
    assert miss_statistics.overlap(hours, hours - 5) == 1  # issued after their labels
    # Issued at noon for all of tomorrow, while today's last twelve hours are still open.
    assert miss_statistics.overlap(hours // 24 * 24 - 12, hours + 1) == 36
    assert miss_statistics.overlap(np.where(hours == 100, -(10**12), hours - 1), hours) == 1  # one wild time


def clustered(chance, days, run, seed):
    """Misses that come `run` at a time, 24 to a day."""
    noise = random.Random(seed)
    return np.repeat([noise.random() < chance for _ in range(days * 24 // run)], run)


def test_the_effective_size_by_hand():
    misses = clustered(0.1, days=100, run=4, seed=1)
    counts = [sum(misses[start : start + 24]) for start in range(0, 2400, 24)]
    rate = sum(counts) / 2400
    limit = stats.tvar(counts) * 99 / stats.chi2.ppf(0.05, 99)
    assert miss_statistics.effective_size(misses, 24) == pytest.approx(2400 / (limit / stats.binom(24, rate).var()))
    assert miss_statistics.effective_size(misses, 1) == 2400


def test_clustered_misses_at_the_right_rate_are_not_red_and_the_interval_holds():
    samples = [clustered(0.1, days=60, run=24, seed=seed) for seed in range(400)]
    sizes = [miss_statistics.effective_size(misses, 24) for misses in samples]
    counts = [int(misses.sum()) for misses in samples]
    assert sum(miss_statistics.basel_zone(1440, k, 0.9) == "red" for k in counts) > 40
    assert "red" not in {
        miss_statistics.traffic_light(1440, k, 0.9, size) for k, size in zip(counts, sizes, strict=True)
    }
    intervals = [miss_statistics.coverage_interval(1 - k / 1440, size) for k, size in zip(counts, sizes, strict=True)]
    assert sum(low <= 0.9 <= high for low, high in intervals) >= 0.95 * 400


def test_one_long_failure_is_not_excused_as_one_cluster():
    misses = clustered(0.1, days=60, run=1, seed=1)
    misses[-24 * 14 :] = True
    assert (
        miss_statistics.traffic_light(1440, int(misses.sum()), 0.9, miss_statistics.effective_size(misses, 36)) == "red"
    )
