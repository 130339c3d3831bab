import pytest

from benchmarks.health import Watched
from eci_stream import Calibration
from eci_stream.engine.events import FORECAST, LABEL
from eci_stream.engine.health.rejections import Marks
from eci_stream.engine.policy import Policy
from tests.health.watching import forecasts, labels, raised, states

CAUSE = ("no_time_zone", "time has no zone.")


def corrected(first, hours, until=300, wait=0):
    watched = Watched(Policy(default=Calibration(correction_wait_hours=wait)))
    provisional = labels(range(until), change=lambda hour, value: first(value) if hour in hours else value)
    watched.live(forecasts(range(until + 2)) + provisional + labels(hours, lambda hour: hour + 2))
    return watched


def test_corrections_that_matter_name_the_setting_and_clear_when_they_stop():
    watched = corrected(lambda value: value + 3, range(100), until=400)
    assert states(watched)[-2:] == ["revised", "ok"] and states(watched).count("revised") == 1
    assert "correction_wait_hours" in raised(watched, "revised")[1]


@pytest.mark.parametrize(
    ("first", "hours", "wait"),
    [(lambda value: value + 0.01, range(298), 0), (lambda _: 0.0, [150], 0), (lambda _: 0.0, range(298), 3)],
    ids=["small", "rare", "waited for"],
)
def test_other_corrections_raise_nothing(first, hours, wait):
    assert states(corrected(first, hours, wait=wait)) == ["warming", "ok"]


def after(marks, watched=None, kind=LABEL):
    if watched is None:
        watched = Watched()
        watched.live(forecasts(range(60)) + labels(range(60)))
    for mark in marks:
        watched.board.note_marks(Marks("a", kind, mark, CAUSE if mark == "x" else None), watched.now + 1)
        watched.take([], watched.now + 1)
    return watched


@pytest.mark.parametrize("marks", ["x", "xxx", "x." * 30, "x...." * 10])
def test_some_rejections_are_not_most(marks):
    assert states(after(marks)) == ["warming", "ok"]


def test_most_are_and_the_reason_is_given_also_after_a_restart():
    watched = after("x" * 5, after("x" * 6).restarted())
    assert watched.state("a") == "rejected" and "no_time_zone: time has no zone." in raised(watched, "rejected")[1]
    assert states(after("." * 10, watched)) == ["warming", "ok", "rejected", "ok"]


def test_a_series_that_has_only_been_rejected_has_a_state_too():
    assert states(after("x", Watched(), FORECAST)) == ["rejected"]
