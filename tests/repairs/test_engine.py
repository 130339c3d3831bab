"""What each repair does to a series, with no broker."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream.calibration.spec import Calibration
from eci_stream.engine.checkpoint import Checkpoint
from eci_stream.engine.events import DELETE, ERASE, REPAIRS, RESET
from eci_stream.engine.series_summary import summarise
from eci_stream.engine.snapshot import dump_series
from eci_stream.stream.repairing import Pattern
from tests.engine.events import OGD, any_event, engine, forecast, kinds, label, pairs
from tests.repairs.operating import order

HOLDING = Calibration(method="ogd", rate=1.0, correction_wait_hours=5)


@pytest.mark.parametrize("kind", [RESET, DELETE])
@pytest.mark.parametrize("calibration", [OGD, HOLDING, Calibration(quantiles=(0.5,))], ids=["ogd", "holding", "auto"])
def test_a_poisoned_series_goes_on_as_a_new_one_and_its_neighbour_as_before(kind, calibration):
    repaired, new, untouched = (engine(calibration) for _ in range(3))
    poison = [event for hour in range(60) for event in (forecast(hour), label(hour, 1e6))]
    for each in (repaired, untouched):
        each.apply(poison + pairs(range(60), series="b"))
    repaired.apply([order(kind)])
    later, beside = pairs(range(60, 120)), pairs(range(60, 120), series="b")
    assert repaired.apply(later).intervals == new.apply(later).intervals != untouched.apply(later).intervals
    assert repaired.apply(beside).intervals == untouched.apply(beside).intervals


def test_a_reset_judges_what_was_waiting_and_learns_neither_from_it_nor_from_a_resend():
    one = engine()
    *_, published = one.apply([*pairs(range(5)), forecast(5)]).intervals
    one.apply([order(RESET)])
    output = one.apply([label(5), *pairs(range(5)), forecast(6)])
    (outcome,), (interval,) = output.outcomes, output.intervals
    assert (outcome["id"], outcome["intervals"][0]["upper"]) == (published["id"], published["intervals"][0]["upper"])
    assert (interval["labels_seen"], output.duplicates) == (0, 10)


def test_a_delete_closes_what_was_waiting():
    one = engine()
    one.apply([forecast(1), forecast(2), label(9)])
    output = one.apply([order(DELETE)])
    assert (kinds(output), output.expired_labels, one.series) == (["unlabelled"] * 2, 1, {})


@pytest.mark.parametrize("kind", REPAIRS)
def test_a_repair_of_an_unknown_series_makes_none_even_in_a_full_partition(kind):
    one = engine(limits={"series_per_partition": 1})
    one.apply([forecast(1, series="b")])
    assert (one.apply([order(kind)]).refusals, list(one.series)) == ([], ["b"])


def test_a_day_that_is_redriven_after_the_feed_went_on_is_all_joined():
    one = engine()
    one.apply([*pairs(range(200)), *pairs(range(224, 300)), forecast(300)])
    output = one.apply([*pairs(range(200, 224)), label(300)])
    assert (kinds(output), output.refusals) == (["settled"] * 25, [])


any_repair = st.builds(order, st.sampled_from([RESET, DELETE, ERASE]), st.sampled_from(["a", "b/é", "c"]))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.lists(any_event, min_size=1, max_size=12) | st.lists(any_repair, min_size=1, max_size=2), min_size=1)
)
def test_the_changelog_restores_a_state_that_was_repaired(batches):
    live, log = Checkpoint(engine(HOLDING)), {}
    for events in batches:
        live.engine.apply(events, 0)
        log |= live.record(events, 0)[1]
    restored = Checkpoint(engine(HOLDING))
    list(restored.restore({key: value for key, value in log.items() if value is not None}))
    assert restored.engine.series.keys() == live.engine.series.keys()
    probe = [event for name in ("a", "b/é", "c") for event in pairs(range(30, 50), series=name)]
    assert restored.engine.apply(probe, 0).outcomes == live.engine.apply(probe, 0).outcomes


@pytest.mark.parametrize("calibration", [OGD, Calibration(levels=(0.8, 0.9))], ids=["ogd", "auto"])
def test_a_summary_gives_the_interval_that_was_just_published_and_changes_nothing(calibration):
    one = engine(calibration)
    events = [event for hour in range(80) for event in (forecast(hour), label(hour, 10.0 + hour * 37 % 11))]
    *_, published = one.apply([*events, forecast(80), label(85, observed=79)]).intervals
    before = dump_series(one, "a")
    summary = summarise(one.series["a"], one.policy)
    (learned,) = summary["horizons"]
    assert (learned["status"], learned["labels_seen"]) == (published["status"], 80)
    assert learned["example"]["intervals"] == [pytest.approx(band, rel=0.01) for band in published["intervals"]]
    assert (summary["waiting_forecasts"]["count"], summary["waiting_labels"]["count"]) == (1, 1)
    assert summary["last_label"] == {"time": "1970-01-04T07:00:00Z", "value": 10.0 + 79 * 37 % 11}
    assert dump_series(one, "a") == before


@pytest.mark.parametrize(
    ("pattern", "chosen"),
    [
        (Pattern("load[kW]"), ["load[kW]"]),
        (Pattern("load[k]"), ["loadk"]),
        (Pattern("load*"), ["load/a", "load[kW]", "loadk"]),
        (Pattern("load*", exact=True), []),
        (Pattern("LOAD*"), []),
    ],
)
def test_a_name_that_exists_is_never_a_glob(pattern, chosen):
    assert pattern.choose({"load[kW]", "loadk", "load/a", "other"}) == chosen
