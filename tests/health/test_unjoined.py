import random

import pytest

from benchmarks.health import Watched
from eci_stream.engine.policy import Policy
from tests.health.watching import DAY, HOUR, at, day_ahead, forecasts, labels, raised, states

CAUSES = {
    "59 seconds": (1, 59 / 3600, ["59 seconds after", "constant"]),
    "a second early": (1, -1 / 3600, ["1 second before", "period end"]),
    "half a zone": (1, 5.5, ["30 minutes", "time zone"]),
    "a zone on daily values": (DAY, -2, ["2 hours before", "time zone"]),
    "the end of a quarter": (1, 0.25, ["15 minutes after", "period end"]),
}


@pytest.mark.parametrize("issued", [day_ahead, lambda hour: hour - 1], ids=["day ahead", "hour ahead"])
@pytest.mark.parametrize(("step", "offset", "words"), CAUSES.values(), ids=CAUSES)
def test_the_likely_cause_is_named(step, offset, words, issued):
    hours, watched = range(0, 40 * step, step), Watched()
    watched.live(forecasts(hours, issued) + labels(hours, lambda hour: hour + max(offset, 0), offset=offset))
    hour, detail = raised(watched, "unjoined")
    assert states(watched) == ["warming", "unjoined"] and hour < 15 * step
    assert all(word in detail for word in words), detail


def test_times_of_reading_are_told_from_a_constant_offset():
    watched = Watched()
    late = [
        e for hour in range(40) for e in labels([hour], lambda h: h + 0.1, offset=random.Random(hour).random() / 10)
    ]
    watched.live(forecasts(range(40)) + late)
    assert "varying amounts" in raised(watched, "unjoined")[1]


@pytest.mark.parametrize("other", ["A", "a ", " A"])
def test_a_name_that_differs_only_in_case_or_spaces_is_named_on_both_sides(other):
    watched = Watched()
    watched.live(forecasts(range(20)) + labels(range(20), series=other))
    details = {change.series: change.detail for _, change in watched.changes if change.state == "unjoined"}
    assert f'"{other}"' in details["a"] and '"a"' in details[other]


def test_a_feed_that_drifts_and_is_mended():
    watched = Watched()
    drifted = labels(range(100, 130), lambda hour: hour + 0.1, offset=59 / 3600)
    watched.live(forecasts(range(150), day_ahead) + labels([*range(100), *range(130, 150)]) + drifted)
    assert states(watched) == ["warming", "ok", "unjoined", "ok"]
    assert raised(watched, "unjoined")[0] < 108


SOUND = {
    "finer labels": forecasts(range(100)) + labels([n / 4 for n in range(396)]),
    "finer forecasts": forecasts([n / 4 for n in range(400)]) + labels(range(100)),
    "labels first": forecasts(range(100), lambda hour: hour + 2) + labels(range(100)),
    "gaps in both": forecasts(h for h in range(200) if h % 7) + labels(h for h in range(200) if h % 5),
}


@pytest.mark.parametrize("events", SOUND.values(), ids=SOUND)
def test_feeds_that_meet_where_they_can_are_ok(events):
    watched = Watched()
    watched.live(events)
    assert states(watched) == ["warming", "ok"]


@pytest.mark.parametrize("first", [forecasts, labels])
def test_a_history_that_is_loaded_one_topic_after_the_other_is_not_unjoined(first):
    watched, second = Watched(), labels if first is forecasts else forecasts
    watched.take(first(range(500)), at(499))
    watched.take([], at(499) + 10_000)
    watched.take(second(range(500)), at(499) + 20_000)
    watched.idle_until(at(500))
    assert watched.state("a") == "ok" and set(states(watched)) <= {"warming", "ok"}


def test_labels_with_no_forecast_at_all_are_unjoined():
    watched = Watched()
    watched.live(labels(range(20)))
    assert "no forecast has" in raised(watched, "unjoined")[1]


@pytest.mark.parametrize(("wait_days", "days"), [(None, 70), (3, 3)])
def test_forecasts_with_no_label_are_unjoined_once_labels_can_no_longer_come(wait_days, days):
    watched = Watched(Policy(label_wait_ms=wait_days and wait_days * DAY * HOUR))
    watched.live(forecasts(range(0, (days + 3) * DAY, 6)))
    hour, detail = raised(watched, "unjoined")
    assert days <= hour / DAY < days + 1 and "no label has" in detail
