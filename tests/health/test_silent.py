import pytest

from benchmarks.health import Watched
from tests.health.watching import DAY, HOUR, WEEK, at, day_ahead, forecasts, labels, raised, states

MONTH = 730


def trading(weeks):
    return [hour for hour in range(weeks * WEEK) if hour % WEEK < 5 * DAY and 9 <= hour % DAY < 17]


def monthly(hour):
    return (hour // MONTH + 1) * MONTH + 5 * DAY


RHYTHMS = {
    "five minutes": (forecasts(times := [n / 12 for n in range(600)], lambda hour: hour - 0.05) + labels(times), 1),
    "hourly": (forecasts(range(WEEK)) + labels(range(WEEK)), 5),
    "daily issue": (forecasts(range(3 * WEEK), day_ahead) + labels(range(3 * WEEK)), 5),
    "daily both": (
        forecasts(range(3 * WEEK), day_ahead) + labels(range(3 * WEEK), lambda hour: hour // DAY * DAY + 30),
        2 * DAY,
    ),
    "daily values": (forecasts(times := range(0, 60 * DAY, DAY)) + labels(times), 2 * DAY),
    "monthly values": (
        forecasts(times := range(0, 14 * MONTH, MONTH), lambda hour: hour - MONTH) + labels(times, monthly),
        48 * DAY,
    ),
}


@pytest.mark.parametrize(("events", "within"), RHYTHMS.values(), ids=RHYTHMS)
def test_a_feed_is_silent_only_once_it_has_stopped(events, within):
    events = sorted(events, key=lambda event: event.known_at)
    last_forecast = max(event.known_at for event in events if event.kind)
    watched = Watched()
    watched.live(event for event in events if event.known_at <= last_forecast)
    assert "silent" not in states(watched)
    watched.idle_until(watched.now + within * HOUR + 60_000)
    assert watched.state("a") == "silent"


def history_then_live(events, hour):
    """What was known by this hour is loaded at once, and the rest comes as it happens."""
    watched = Watched()
    events = sorted(events, key=lambda event: (event.known_at, event.kind))
    watched.take([event for event in events if event.known_at <= at(hour)], at(hour))
    watched.live(event for event in events if event.known_at > at(hour))
    return watched


def test_a_market_is_not_silent_at_night_or_over_a_weekend():
    watched = history_then_live(forecasts(trading(12)) + labels(trading(12)), WEEK + 12)
    assert "silent" not in states(watched)
    watched.idle_until(watched.now + 6 * DAY * HOUR)
    assert watched.state("a") == "silent"


def test_a_new_market_has_learned_its_rhythm_after_one_weekend():
    watched = Watched()
    watched.live(forecasts(trading(6)) + labels(trading(6)))
    assert max([when for when, change in watched.changes if change.state == "silent"], default=0) < at(WEEK + 9)


def test_a_monthly_settlement_of_hourly_values_is_not_silent_between_settlements():
    hours = range(0, 6 * MONTH, 4)
    events = [e for e in forecasts(hours, day_ahead) + labels(hours, monthly) if e.known_at < at(6 * MONTH - DAY)]
    watched = Watched()
    watched.live(events)
    assert states(watched) == ["warming", "ok"]


@pytest.mark.parametrize("stopped", ["forecast", "label"])
def test_the_half_that_stopped_is_named_and_its_return_clears_it(stopped):
    hours = {"forecast": range(500), "label": range(500)} | {stopped: [*range(300), *range(400, 500)]}
    watched = Watched()
    watched.live(forecasts(hours["forecast"]) + labels(hours["label"]))
    hour, detail = raised(watched, "silent")
    assert states(watched) == ["warming", "ok", "silent", "ok"]
    assert 300 < hour < 306 and f"the producer of its {stopped}s" in detail


def test_one_outage_does_not_hide_the_next_for_good():
    hours = [*range(WEEK), *range(2 * WEEK, 8 * WEEK)]
    watched = Watched()
    watched.live(forecasts(hours) + labels(hours))
    watched.idle_until(watched.now + 6 * HOUR)
    assert states(watched) == ["warming", "ok", "silent", "ok", "silent"]


@pytest.mark.parametrize("caught_up", [True, False], ids=["a slow loader", "a worker that is behind"])
def test_a_backlog_is_not_silent_while_it_is_loaded_but_is_if_it_ends_last_week(caught_up):
    watched, now = Watched(), at(5 * WEEK)
    for day in range(28):
        hours = range(day * DAY, (day + 1) * DAY)
        now += 10_000 if caught_up else 600_000
        watched.take(sorted(forecasts(hours) + labels(hours), key=lambda e: e.known_at), now, caught_up=caught_up)
    assert watched.state("a") == "ok" and "silent" not in states(watched)
    watched.idle_until(now + 120_000)
    assert watched.state("a") == "silent"


def test_a_worker_that_was_away_does_not_blame_the_feed():
    watched = Watched()
    watched.live(forecasts(range(100)) + labels(range(100)))
    watched = watched.restarted()
    watched.take([], at(200), caught_up=False)
    missed = sorted(forecasts(range(100, 200)) + labels(range(100, 200)), key=lambda event: event.known_at)
    watched.take(missed, at(200) + 60_000)
    watched.idle_until(at(201))
    assert states(watched) == ["warming", "ok"]
