"""Operators' downloads, against instants and values worked out from their first and last lines."""

from datetime import datetime, timedelta

import pytest

from eci_stream.errors import InputError


def steps(first, minutes, count):
    start = datetime.fromisoformat(first)
    return [f"{start + timedelta(minutes=minutes * step):%Y-%m-%dT%H:%M:%SZ}" for step in range(count)]


@pytest.fixture
def exports(shared_data):
    return shared_data / "exports"


def entsoe(zone):
    return {
        "time_col": "Time (CET/CEST)",
        "forecast_col": f"Day-ahead Total Load Forecast [MW] - BZN|{zone}",
        "actual_col": f"Actual Total Load [MW] - BZN|{zone}",
    }


def test_entsoe_in_autumn_has_both_passes_through_the_repeated_hour(read, exports):
    file = read(exports / "entsoe_load_CH_autumn_dst.csv", **entsoe("CH"), tz="Europe/Zurich")
    assert file.times == steps("2023-10-22T18:00", 60, 300)
    assert dict(file.forecasts)["2023-10-29T00:00:00Z"] == 6767
    assert dict(file.actuals)["2023-10-29T01:00:00Z"] == 6490
    assert not file.notices


def test_entsoe_in_spring_skips_the_blank_hour(read, exports):
    file = read(exports / "entsoe_load_CH_spring_dst.csv", **entsoe("CH"), tz="Europe/Zurich")
    assert file.times == steps("2023-03-19T19:00", 60, 299)
    assert dict(file.forecasts)["2023-03-26T01:00:00Z"] == 5759
    assert "line 152: skipped 1 row in an hour that does not exist" in file.notices


def test_entsoe_with_a_value_not_available(read, exports):
    path = exports / "entsoe_load_FI_na.csv"
    file = read(path, **entsoe("FI"), tz="CET")
    assert sorted(dict(file.forecasts + file.actuals)) == steps("2014-12-31T23:00", 60, 300)
    assert len(file.events) == 600 - path.read_text().count("N/A") == 599


def test_entsoe_without_a_zone_suggests_one(read, exports):
    with pytest.raises(InputError, match=r"line 2: .*no UTC offset.*--tz Europe/Brussels"):
        read(exports / "entsoe_load_FI_na.csv", **entsoe("FI"))


def test_elia_newest_first_with_changing_offsets_and_a_band(read, exports):
    file = read(
        exports / "elia_ods032_solar_autumn_dst.csv",
        time_col="Datetime",
        forecast_col="Day-ahead 6PM forecast",
        actual_col="Measured & Upscaled",
        series_col="Region",
        lower_col="Day-ahead 6PM P10",
        upper_col="Day-ahead 6PM P90",
    )
    assert file.times == steps("2025-10-24T11:45", 15, 300)
    assert (file.series, file.actuals[-1][1], file.events[-2][4:]) == (
        {"Antwerp"},
        182.715,
        (117.507, None, 41.338, 222.311),
    )
    assert not file.notices


def test_rte_in_latin_1_with_values_in_an_hour_that_does_not_exist(read, exports):
    file = read(
        exports / "rte_eco2mix_spring_dst.xls",
        time_col=("Date", "Heures"),
        forecast_col="Prévision J-1",
        actual_col="Consommation",
        series_col="Périmètre",
        tz="Europe/Paris",
    )
    assert file.times == steps("2025-03-28T11:30", 15, 296)
    assert dict(file.actuals)["2025-03-30T01:00:00Z"] == 46542
    assert "line 152: skipped 4 rows" in file.notices


@pytest.mark.parametrize(
    ("column", "tz"),
    [
        ("UTC Time at End of Hour", None),
        ("UTC Time at End of Hour", "UTC"),
        ("Local Time at End of Hour", "America/Chicago"),
    ],
)
def test_eia_with_thousands_and_a_twelve_hour_clock(read, exports, column, tz):
    file = read(
        exports / "eia930_balance.csv",
        time_col=column,
        forecast_col="Demand Forecast (MW)",
        actual_col="Demand (MW)",
        series_col="Balancing Authority",
        tz=tz,
    )
    assert file.times == steps("2020-07-01T06:00", 60, 9)
    assert file.values == [1060, 990, 943, 915, 907, 939, 996, 1061, 1170]
    assert "--date-order" in file.notices
    assert "--decimal" in file.notices


def test_smard_with_forecasts_only(read, exports):
    file = read(
        exports / "smard_forecast_hourly_autumn_dst.csv",
        time_col="Datum von",
        forecast_col="Wind Onshore [MWh] Berechnete Auflösungen",
        tz="Europe/Berlin",
    )
    assert file.times == steps("2024-10-20T17:00", 60, 300)
    assert [dict(file.forecasts)[f"2024-10-27T0{hour}:00:00Z"] for hour in (0, 1)] == [9802.75, 9337.25]
    assert file.actuals == []


def test_aemo_with_actuals_only(read, exports):
    file = read(
        exports / "aemo_price_and_demand_spike.csv",
        time_col="SETTLEMENTDATE",
        actual_col="RRP",
        series_col="REGION",
        tz="Australia/Brisbane",
    )
    assert [time for time, _ in file.actuals] == steps("2024-02-12T15:30", 5, 300)
    assert (file.actuals[0][1], file.forecasts, file.series) == (68.44, [], {"VIC1"})
