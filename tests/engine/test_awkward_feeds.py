"""The join on feeds as they come: corrections, late and disordered labels, resent weeks and wrong units of time."""

import random

import pytest

from eci_stream import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.events import forecast_event, label_event
from eci_stream.engine.policy import Limits, Policy
from tests.engine.events import HOUR, OGD, engine, forecast, kinds, label, pairs, reasons, undated

DAY = 24
MARCH_2026 = 1_772_368_200_000


def in_order(events):
    return sorted(events, key=lambda event: (event.known_at, event.kind))


def live(joined, events):
    """As a worker that keeps up: the wall clock follows the events, and sweeps between them."""
    outputs = []
    for event in in_order(events):
        now = event.known_at
        outputs += [joined.apply(joined.upkeep(now, 9), now), joined.apply([event], now)]
    return outputs


def gathered(outputs, name):
    return [item for output in outputs for item in getattr(output, name)]


def warned(output):
    return [warning.reason for warning in output.warnings]


def noise(hour, size=1.0):
    return random.Random(hour).gauss(0, size)


@pytest.mark.parametrize(
    ("step", "delay", "count"), [(6, 30 * DAY, 300), (30 * DAY, 55 * DAY, 12), (DAY, 65 * DAY, 90)]
)
def test_labels_that_are_weeks_late_join_live_as_they_do_in_a_backlog(step, delay, count):
    hours = range(0, step * count, step)
    events = [*map(forecast, hours), *(label(hour, 10 + noise(hour), hour + delay) for hour in hours)]
    outputs, backlog = live(engine(), events), engine().apply(in_order(events))
    assert kinds(backlog) == ["settled"] * count and not backlog.warnings
    assert (gathered(outputs, "intervals"), gathered(outputs, "outcomes")) == (backlog.intervals, backlog.outcomes)


def test_the_wait_grows_to_fit_labels_that_are_later_still():
    hours = range(0, 200 * DAY, DAY)
    outputs = live(engine(), [*map(forecast, hours), *(label(hour, observed=hour + 100 * DAY) for hour in hours)])
    outcomes = gathered(outputs, "outcomes")
    assert [outcome["kind"] for outcome in outcomes if "id" in outcome][-160:] == ["settled"] * 160
    assert {warning.reason for warning in gathered(outputs, "warnings")} == {"late_labels"}


@pytest.mark.parametrize("step", [1, DAY])
def test_a_wait_that_is_set_too_short_is_kept_to_and_warned_of_in_a_backlog_too(step):
    hours = range(0, 40 * DAY, step)
    events = [*map(forecast, hours), *(label(hour, observed=hour + 30 * DAY) for hour in hours)]
    outputs = live(engine(label_wait_ms=14 * DAY * HOUR), events)
    assert "settled" not in {outcome["kind"] for outcome in gathered(outputs, "outcomes")}
    for warnings in (
        gathered(outputs, "warnings"),
        engine(label_wait_ms=14 * DAY * HOUR).apply(in_order(events)).warnings,
    ):
        assert "up to 30 days" in str(warnings[0]) and "label_wait_days" in str(warnings[0])


def test_labels_that_never_come_are_given_up_on_before_the_series_is_full():
    outputs = live(engine(limits={"waiting_per_series": 160}), map(forecast, range(0, 100 * DAY, 6)))
    assert not gathered(outputs, "refusals")
    outputs = live(engine(), map(forecast, range(0, 100 * DAY, DAY)))
    assert 24 <= len(gathered(outputs, "outcomes")) <= 30


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("resumes_first", [0, 3 * DAY])
@pytest.mark.parametrize(
    "arrange", [list, lambda hours: hours[::-1], lambda hours: random.Random(1).sample(hours, 720)]
)
def test_every_label_of_a_silent_month_joins_in_whatever_order_it_comes(arrange, resumes_first, dated):
    silent, sent_at = range(20 * DAY, 50 * DAY), (50 * DAY + resumes_first) * HOUR
    backlog = [label_event("a", hour * HOUR, 12.0, sent_at + place) for place, hour in enumerate(arrange(silent))]
    labels = [*(label(hour) for hour in range(70 * DAY) if hour not in silent), *backlog]
    events = [*map(forecast, range(70 * DAY)), *(one if dated else undated(one, one.known_at) for one in labels)]
    assert {outcome["kind"] for outcome in gathered(live(engine(), events), "outcomes")} == {"settled"}


