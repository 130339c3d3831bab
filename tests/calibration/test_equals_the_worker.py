"""With the same events, a `Calibrator` gives what the engine publishes, and warns where it warns."""

import math
import random
import warnings
from dataclasses import replace

import pytest

from eci_stream import Calibration, Calibrator, FeedWarning, InputError
from eci_stream.engine.events import FORECAST, forecast_event, label_event
from tests.engine.events import HOUR, engine

START = 1_767_225_600_000
CALIBRATIONS = [
    Calibration(levels=[0.8, 0.9]),
    Calibration(correction_wait_hours=3),
    Calibration("eci-auto-1"),
    Calibration("eci", lead_horizons=True, correction_wait_hours=1.5),
    Calibration(log=True, lead_horizons=True),
]


def ragged_feed(seed):
    """Reissues, some out of order or repeated, with labels that are late, missing or corrected."""
    rng, events = random.Random(seed), []
    for time in range(START, START + 250 * HOUR, HOUR):
        for lead in rng.sample(range(1, 30), rng.randint(1, 5)):
            event = forecast_event("a", time, 100 + rng.gauss(0, lead**0.5), time - lead * HOUR)
            events += [(event.known_at + rng.choice([0, 0, HOUR // 2]) * min(lead, 3) // 2, event)] * rng.choice(
                [1, 1, 1, 2]
            )
        observed = time + rng.randint(0, 3) * HOUR
        for _ in range(rng.choice([0, 1, 1, 1, 1, 2])):
            events.append((observed, label_event("a", time, 100 + rng.gauss(0, 9), observed)))
            observed += rng.randint(1, 4) * HOUR
    return [event for _, event in sorted(events, key=lambda pair: pair[0])]


def through(calibrator, events, seen):
    rows = []
    for place, event in enumerate(events):
        if event.kind != FORECAST:
            calibrator.learn(event.time, event.value, observed_at=event.known_at)
            continue
        p = calibrator.issue(event.time, event.value, issued_at=event.known_at)
        assert seen.setdefault(id(event), p) is p or repr(seen[id(event)]) == repr(p)
        if seen[id(event)] is p:
            values = (*(end for pair in zip(p.lower, p.upper, strict=True) for end in pair), *p.quantiles.values())
            rows.append([p.status, p.labels_seen, *(value if math.isfinite(value) else None for value in values)])
        if place % 97 == 0:
            calibrator = Calibrator.load(calibrator.save())
    return calibrator, rows


def rows_of(output):
    return [
        [
            interval["status"],
            interval["labels_seen"],
            *(one[end] for one in interval["intervals"] for end in ("lower", "upper")),
            *(one["value"] for one in interval.get("quantiles", ())),
        ]
        for interval in output.intervals
    ]


@pytest.mark.filterwarnings("ignore::eci_stream.FeedWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("calibration", CALIBRATIONS)
def test_the_same_bits_across_saves_and_a_change_of_levels(calibration, seed):
    events, joined, seen = ragged_feed(seed), engine(calibration), {}
    half = next(place for place in range(500, len(events)) if events[place].kind != FORECAST)
    calibrator, rows = through(Calibrator(calibration), events[:half], seen)
    assert rows == rows_of(joined.apply(events[:half]))
    changed = calibration.override(levels=[0.5, 0.9])
    calibrator.reconfigure(changed)
    joined.policy = replace(joined.policy, default=changed)
    assert through(calibrator, events[half:], seen)[1] == rows_of(joined.apply(events[half:]))


def test_it_warns_of_a_rolling_feed_and_of_corrections():
    calibrator = Calibrator(Calibration("ogd"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for time in range(START, START + 100 * HOUR, HOUR):
            for lead in (24, 1):
                calibrator.issue(time, 10.0, issued_at=time - lead * HOUR)
            assert calibrator.learn(time, 0.0) and not calibrator.learn(time, 11.0, observed_at=time + HOUR)
    assert [(one.category, one.message.reason) for one in caught] == [
        (FeedWarning, "rolling"),
        (FeedWarning, "corrections"),
    ]


def test_epoch_seconds_are_refused_and_counting_from_zero_is_not():
    calibrator = Calibrator(Calibration("ogd"))
    with pytest.raises(InputError, match=r"time is 1772368200, which looks like epoch seconds \(2026-03-01\)"):
        calibrator.issue(1_772_368_200, 1.0)
    with pytest.raises(InputError, match=r"issued_at .* epoch seconds"):
        calibrator.issue(START, 1.0, issued_at=START // 1000)
    calibrator.issue(0, 1.0)
    assert Calibrator.load(calibrator.save()).issue(1_772_368_200, 1.0).labels_seen == 0


def test_lead_horizons_ask_for_the_lead():
    with pytest.raises(InputError, match="Pass issued_at"):
        Calibrator(Calibration("ogd", lead_horizons=True)).issue(0, 1.0)
