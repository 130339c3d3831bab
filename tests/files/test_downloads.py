"""Downloads with numbered hours, several tables, repeated headers and nested rows."""

import json

import pytest

from tests.files.test_exports import steps
from tests.support.commands import eci

PSE = {
    "tz": "Europe/Warsaw",
    "time_col": ("Data", "Godzina"),
    "forecast_col": "Sumaryczna.generacja.JWCD",
    "actual_col": "Krajowe.zapotrzebowanie.na.moc",
}


@pytest.fixture
def downloads(shared_data):
    return shared_data / "downloads"


def pair(file, time):
    return dict(file.forecasts)[f"{time}:00Z"], dict(file.actuals)[f"{time}:00Z"]


def test_hours_1_2_2a_3(read, downloads):
    file = read(downloads / "pse_autumn.csv", **PSE)
    assert file.times == steps("2020-10-23T22:00", 60, 73)
    actuals = [pair(file, f"2020-10-25T{clock}")[1] for clock in ("00:00", "01:00", "22:00")]
    assert actuals == [14298.613, 14088.925, 15678.625]


def test_hours_1_3_4(read, downloads):
    file = read(downloads / "pse_spring.csv", **PSE)
    assert file.times == steps("2020-03-27T23:00", 60, 71)
    assert pair(file, "2020-03-29T00:00")[1] == 13816.75


def test_hours_saved_as_floats(read, downloads):
    columns = {"time_col": ("Date", "Hour"), "forecast_col": "Forecast AIL", "actual_col": "Actual AIL"}
    file = read(downloads / "aeso_float_hours.csv", tz="America/Edmonton", **columns)
    assert file.times == steps("2024-03-09T07:00", 60, 71)
    assert pair(file, "2024-03-10T08:00") == (9708, 9692)


def test_overlapping_windows_are_covered_at_each_lead(downloads):
    report = json.loads(eci("replay", downloads / "cv_overlap.csv", "--tz", "UTC", "--json").stdout)
    assert report["intervals"] == 880
    assert [lead["coverage"] for lead in report["coverage_by_lead"]] == pytest.approx([0.9] * 4, abs=0.05)


def test_a_column_for_each_zone_beside_a_row_for_each_zone(read, downloads):
    file = read(
        downloads / "nyiso_isolf.csv",
        tz="America/New_York",
        forecast_col="N.Y.C.",
        series="N.Y.C.",
        actuals=downloads / "nyiso_pal.csv",
        actual_col="Load",
        series_col="Name",
    )
    assert file.series == {"N.Y.C."}
    assert pair(file, "2017-11-22T05:00") == (4573, 4776.8)


def test_a_header_that_stands_twice(read, downloads):
    file = read(
        downloads / "aemo_forecast.csv",
        tz="+10:00",
        time_col="INTERVAL_DATETIME",
        series_col="REGIONID",
        forecast_col="OPERATIONAL_DEMAND_POE50",
        issued_col="RUN_DATETIME",
        actuals=downloads / "aemo_actual.csv",
        actual_col="OPERATIONAL_DEMAND",
    )
    assert (len(file.forecasts), len(file.actuals), len(file.series)) == (240, 40, 5)
    assert ("2026-05-27T18:30:00Z", 6477.5) in file.forecasts
    assert ("2026-05-27T18:30:00Z", 6412.7) in file.actuals


def test_a_date_on_each_day_s_first_row_only(read, downloads):
    columns = {"forecast_col": "prognostiziert [MW]", "actual_col": "tatsächlich [MW]"}
    file = read(downloads / "tennet_de.csv", tz="Europe/Berlin", time_col=("Datum", "Position"), **columns)
    assert file.times == steps("2006-09-30T22:00", 15, 192)
    assert pair(file, "2006-10-01T22:00") == (2356, 1892)


def test_rows_deep_in_json(read, downloads):
    columns = {"time_col": "timeInterval_start", "forecast_col": "scheduled_import", "actual_col": "measured_infeed"}
    file = read(downloads / "tennet_nl.json", tz="Europe/Amsterdam", **columns)
    assert file.times == steps("2025-01-26T23:00", 15, 96)
    assert pair(file, "2025-01-26T23:00") == (97.85, 2122.328)


@pytest.mark.parametrize("encoding", ["utf-8", "cp932"])
def test_one_table_among_several_in_two_downloads_joined(read, downloads, encoding):
    day = (downloads / "tepco_juyo-j.csv").read_bytes().decode()
    columns = {"forecast_col": "予測値\uff08万kW)", "actual_col": "当日実績(万kW)"}
    for days, text in enumerate([day, day + day.replace("2013/12/12", "2013/12/13")], 1):
        file = read(text.encode(encoding), tz="Asia/Tokyo", time_col=("DATE", "TIME"), **columns)
        assert file.times == [time for time, _ in file.actuals] == steps("2013-12-11T15:00", 60, 24 * days)
        assert pair(file, "2013-12-11T15:00") == (0, 3098)


def test_a_column_of_text_is_not_offered_as_a_bound(read, downloads):
    columns = {"forecast_col": "ForecastDayAhead", "actual_col": "ForecastCurrent", "series_col": "PriceArea"}
    file = read(downloads / "energinet.csv", time_col="HourUTC", **columns)
    assert pair(file, "2024-02-29T23:00") == (285.541656, 322.416656)
    assert not file.notices
