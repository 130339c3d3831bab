from eci_stream.engine.events import SCATTER, upkeep_event
from tests.engine.events import HOUR, engine, forecast, kinds, label, pairs, undated

WAIT = 24 * HOUR


def sweep(joined, hour):
    return joined.apply(joined.upkeep(hour * HOUR, 100), hour * HOUR)


def test_a_forecast_is_unlabelled_once_the_labels_have_moved_a_wait_past_it():
    joined = engine(label_wait_ms=WAIT)
    assert "unlabelled" not in kinds(joined.apply([forecast(0), *pairs(range(1, 26))]))
    outcome = joined.apply(pairs([26])).outcomes[-1]
    assert (outcome["kind"], outcome["time"], outcome["actual"]) == ("unlabelled", "1970-01-01T00:00:00Z", None)
    assert outcome["intervals"][0]["covered"] is None


def test_a_forecast_that_was_given_up_on_is_not_published_again_and_its_label_is_passed_on_once():
    joined = engine(label_wait_ms=WAIT)
    joined.apply([forecast(0), *pairs(range(1, 30))])
    output = joined.apply([forecast(0), label(0, observed=31), label(0, observed=31)])
    assert (output.intervals, kinds(output)) == ([], ["late_label"])


def test_one_wild_timestamp_expires_nothing():
    wild = 1_000_000
    events = [label(5), forecast(1), label(wild), label(wild), *(forecast(wild + 1, horizon=n) for n in range(3))]
    output = engine(label_wait_ms=WAIT).apply([*events, *pairs([2]), label(1), forecast(5)])
    assert kinds(output) == ["settled"] * 3


def test_lag_on_either_topic_expires_nothing():
    forecasts, labels = [forecast(hour) for hour in range(500)], [label(hour) for hour in range(500)]
    for events in (forecasts + labels, labels + forecasts):
        assert kinds(engine(label_wait_ms=WAIT).apply(events)) == ["settled"] * 500


def test_history_with_no_dates_of_its_own_waits_from_its_arrival():
    events = [forecast(0), *pairs(range(1, 100)), label(0)]
    output = engine(label_wait_ms=WAIT).apply([undated(event, 5000 * HOUR) for event in events])
    assert kinds(output) == ["settled"] * 100


def test_a_scattered_series_does_not_expire_by_event_time():
    output = engine(label_wait_ms=WAIT).apply(
        [upkeep_event(SCATTER, "a", 0), forecast(0), label(1), *pairs(range(2, 99)), label(0), forecast(1)]
    )
    assert kinds(output) == ["settled"] * 99


def test_labels_that_the_forecasts_have_passed_are_dropped_and_counted():
    joined = engine(label_wait_ms=WAIT)
    assert joined.apply([label(0), *pairs(range(1, 40))]).expired_labels == 1
    assert joined.series["a"].waiting_count == 0


def test_when_labels_stop_the_wall_clock_counts_from_the_later_of_time_and_arrival():
    joined = engine(label_wait_ms=WAIT)
    joined.apply([forecast(0), forecast(150), label(1)], now=100 * HOUR)
    assert sweep(joined, 123).outcomes == []
    output = sweep(joined, 125)
    assert ([outcome["time"] for outcome in output.outcomes], output.expired_labels) == (["1970-01-01T00:00:00Z"], 1)
    assert sweep(joined, 173).outcomes == []
    assert kinds(sweep(joined, 175)) == ["unlabelled"]


def test_an_idle_series_is_dropped_only_once_nothing_waits_and_then_starts_afresh():
    joined = engine(label_wait_ms=WAIT, idle_expiry_ms=HOUR)
    joined.apply([*pairs(range(3)), forecast(3, series="waits")])
    sweep(joined, 2)
    assert list(joined.series) == ["waits"]
    assert joined.apply([forecast(9)], now=2 * HOUR).intervals[0]["labels_seen"] == 0


def test_a_scattered_series_remembers_a_burst_for_its_other_horizons_and_then_lets_it_go():
    joined = engine(remembered_times=4)
    joined.apply([upkeep_event(SCATTER, "a", 0), *pairs(range(500))], now=HOUR)
    late = joined.apply([forecast(hour, horizon=3) for hour in range(500)], now=HOUR + 60_000)
    assert (kinds(late), late.refusals) == (["settled"] * 500, [])
    for hour in range(500, 800):
        joined.apply(pairs([hour]), now=hour * HOUR)
    assert len(joined.series["a"].settled.buffer) < 2000  # of 30,000
