from math import inf, nan

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from eci_stream.engine.events import FORECAST
from eci_stream.files.arrays import columns_of
from eci_stream.files.schedule import schedule_of


def row(time, forecast=1.0, actual=2.0, series="a", horizon=None, issued_at=None, observed_at=None):
    return locals()


def events_of(rows):
    events = list(schedule_of(columns_of({name: [one[name] for one in rows] for name in row(0)})))
    return [replace(event, origin=None) for event in events]


def story(*rows):
    return " ".join(f"{'LF'[event.kind]}{event.time}@{event.known_at}" for event in events_of(rows))


def test_each_forecast_follows_the_previous_label():
    assert story(row(10), row(11), row(20)) == "F10@9 L10@10 F11@10 L11@11 F20@11 L20@20"


def test_forecasts_across_a_gap_follow_the_last_label_before_it():
    assert story(row(10), row(20, actual=nan), row(30)) == "F10@9 L10@10 F20@10 F30@10 L30@30"


def test_horizons_share_one_label():
    assert story(row(10, horizon=1), row(10, horizon=2), row(20, horizon=1)) == "F10@9 F10@9 L10@10 F20@10 L20@20"


def test_labels_that_arrive_together_are_all_unseen():
    rows = [row(10, observed_at=15), row(20, observed_at=35), row(30, observed_at=35)]
    assert story(*rows) == "F10@9 L10@15 F20@15 F30@15 L20@35 L30@35"


def test_a_revision_does_not_delay_the_next_forecast():
    rows = [row(10), row(10, forecast=nan, actual=3.0, observed_at=15), row(20)]
    assert story(*rows) == "F10@9 L10@10 F20@10 L10@15 L20@20"


def test_a_given_issue_time_is_kept_even_after_the_label():
    assert story(row(10, issued_at=10)) == "L10@10 F10@10"


ROWS = st.lists(
    st.builds(
        row,
        time=st.integers(0, 8),
        actual=st.sampled_from([2.0, nan]),
        series=st.sampled_from("ab"),
        horizon=st.sampled_from([None, 1, "day"]),
        observed_at=st.none() | st.integers(0, 12),
    )
)


@settings(derandomize=True, deadline=None)
@given(ROWS)
def test_an_undated_forecast_never_sees_its_own_label_or_a_later_one(rows):
    newest = {}
    for event in events_of(rows):
        kind, series, time = event.kind, event.series, event.time
        if kind == FORECAST:
            assert time > newest.get(series, -1)
        else:
            newest[series] = max(time, newest.get(series, -1))


@settings(derandomize=True, deadline=None)
@given(ROWS, st.randoms())
def test_the_order_of_rows_changes_nothing(rows, random):
    assert events_of(random.sample(rows, len(rows))) == events_of(rows)


@settings(derandomize=True, deadline=None)
@given(ROWS, st.sampled_from([1, 2**58]))
def test_an_undated_forecast_follows_the_last_label_that_it_may_see(rows, scale):
    rows = [one | {name: one[name] and one[name] * scale for name in ("time", "observed_at")} for one in rows]
    for one in rows:
        one["observed_at"] = one["time"] if one["observed_at"] is None else one["observed_at"]
    arrays = {name: np.array([one[name] for one in rows], np.int64) for name in ("time", "observed_at")}
    events = list(schedule_of(columns_of({name: [one[name] for one in rows] for name in row(0)} | arrays)))
    assert events == sorted(events, key=lambda event: (event.known_at, event.kind, event.series, event.time))
    for forecast in (event for event in events if event.kind == FORECAST):
        labels = [event for event in reversed(events) if event.kind != FORECAST and event.series == forecast.series]
        arrivals = {label.time: label.known_at for label in labels}
        deadline = min((at for time, at in arrivals.items() if time >= forecast.time), default=inf)
        seen = [at for at in arrivals.values() if at < deadline]
        assert forecast.known_at == max(seen, default=min(forecast.time, deadline) - 1)
