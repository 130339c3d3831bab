import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from eci_stream.engine.merge import merge
from tests.engine.events import any_event, forecast, label, pairs


def by_time(events):
    return sorted(events, key=lambda event: (event.known_at, event.kind))


def topics(events):
    return [[event for event in events if event.kind == kind] for kind in (0, 1)]


def merged_in_steps(queues, step):
    queues, result = [list(queue) for queue in queues], []
    while any(queues):
        events, taken = merge(queues, [min(step, len(queue)) for queue in queues])
        assert events, "the merge is stuck"
        result += events
        queues = [queue[count:] for queue, count in zip(queues, taken, strict=True)]
    return result


def of_series(events, name):
    return [event for event in events if event.series == name]


@settings(derandomize=True, max_examples=200)
@given(st.lists(any_event, max_size=40), st.integers(1, 50))
def test_ordered_topics_merge_by_time_with_the_label_first_on_a_tie(events, step):
    events = by_time(events)
    assert merged_in_steps([*topics(events), []], step) == events


@settings(derandomize=True, max_examples=200)
@given(st.lists(any_event, max_size=40), st.lists(any_event, max_size=9), st.integers(1, 50))
def test_any_queues_are_drained_with_their_own_order_kept(events, mixed, step):
    queues = [*topics(events), mixed]
    tagged = [
        [replace(event, origin=(source, place)) for place, event in enumerate(queue)]
        for source, queue in enumerate(queues)
    ]
    result = merged_in_steps(tagged, step)
    assert [[event for event in result if event.origin[0] == source] for source in range(3)] == tagged


def test_it_stops_where_an_event_that_is_not_usable_would_come_next():
    events = pairs(range(5))
    assert merge([*topics(events), []], [2, 5, 0]) == (events[:5], [2, 3, 0])


@pytest.mark.parametrize("step", [3, 1000])
def test_one_history_loaded_after_another_keeps_each_in_order(step):
    def day_ahead(series, start):
        hours = range(start, start + 80)
        return by_time(
            [*(forecast(h, issued=h - 24, series=series) for h in hours), *(label(h, series=series) for h in hours)]
        )

    first, second = day_ahead("new", 9000), day_ahead("old", 100)
    result = merged_in_steps([*topics(first + second), []], step)
    assert (of_series(result, "new"), of_series(result, "old")) == (first, second)


@pytest.mark.parametrize(
    "wild", [label(999, observed=10**6), forecast(999, issued=10**6), label(999, observed=-(10**5))]
)
def test_one_wild_timestamp_does_not_let_a_topic_run_ahead(wild):
    events = pairs(range(60))
    result = merged_in_steps([*topics([*events[:30], wild, *events[30:]]), []], 1000)
    result.remove(wild)
    assert max(abs(place - events.index(event)) for place, event in enumerate(result)) <= 2