def test_a_gap_that_is_never_filled_is_given_up_on_a_wait_after_the_labels_resume():
    labels = [label(hour) for hour in range(70 * DAY) if not 20 * DAY <= hour < 50 * DAY]
    outcomes = kinds(engine().apply(in_order([*map(forecast, range(70 * DAY)), *labels])))
    assert outcomes.count("unlabelled") == 30 * DAY
    assert outcomes.index("unlabelled") == pytest.approx(34 * DAY, abs=2)


def provisional(hours, after=2):
    final = [label(hour, 10 + noise(hour), hour + after) for hour in hours]
    return in_order([*map(forecast, hours), *(label(hour, 0.0) for hour in hours), *final])


@pytest.mark.parametrize(("after", "wait"), [(2, 2), (2, 5), (150, 160)])
def test_a_label_is_learned_after_its_wait_at_its_latest_value(after, wait):
    hours = range(400)
    output = engine(OGD.override(correction_wait_hours=wait)).apply(provisional(hours, after))
    final_only = [*map(forecast, hours), *(label(hour, 10 + noise(hour), hour + wait) for hour in hours)]
    assert output.intervals == engine().apply(in_order(final_only)).intervals
    assert (kinds(output).count("settled"), kinds(output).count("revision"), warned(output)) == (400, 400, [])


@pytest.mark.parametrize("wait", [0, 1])
def test_corrections_that_come_after_learning_are_warned_of(wait):
    (warning,) = engine(OGD.override(correction_wait_hours=wait)).apply(provisional(range(100))).warnings
    assert (warning.series, warning.reason) == ("a", "corrections")
    assert "correction_wait_hours" in str(warning) and "2 hours" in str(warning)


def test_small_corrections_are_no_cause_for_a_warning():
    hours = range(300)
    labels = [label(hour, 10 + noise(hour) + 0.02 * late, hour + late) for hour in hours for late in (0, 2)]
    assert warned(engine().apply(in_order([*map(forecast, hours), *labels]))) == []


