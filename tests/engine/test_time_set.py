from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream.engine.time_set import TimeSet

batches = st.lists(st.lists(st.integers(-30, 30).map(lambda n: n * 2), min_size=1, max_size=8), max_size=10)


@settings(derandomize=True, max_examples=300)
@given(batches, st.sampled_from([0, 2, 1000]))
def test_it_is_exact_within_its_limit_and_never_loses_a_time(batches, most_gaps):
    times, added = TimeSet(), {time for batch in batches for time in batch}
    for batch in batches:
        times = TimeSet(*times.dump())
        times.add(batch, most_gaps)
    held = {time for time in range(-70, 70) if time in times}
    assert held == added if most_gaps == 1000 else held >= added
    assert len(times.dump()[1]) <= 2 * (most_gaps + 1)


def test_a_regular_series_is_one_run():
    times = TimeSet()
    times.add(list(range(0, 3_000_000, 300)), 8)
    assert times.dump() == (300, [0, 2_999_700])
