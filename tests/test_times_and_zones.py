"""Every way in takes the same times and the same zones."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from eci_stream import Calibration, Calibrator, InputError, replay
from eci_stream.cli.moments import _moment
from eci_stream.engine.times import parse_time
from eci_stream.instants import epoch_ms
from eci_stream.settings import Settings
from eci_stream.zones import zone_named

MIDNIGHT = 1_772_323_200_000  # 2026-03-01 in UTC
OGD = Calibration("ogd")
NAIVE = [
    "2026-03-01",
    "2026-03-01 00:00",
    date(2026, 3, 1),
    datetime.fromisoformat("2026-03-01T00:00:00.0009"),
    np.datetime64("2026-03-01"),
    np.datetime64("2026-03-01T00:00:00.000000001"),
    pd.Timestamp("2026-03-01"),
]
EXACT = [
    MIDNIGHT,
    float(MIDNIGHT),
    np.int64(MIDNIGHT),
    "2026-03-01t10:00+10",
    np.str_("2026-03-01T00:00:00Z"),
    datetime(2026, 3, 1, tzinfo=UTC),
    pd.Timestamp("2026-03-01 01:00", tz="Europe/Paris"),
]


@pytest.mark.parametrize("time", NAIVE + EXACT, ids=repr)
def test_calibrator_and_replay_take_every_kind_of_time_and_assume_utc(time):
    calibrator = Calibrator(OGD)
    calibrator.issue(MIDNIGHT, 1.0)
    assert calibrator.learn(time, 2.0)
    times = np.array([time, MIDNIGHT], dtype=object)
    assert replay(time=times, forecast=[1, None], actual=[None, 2], calibration=OGD).actual[0] == 2


@pytest.mark.parametrize("time", NAIVE, ids=repr)
def test_a_time_with_no_zone_needs_one(time):
    assert epoch_ms(time, zone_named("Europe/Paris")) == MIDNIGHT - 3_600_000
    with pytest.raises(InputError, match="has no time zone"):
        epoch_ms(time, None)


@pytest.mark.parametrize(
    "time", ["soon", "1701011200000", 1.5, True, pd.NaT, np.datetime64("NaT"), np.ma.masked], ids=repr
)
def test_what_is_no_time_is_refused(time):
    with pytest.raises(InputError, match="is not a time"):
        Calibrator(OGD).issue(time, 1.0)


@pytest.mark.parametrize("kind", [str, np.datetime64, pd.Timestamp, datetime.fromisoformat])
def test_a_repeated_hour_is_not_guessed(kind):
    with pytest.raises(InputError, match="repeated or skipped"):
        epoch_ms(kind("2026-10-25T02:30"), zone_named("Europe/Paris"))


def test_events_keep_to_rfc_3339():
    with pytest.raises(InputError, match="is not a time"):
        parse_time("2026-03-01", UTC)


@pytest.mark.parametrize(("name", "hours"), [("+10:00", 10), ("UTC-3:30", -3.5), ("asia/tokyo", 9), ("UTC", 0)])
def test_the_setting_takes_what_the_flag_takes(name, hours):
    settings = Settings(tz=name)
    assert parse_time("2026-03-01T00:00", settings.zone()) == MIDNIGHT - hours * 3_600_000
    for text in ("2026-03-01", "20260301", "2026-03-01T00"):
        assert _moment("--since", text, settings) == datetime(2026, 3, 1, tzinfo=UTC) - timedelta(hours=hours)


def test_a_period_may_start_on_a_day_that_has_no_midnight():
    assert _moment("--since", "2026-09-06", Settings(tz="America/Santiago")) == datetime(2026, 9, 6, 4, tzinfo=UTC)


def test_a_masked_actual_is_a_missing_label():
    calibrator = Calibrator(OGD)
    calibrator.issue(0, 1.0)
    assert not calibrator.learn(0, np.ma.masked)
    assert not calibrator.learn(0, np.ma.array(5.0, mask=True))
    assert calibrator.learn(0, np.ma.array([5.0], mask=[False])[0])