@pytest.mark.parametrize(("change", "expected"), [(0.02, []), (5.0, ["corrections"])])
def test_corrections_in_lots_are_weighed_against_the_usual_error(change, expected):
    hours = range(900)
    labels = [label(hour, 10 + noise(hour)) for hour in hours]
    labels += [label(hour, 10 + noise(hour) + change, hour // 300 * 300 + 300) for hour in hours]
    assert warned(engine(remembered_times=400).apply(in_order([*map(forecast, hours), *labels]))) == expected


def test_a_wild_observed_at_does_not_hold_the_later_labels_up():
    events = pairs(range(50))
    events[21] = label(10, observed=10**6)
    assert engine(OGD.override(correction_wait_hours=2)).apply(events).intervals[-1]["labels_seen"] == 47


def rolling(hours, leads, horizon=None):
    issues = [
        forecast(hour, 10 + noise(hour * 99 + lead, lead**0.5), hour - lead, horizon=horizon)
        for hour in hours
        for lead in leads
    ]
    return in_order([*issues, *(label(hour, 10.0) for hour in hours)])


def test_a_method_that_learns_from_the_last_issue_warns_and_is_mended_by_lead_horizons():
    events = rolling(range(1500), (1, 6, 24, 96))

    def farthest(output):
        return [one["intervals"][0]["covered"] for one in output.outcomes[::4][500:]]

    plain = engine(Calibration("eci", rate=0.01)).apply(events)
    assert warned(plain) == ["rolling"] and "lead_horizons" in str(plain.warnings[0])
    assert sum(farthest(plain)) < 400
    mended = engine(Calibration("eci", rate=0.01, lead_horizons=True)).apply(events)
    assert warned(mended) == [] and sum(farthest(mended)) >= 880
    assert {interval["horizon"] for interval in mended.intervals} == {"45m-1h", "4h-6h", "18h-24h", "3d-4d"}
    assert [interval["id"] for interval in mended.intervals] == [interval["id"] for interval in plain.intervals]


def test_lead_horizons_leave_a_producer_s_own_horizon_alone():
    output = engine(OGD.override(lead_horizons=True)).apply([forecast(5, horizon=3)])
    assert output.intervals[0]["horizon"] == 3


@pytest.mark.parametrize(("worse", "expected"), [(3.0, ["two_models"]), (1 / 3, ["two_models"]), (1.0, [])])
@pytest.mark.parametrize("apart", [0, 300_000])
def test_two_models_on_one_horizon_are_warned_of(worse, expected, apart):
    events = []
    for hour in range(600):
        issued = (hour - 24) * HOUR
        events.append(forecast_event("a", hour * HOUR, noise(-hour - 0.5, worse), issued - apart))
        events += [forecast_event("a", hour * HOUR, noise(hour), issued), label(hour, 0.0)]
    output = engine().apply(in_order(events))
    assert warned(output) == expected
    assert all("its own horizon" in str(warning) for warning in output.warnings)


@pytest.mark.parametrize(("minutes", "issues", "horizons"), [(60, 1, 1), (5, 1, 1), (60, 24, 1), (30, 2, 6)])
def test_a_resent_week_is_quiet(minutes, issues, horizons):
    step = minutes * 60_000
    times = range(MARCH_2026, MARCH_2026 + 12 * DAY * HOUR, step)
    events = [label_event("a", time, 1.0, time) for time in times]
    events += [
        forecast_event("a", time, 2.0, time - lead * step, horizon or None)
        for time in times
        for lead in range(1, issues + 1)
        for horizon in range(horizons)
    ]
    joined = engine()
    joined.apply(in_order(events))
    week = [event for event in in_order(events) if event.time > times[-1] - 7 * DAY * HOUR]
    output = joined.apply(week)
    assert (output.intervals, output.refusals, output.warnings) == ([], [], [])
    assert set(kinds(output)) == {"late_label"} and len(output.outcomes) <= 7 * DAY * HOUR // step - 96


@pytest.mark.parametrize("leads", [(1,), range(1, 49)])
def test_remembered_times_counts_times(leads):
    joined = engine(remembered_times=50)
    joined.apply(rolling(range(300), leads))
    assert kinds(joined.apply([label(250, 11.0, 300), label(200, 11.0, 300)])) == ["revision", "late_label"]


def test_what_is_remembered_stays_bounded():
    joined = engine(limits={"waiting_per_series": 500})
    joined.apply([*pairs(range(3000)), *(label(2999, float(value), 3000 + value) for value in range(3000))])
    series = joined.series["a"]
    assert len(series.settled) < 600 and len(series.fingerprints) <= 32


@pytest.mark.parametrize(
    ("event", "field"),
    [
        (forecast_event("a", MARCH_2026 // 1000, 1.0, MARCH_2026), "time"),
        (forecast_event("a", MARCH_2026 // 1000, 1.0, MARCH_2026 // 1000), "time"),
        (forecast_event("a", 1_800_000_000, 1.0, 1_799_000_000_000), "time"),
        (label_event("a", 946_684_800, 1.0, MARCH_2026), "time"),
        (forecast_event("a", MARCH_2026, 1.0, MARCH_2026 // 1000), "issued_at"),
        (label_event("a", MARCH_2026, 1.0, MARCH_2026 // 1000), "observed_at"),
    ],
)
def test_epoch_seconds_are_rejected_by_name(event, field):
    output = engine().apply([event, event])
    assert reasons(output) == ["epoch_seconds"] * 2 and not output.intervals
    assert output.refusals[0][2].startswith(f'"{field}"') and "epoch seconds" in output.refusals[0][2]


@pytest.mark.parametrize(("start", "step"), [(0, 299_999_999), (0, 7_000_001), (7 * DAY * HOUR, DAY * HOUR)])
@pytest.mark.parametrize("first_rules", [1, 2])
def test_a_series_that_counts_from_zero_goes_on(start, step, first_rules):
    times = range(start, 5_000_000_000, step)
    events = [
        one for time in times for one in (forecast_event("a", time, 1.0, time - 1), label_event("a", time, 2.0, time))
    ]
    joined = Engine(Policy(default=OGD, limits=Limits(), join_rules=first_rules))
    outputs = [joined.apply(events[: len(events) // 2])]
    joined.policy = Policy(default=OGD)
    outputs.append(joined.apply(events[len(events) // 2 :]))
    assert not gathered(outputs, "refusals") and len(gathered(outputs, "outcomes")) == len(times)
