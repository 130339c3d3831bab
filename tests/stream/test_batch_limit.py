import pytest

from eci_stream.kafka.transactions import TIMEOUT_SECONDS
from eci_stream.stream.batch_limit import BatchLimit


def commit(limit, events_per_second, throttled=False, latency=0.0):
    """Returns whether a full batch commits in time."""
    seconds = latency + limit.events / events_per_second
    failed = seconds > TIMEOUT_SECONDS
    limit.adapt(limit.events, min(seconds, TIMEOUT_SECONDS), failed=failed, throttled=throttled)
    return not failed


@pytest.mark.parametrize("throttled", [False, True])
@pytest.mark.parametrize("events_per_second", [0.1, 5, 130, 2000])
def test_it_shrinks_until_batches_commit_and_grows_back_afterwards(events_per_second, throttled):
    limit = BatchLimit(20_000)
    assert all([commit(limit, events_per_second, throttled) for _ in range(30)][4:])
    for _ in range(15):
        commit(limit, 100_000)
    assert limit.events == 20_000


def test_a_delay_that_no_size_mends_does_not_shrink_batches_to_nothing():
    limit = BatchLimit(20_000)
    assert all(commit(limit, 100_000, latency=20) for _ in range(30))
    assert limit.events == 64


def test_a_quick_failure_says_nothing_about_size():
    limit = BatchLimit(20_000)
    limit.adapt(20_000, 0.1, failed=True, throttled=False)
    assert limit.events == 20_000
