"""The join rules, one by one."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream.calibration.spec import Calibration
from eci_stream.engine.policy import Policy
from tests.engine.events import HOUR, OGD, any_event, engine, forecast, kinds, label, pairs, reasons, undated


def labels_seen(joined, horizon=None):
    return joined.apply([forecast(10_000, horizon=horizon)]).intervals[0]["labels_seen"]


def test_a_forecast_gets_its_interval_at_once():
    output = engine().apply([forecast(1, 7312.5, horizon=3)])
    assert output.intervals == [
        {
            "v": 1,
            "id": "c6c4a1c084d2e0508f8b04257eb8487e",  # pinned: consumers store ids
            "series": "a",
            "time": "1970-01-01T01:00:00Z",
            "horizon": 3,
            "issued_at": "1970-01-01T00:00:00Z",
            "forecast": 7312.5,
            "method": "ogd",
            "status": "warming",
            "labels_seen": 0,
            "intervals": [{"level": 0.9, "lower": 7312.5, "upper": 7312.5}],
        }
    ]
    assert output.outcomes == []


def test_a_label_is_judged_against_the_published_bounds():
    joined = engine()
    waiting = joined.apply([forecast(9, issued=0)]).intervals[0]
    joined.apply(pairs(range(1, 9)))  # widens today's bounds enough to cover 10.5
    (outcome,) = joined.apply([label(9, 10.5)]).outcomes
    assert outcome["id"] == waiting["id"]
    assert outcome["intervals"] == [{"level": 0.9, "lower": 10.0, "upper": 10.0, "covered": False, "missed": "above"}]


@pytest.mark.parametrize(("actual", "missed"), [(9.0, "below"), (10.0, None), (11.0, "above")])
def test_the_side_of_a_miss_is_named_and_a_bound_itself_is_covered(actual, missed):
    (band,) = engine().apply([forecast(1), label(1, actual)]).outcomes[0]["intervals"]
    assert (band["covered"], band["missed"]) == (missed is None, missed)


def test_an_unbounded_side_is_null_and_covers():
    output = engine(Calibration(method="ogd", sides="upper")).apply([forecast(1), label(1, -1e9)])
    assert output.intervals[0]["intervals"][0]["lower"] is None
    assert output.outcomes[0]["intervals"][0]["covered"] is True


def test_one_label_settles_every_horizon_and_each_learns_alone():
    joined = engine()
    output = joined.apply(
        [forecast(1, horizon=1), forecast(1, horizon="d+2"), label(1), forecast(2, horizon=1), label(2)]
    )
    assert [outcome["horizon"] for outcome in output.outcomes] == [1, "d+2", 1]
    assert [labels_seen(joined, horizon) for horizon in ("1", "d+2", None)] == [2, 1, 0]


def test_an_early_label_waits_and_is_not_used_for_its_own_forecast():
    joined = engine()
    assert joined.apply([label(1)]).outcomes == []
    output = joined.apply([forecast(1, issued=2), forecast(1, issued=2, horizon="other")])
    assert [interval["labels_seen"] for interval in output.intervals] == [0, 0]
    assert [(outcome["actual"], outcome["issued_after_label"]) for outcome in output.outcomes] == [(12.0, True)] * 2
    assert (labels_seen(joined), labels_seen(joined, "other")) == (1, 1)


@pytest.mark.parametrize("order", ["ffll", "flfl", "llff", "lflf", "fllf"])
@pytest.mark.parametrize("dated", [True, False])
def test_the_same_event_again_does_nothing(order, dated):
    events = [forecast(1) if kind == "f" else label(1) for kind in order]
    joined = engine()
    output = joined.apply(events if dated else [undated(event, at) for at, event in enumerate(events)])
    assert (len(output.intervals), kinds(output), output.duplicates, labels_seen(joined)) == (1, ["settled"], 2, 1)


def test_every_forecast_is_audited_and_the_latest_issued_is_learned_from():
    joined, only_latest = engine(), engine()
    output = joined.apply(
        [forecast(5, 30.0, issued=1), forecast(5, 10.0, issued=3), forecast(5, 20.0, issued=2), label(5)]
    )
    only_latest.apply([forecast(5, 10.0, issued=3), label(5)])
    assert len({interval["id"] for interval in output.intervals}) == 3
    assert [outcome["superseded"] for outcome in output.outcomes] == [True, False, True]
    assert joined.apply([forecast(6)]).intervals == only_latest.apply([forecast(6)]).intervals


def test_a_new_forecast_for_a_settled_time_is_audited_but_not_learned_from():
    joined = engine()
    output = joined.apply([forecast(1), label(1), label(1, 99.0, observed=2), forecast(1, 11.0, issued=3)])
    assert (output.outcomes[-1]["actual"], output.outcomes[-1]["issued_after_label"]) == (12.0, True)
    assert labels_seen(joined) == 1


@pytest.mark.parametrize("forecast_place", [0, 1, 3])
def test_a_new_value_is_a_revision_wherever_the_forecast_falls(forecast_place):
    events = [label(1, 12.0), label(1, 13.0, observed=2), label(1, 12.0, observed=3)]
    joined = engine()
    output = joined.apply([*events[:forecast_place], forecast(1), *events[forecast_place:], *events])
    assert [(o["kind"], o["actual"]) for o in output.outcomes] == [("settled", 12), ("revision", 13), ("revision", 12)]
    assert labels_seen(joined) == 1


def test_a_redelivered_label_does_not_undo_its_revision():
    events = [undated(label(1, value), at) for at, value in enumerate([12.0, 13.0, 12.0, 13.0])]
    assert kinds(engine().apply([forecast(1), *events])) == ["settled", "revision"]


def test_a_repeat_from_beyond_the_memory_is_never_learned_or_published_again():
    joined = engine(remembered_times=4)
    joined.apply(pairs(range(100)))
    output = joined.apply(pairs([3]))
    assert (output.intervals, output.duplicates, reasons(output), kinds(output)) == ([], 1, [], ["late_label"])
    assert reasons(joined.apply([forecast(3, value=11.0)])) == ["too_late"]
    assert labels_seen(joined) == 100


@pytest.mark.parametrize("arrangement", ["shuffled", "halves swapped", "round robin"])
def test_history_in_any_order_joins_however_short_the_memory(arrangement):
    events = pairs(range(600))
    if arrangement == "shuffled":
        random.Random(1).shuffle(events)
    elif arrangement == "halves swapped":
        events = events[600:] + events[:600]
    else:
        events = [event for lane in range(4) for event in pairs(range(lane, 600, 4))]
    output = engine(remembered_times=4, label_wait_ms=10_000 * HOUR).apply(events)
    assert (kinds(output), output.refusals) == (["settled"] * 600, [])


def test_rules_choose_the_calibration_and_the_first_match_wins():
    rules = (("solar/*", OGD.override(floor=0)), ("*/nsw", Calibration(method="eci", levels=(0.5, 0.8))))
    output = engine(rules=rules).apply([forecast(1, -5.0, series=name) for name in ("solar/nsw", "load/nsw", "x")])
    assert [[band["lower"] for band in i["intervals"]] for i in output.intervals] == [[0.0], [-5.0, -5.0], [-5.0]]


@pytest.mark.parametrize(("change", "seen"), [({"floor": -50}, 4), ({"levels": (0.5, 0.8)}, 4), ({"method": "eci"}, 0)])
def test_a_change_of_settings_loses_no_waiting_forecast(change, seen):
    joined = engine()
    waiting = joined.apply([*pairs(range(3)), forecast(3)]).intervals[-1]
    joined.policy = Policy(default=OGD.override(**change))
    (outcome,) = joined.apply([label(3)]).outcomes
    assert outcome["method"] == "ogd"
    assert waiting["intervals"][0].items() <= outcome["intervals"][0].items()
    assert labels_seen(joined) == seen


def test_on_a_log_scale_a_zero_forecast_is_refused_and_a_zero_label_is_only_audited():
    joined = engine(OGD.override(log=True))
    output = joined.apply([forecast(1, 0.0), forecast(2), label(2, 0.0)])
    assert (reasons(output), kinds(output), labels_seen(joined)) == (["not_positive"], ["settled"], 0)


@pytest.mark.parametrize(
    ("limit", "events", "reason"),
    [
        ("horizons_per_series", [forecast(1, horizon=n) for n in range(3)], "too_many_horizons"),
        ("waiting_per_series", [forecast(1), label(2), forecast(3)], "too_many_waiting"),
        ("waiting_per_series", [forecast(1), forecast(2), label(3)], "too_many_waiting"),
        ("series_per_partition", [forecast(1, series=name) for name in "abc"], "too_many_series"),
        ("name_length", [forecast(1, series=name) for name in ("a", "ab", "abc")], "name_too_long"),
        ("magnitude", [forecast(1, value) for value in (1, -2, -3)], "value_too_large"),
    ],
)
def test_the_event_past_a_limit_is_refused_with_the_limit_s_name(limit, events, reason):
    ((event, code, message),) = engine(limits={limit: 2}).apply(events).refusals
    assert (event, code) == (events[-1], reason)
    assert f"limits.{limit}" in message


def test_a_full_series_still_settles():
    output = engine(limits={"waiting_per_series": 2}).apply([forecast(1), label(2), forecast(2), forecast(3), label(1)])
    assert (kinds(output), output.refusals) == (["settled"] * 2, [])


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(any_event, max_size=80), st.integers(1, 9))
def test_batch_size_changes_nothing_and_no_interval_is_doubled_or_lost(events, size):
    options = {"remembered_times": 1, "label_wait_ms": 10 * HOUR}
    whole, joined = engine(**options).apply(events), engine(**options)
    parts = [joined.apply(events[start : start + size]) for start in range(0, len(events), size)]
    assert [interval for part in parts for interval in part.intervals] == whole.intervals
    assert [outcome for part in parts for outcome in part.outcomes] == whole.outcomes

    later = 1000 * HOUR
    outcomes = whole.outcomes + joined.apply(joined.upkeep(later, 100), later).outcomes
    ids = [interval["id"] for interval in whole.intervals]
    assert len(set(ids)) == len(ids)
    assert sorted(outcome["id"] for outcome in outcomes if "id" in outcome) == sorted(ids)
