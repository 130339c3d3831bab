import io
import subprocess
import sys

import pandas as pd
import pytest

from benchmarks.health import Watched, days_in, events_in
from benchmarks.quality import read_feed
from eci_stream import Calibration
from eci_stream.engine.events import LABEL
from eci_stream.engine.policy import Policy
from eci_stream.engine.times import DAY_MS
from tests.health.watching import DAY, HOUR, MONDAY, day_ahead, forecasts, labels, raised, states

FAILURES = {
    "zero": lambda value: 0.0,
    "nearly zero": lambda value: 0.01,
    "wrong unit": lambda value: value * 1000,
    "wrong sign": lambda value: -value,
    "sentinel": lambda value: -9999.0,
    "doubled": lambda value: 2 * value,
}
CALIBRATIONS = {
    "default": Calibration(),
    "eci": Calibration("eci", rate=0.1),
    "one side": Calibration(sides="upper"),
    "other levels": Calibration(levels=[0.5, 0.99]),
    "floored": Calibration(floor=0),
}


def failing(damage, start, end, hours, issued=day_ahead, calibration=None):
    watched = Watched(Policy(default=calibration or Calibration()))
    actuals = labels(range(hours), change=lambda hour, value: damage(value) if start <= hour < end else value)
    watched.live(forecasts(range(hours), issued) + actuals)
    return watched


@pytest.mark.parametrize("issued", [day_ahead, lambda hour: hour - 1], ids=["day ahead", "hour ahead"])
@pytest.mark.parametrize("damage", FAILURES.values(), ids=FAILURES)
def test_it_is_raised_within_six_labels_stays_while_the_failure_lasts_and_then_clears(damage, issued):
    watched = failing(damage, 300, 372, 400, issued)
    assert states(watched) == ["warming", "ok", "broken", "ok"]
    assert 300 <= raised(watched, "broken")[0] < 306
    assert 372 <= (watched.changes[-1][0] - MONDAY) / HOUR < 378


@pytest.mark.parametrize("calibration", CALIBRATIONS.values(), ids=CALIBRATIONS)
def test_a_dead_meter_is_found_under_any_settings(calibration):
    hour, detail = raised(failing(FAILURES["zero"], 400, 999, 420, calibration=calibration), "broken")
    assert 400 <= hour < 406 and "are zero" in detail


def test_a_spike_is_not_a_failure():
    assert states(failing(FAILURES["doubled"], 300, 303, 330)) == ["warming", "ok"]


def test_a_lasting_shift_ends_once_the_intervals_have_held_it_but_a_dead_meter_does_not():
    assert states(failing(FAILURES["doubled"], 300, 9999, 40 * DAY))[-2:] == ["broken", "ok"]
    assert states(failing(FAILURES["zero"], 300, 9999, 40 * DAY))[-1] == "broken"


def test_a_restart_in_the_middle_of_a_run_changes_nothing():
    events = forecasts(range(320)) + labels(range(320), change=lambda hour, value: value * (not 300 <= hour < 310))
    whole, parted = Watched(), Watched()
    whole.live(events)
    for start, end in ((-1, 302), (302, 307), (307, 312), (312, 999)):
        parted.live(event for event in events if start <= (event.known_at - MONDAY) // HOUR < end)
        parted = parted.restarted()
    assert parted.changes == whole.changes and "broken" in states(whole)


def awkward(shared_data, case):
    command = [sys.executable, shared_data.parent / "tools" / "awkward_feeds.py", case]
    feed = pd.read_csv(io.BytesIO(subprocess.run(command, check=True, capture_output=True).stdout))
    times = {"time", "issued_at", "observed_at"} & set(feed)
    watched = Watched()
    events = events_in(feed.assign(**{name: pd.to_datetime(feed[name]) for name in times}), "a")
    last_time = max(event.time for event in events)
    watched.live(event for event in events if event.known_at <= last_time + HOUR)
    return watched


def test_the_runaway_feed_is_broken_within_six_labels(shared_data):
    watched = awkward(shared_data, "runaway")
    assert states(watched) == ["warming", "ok", "broken"]
    assert 24 <= (watched.now - watched.changes[-1][0]) / HOUR < 30


@pytest.mark.parametrize("case", ["weekend_set_point", "weekend_price", "cap", "settlement"])
def test_awkward_feeds_that_are_sound_stay_ok(shared_data, case):
    assert states(awkward(shared_data, case)) == ["warming", "ok"]


@pytest.mark.slow
def test_real_feeds_are_broken_on_at_most_one_day_in_a_hundred(shared_data):
    days = broken = 0
    for feed in map(read_feed, sorted((shared_data / "feeds").glob("*_*.csv"))):
        events, watched = events_in(feed), Watched()
        # `broken` lasts at least four labels, so a look after every fourth misses none.
        ends = [index + 1 for index, event in enumerate(events) if event.kind == LABEL][::4]
        for start, end in zip([0, *ends], ends, strict=False):
            watched.take(events[start:end], events[end - 1].known_at)
        days += len({event.known_at // DAY_MS for event in events})
        broken += days_in(watched, "broken")
    assert days > 7000 and 0 < broken <= days / 100
