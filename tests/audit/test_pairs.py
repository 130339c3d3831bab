"""Intervals that meet their outcomes in one batch, in the bytes that the worker publishes."""

import random

import msgspec
import pytest

from eci_stream.audit import pairs
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.events import forecast_event, label_event
from eci_stream.engine.policy import Policy
from eci_stream.engine.published import Bounds, Quantile
from eci_stream.kafka.spans import Spans
from tests.audit.filling import HOUR, START, FakeRecord

LATER = START + 1
MANY = Calibration(levels=(0.5, 0.9), quantiles=(0.1, 0.9))


def published(calibration, name="a"):
    """200 intervals, and the outcomes of all but the last."""
    chance, events = random.Random(1), []
    for time in range(START, START + 200 * HOUR, HOUR):
        events += forecast_event(name, time, 0.0, time - HOUR), label_event(name, time, chance.gauss(0, 1), time)
    output = Engine(Policy(default=calibration)).apply(events[:-1], START, decoded=True)
    return output.interval_structs, output.outcome_structs


def without_pairs(*topics):
    left = pairs.without_pairs(*map(Spans.of, topics))
    return tuple([FakeRecord(one.offset, one.timestamp, one.key, one.value) for one in spans] for spans in left)


def records(events, timestamp=START):
    return [FakeRecord(offset, timestamp, None, msgspec.json.encode(event)) for offset, event in enumerate(events)]


@pytest.mark.parametrize("calibration", [Calibration(), MANY])
@pytest.mark.parametrize("name", ["a", 'Łódź ,"labels_seen":1,"covered":true,"missed":null'])
@pytest.mark.parametrize("settled_at", [START, LATER])
def test_every_settled_interval_is_paired(calibration, name, settled_at):
    intervals, outcomes = published(calibration, name)
    assert {outcome.intervals[0].missed for outcome in outcomes} == {None, "below", "above"}
    assert without_pairs(records(intervals), records(outcomes, settled_at)) == (records(intervals)[-1:], [])


def test_kept_fields_do_not_part_a_pair():
    intervals, outcomes = published(MANY)
    kept = [msgspec.structs.replace(one, extra={"a": 1, "labels_seen": [2], "extra": [3]}) for one in intervals[:-1]]
    assert without_pairs(records(kept), records(outcomes, LATER)) == ([], [])


@pytest.mark.parametrize(
    "difference",
    [
        lambda interval: {"intervals": [interval.intervals[0], Bounds(0.9, -1.0, 1.0)]},
        lambda interval: {"intervals": interval.intervals[:1]},
        lambda interval: {"intervals": interval.intervals[1:]},
        lambda _: {"quantiles": [Quantile(0.5, 0.0)]},
        lambda _: {"quantiles": None},
        lambda _: {"status": "warming"},
        lambda _: {"method": "eci"},
        lambda _: {"issued_at": "2001-01-01T00:00:00Z"},
    ],
)
def test_another_interval_with_the_same_id_still_waits(difference):
    intervals, outcomes = published(MANY)
    again = msgspec.structs.replace(intervals[-2], **difference(intervals[-2]))
    read = records([again], LATER), records(outcomes[-1:])
    assert without_pairs(*read) == read


def test_what_the_worker_did_not_write_is_left_for_the_parser():
    for value in (None, b"", b"\xff", b',"labels_seen":'):
        strays = [FakeRecord(0, START, None, value)], [FakeRecord(0, LATER, None, value)]
        assert without_pairs(*strays) == strays
