import copy
import json
import math
import pickle
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from eci_stream import Calibration, Calibrator, InputError
from eci_stream.calibration import calibrator as module

OGD = Calibration("ogd", rate=1, sides="upper")


def test_a_label_is_learned_once_and_only_for_a_forecast():
    calibrator = Calibrator(OGD)
    calibrator.issue(0, 10.0)
    assert [calibrator.learn(time, 15.0) for time in (5, 0, 0)] == [False, True, False]
    prediction = calibrator.issue(1, 10.0)
    assert (prediction.labels_seen, prediction.status, prediction.bounds()) == (1, "warming", (-math.inf, 10.9))


def test_only_the_latest_forecast_for_a_time_is_learned_from():
    calibrator = Calibrator(OGD)
    calibrator.issue(0, 10.0)
    calibrator.issue(0, 20.0)
    calibrator.learn(0, 15.0)
    assert calibrator.issue(1, 0.0).bounds()[1] == pytest.approx(-0.1)


def test_the_producers_band_is_what_gets_calibrated():
    assert Calibrator(Calibration("eci")).issue(0, 10.0, band=(7.0, 12.0)).bounds() == (7.0, 12.0)


@pytest.mark.parametrize(
    "spelling",
    [
        1_772_366_400_000,
        np.int64(1_772_366_400_000),
        datetime(2026, 3, 1, 22, tzinfo=timezone(timedelta(hours=10))),
        np.datetime64("2026-03-01T12:00"),
        pd.Timestamp("2026-03-01T12:00"),
    ],
)
def test_two_spellings_of_one_instant_join(spelling):
    calibrator = Calibrator(OGD)
    calibrator.issue(datetime(2026, 3, 1, 12, tzinfo=UTC), 1.0)
    assert calibrator.learn(spelling, 2.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.issue(1, math.nan), "forecast must be a finite number"),
        (lambda c: c.issue(1, "5"), "forecast must be a finite number"),
        (lambda c: c.issue(1, 0.0), "log scale needs positive"),
        (lambda c: c.issue(1, 1.0, band=(1.0, math.inf)), "band must be a finite number"),
        (lambda c: c.issue(1.5, 1.0), "datetime or whole epoch milliseconds"),
        (lambda c: c.issue(pd.NaT, 1.0), "datetime or whole epoch milliseconds"),
        (lambda c: c.learn(0, math.inf), "actual must be a finite number"),
        (lambda c: Calibrator("eci"), "Give a Calibration"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(call, message):
    calibrator = Calibrator(OGD.override(log=True))
    calibrator.issue(0, 1.0)
    before = calibrator.save()
    with pytest.raises(InputError, match=message):
        call(calibrator)
    assert calibrator.save() == before


def test_a_log_scale_does_not_learn_from_a_label_it_cannot_take():
    calibrator = Calibrator(OGD.override(log=True))
    calibrator.issue(0, 1.0)
    assert not calibrator.learn(0, -3.0)
    assert calibrator.issue(1, 1.0).labels_seen == 0


@pytest.mark.parametrize("level", [None, 0.9])
def test_with_several_levels_one_of_them_must_be_named(level):
    with pytest.raises(InputError, match=r"0\.5, 0\.8"):
        Calibrator(OGD.override(levels=[0.5, 0.8])).issue(0, 1.0).bounds(level)


def test_the_oldest_forecasts_stop_waiting_at_the_limit(monkeypatch):
    monkeypatch.setattr(module, "_MAX_WAITING", 2)
    calibrator = Calibrator(OGD)
    for time in range(3):
        calibrator.issue(time, 1.0)
    assert [calibrator.learn(time, 1.0) for time in range(3)] == [False, True, True]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_is_independent(duplicate):
    original = Calibrator(OGD)
    original.issue(0, 1.0)
    assert duplicate(original).learn(0, 5.0)
    assert original.issue(1, 1.0).labels_seen == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade eci-stream"),
        ({"format": "other"}, "damaged"),
        ({"state": "AAAA"}, "damaged"),
        ({"waiting": [[0, "!"]]}, "damaged"),
        ({"calibration": {"method": "eci"}}, "damaged"),
    ],
)
def test_a_save_that_does_not_fit_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        Calibrator.load(json.dumps(json.loads(Calibrator(OGD).save()) | change).encode())


@pytest.mark.parametrize("saved", [b"", b"\xff\x00", b"[]", b"[" * 100_000], ids=["empty", "binary", "array", "deep"])
def test_other_bytes_are_refused(saved):
    with pytest.raises(InputError, match="damaged"):
        Calibrator.load(saved)
