"""Long downloads in operators' layouts. Each row's value is its place in time, so any row out of place shows."""

import json
from datetime import UTC, datetime, timedelta
from itertools import groupby
from zoneinfo import ZoneInfo

import pytest

from eci_stream.errors import InputError

COLUMNS = {"forecast_col": "f", "actual_col": "a"}


def local_times(zone, minutes=60, first="2024-03-01", last="2024-11-10"):
    start, end = (datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC) for day in (first, last))
    step = timedelta(minutes=minutes)
    return [(start + step * count).astimezone(ZoneInfo(zone)) for count in range((end - start) // step)]


def days_of(times):
    return [list(day) for _, day in groupby(times, datetime.date)]


def in_place(times):
    return [(f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}", place) for place, time in enumerate(times)]


def hours(*start, then):
    return [*start, *range(then, 25)]


NUMBERINGS = {
    "2A after 2": ("Europe/Warsaw", hours(1, then=3), hours(1, 2, "2A", then=3)),
    "2A after 2, and no 3 in spring": ("Europe/Warsaw", hours(1, 2, then=4), hours(1, 2, "2A", then=3)),
    "3A and 3B": ("Europe/Berlin", hours(1, 2, then=4), hours(1, 2, "3A", "3B", then=4)),
    "3 twice": ("Europe/Berlin", hours(1, 2, then=4), hours(1, 2, 3, then=3)),
    "counted on": ("Europe/Madrid", range(1, 24), range(1, 26)),
    "02*": ("America/Edmonton", hours(1, then=3), hours(1, 2, "02*", then=3)),
    "2 twice": ("America/Edmonton", hours(1, then=3), hours(1, 2, then=2)),
    "a lost number": ("America/Edmonton", hours(1, then=3), hours(1, 2, "", then=3)),
    "25 after 2": ("America/Los_Angeles", hours(1, 2, then=4), hours(1, 2, 25, then=3)),
}


@pytest.mark.parametrize("form", ["as published", "newest first", "floats"])
@pytest.mark.parametrize("name", NUMBERINGS)
def test_numbered_hours_through_both_changes_of_the_clock(read, name, form):
    zone, spring, autumn = NUMBERINGS[name]
    times = local_times(zone)
    labels = [label for day in days_of(times) for label in {23: spring, 24: range(1, 25), 25: autumn}[len(day)]]
    if form == "floats":
        labels = [float(label) if isinstance(label, int) else label for label in labels]
    rows = [f"{time:%Y-%m-%d};{labels[place]};{place};{place}" for place, time in enumerate(times)]
    text = "\n".join(["Date;Hour;f;a", *rows[:: -1 if form == "newest first" else 1]])
    assert read(text, tz=zone, time_col=("Date", "Hour"), **COLUMNS).actuals == in_place(times)


@pytest.mark.parametrize("days", [("2024-03-29", "2024-04-03"), ("2024-10-25", "2024-10-30")])
def test_quarter_hours_under_one_date_a_day_with_titles_repeated(read, days):
    times = local_times("Europe/Berlin", 15, *days)
    places, lines = iter(range(len(times))), []
    for count, day in enumerate(days_of(times)):
        if count % 3 == 0:
            lines += ["Wind;;;", f"{day[0]:%Y %B};;;", ";;;", "Datum;Position;f;a;"]
        lines += [f"{time.date() if not at else ''};{at + 1};0;{next(places)};;" for at, time in enumerate(day)]
    file = read("\n".join(lines), tz="Europe/Berlin", time_col=("Datum", "Position"), **COLUMNS)
    assert file.actuals == in_place(times)


def test_a_spreadsheet_s_count_of_days_beside_an_hour(read):
    rows = [f"{45413 + hour // 24};{hour % 24 + 1};1;{hour}" for hour in range(48)]
    file = read("\n".join(["Date;Hour;f;a", *rows]), tz="UTC", time_col=("Date", "Hour"), **COLUMNS)
    assert file.actuals == in_place(local_times("UTC", 60, "2024-05-01", "2024-05-03"))
    assert "45413 as a spreadsheet's count of days" in file.notices


def test_a_day_that_lost_its_date_is_not_taken_for_the_day_before(read):
    rows = [f"{'2024-05-01' if not hour else ''};{hour % 24 + 1};1;{hour}" for hour in range(48)]
    with pytest.raises(InputError, match="line 26: the date is empty"):
        read("\n".join(["Date;Hour;f;a", *rows]), tz="UTC", time_col=("Date", "Hour"), **COLUMNS)


def test_reports_of_several_tables_whose_rows_all_start_alike(read):
    times = local_times("UTC", 30, "2024-05-01", "2024-05-02")
    lines = []
    for place, time in enumerate(times):
        stamp = f'"{time:%Y/%m/%d %H:%M:%S}"'
        lines += [
            f"C,MARKET,DISPATCH,PUBLIC,{time:%Y/%m/%d},{time:%H:%M:%S},0001,7,8",
            "I,DISPATCH,PRICE,1,WHEN,REGION,PRICE,CAP",
            f"D,DISPATCH,PRICE,1,{stamp},north,-1,-1",
            "I,DISPATCH,DEMAND,1,WHEN,REGION,f,a",
            f"D,DISPATCH,DEMAND,1,{stamp},north,0,{place}",
            "I,DISPATCH,FLOW,1,WHEN,LINE,MW,LOSS",
            f"D,DISPATCH,FLOW,1,{stamp},north,-1,-1",
            'C,"END OF REPORT",8',
        ]
    file = read("\n".join(lines), tz="UTC", time_col="WHEN", series_col="REGION", **COLUMNS)
    assert file.actuals == in_place(times)


def test_a_table_far_below_another(read):
    text = "day,price\n" + "2024-05-01,3\n" * 500 + "\ntime,f,a\n2024-05-01T00:00Z,1,2\n"
    assert read(text, **COLUMNS).actuals == [("2024-05-01T00:00:00Z", 2)]


def test_json_with_an_array_for_each_day_through_the_repeated_hour(read):
    times = local_times("Europe/Amsterdam", 15, "2024-10-26", "2024-10-29")
    places = iter(range(len(times)))
    days = [
        {"id": at, "Period": {"Points": [{"time": f"{t:%Y-%m-%dT%H:%M}", "f": "0", "a": next(places)} for t in day]}}
        for at, day in enumerate(days_of(times))
    ]
    text = json.dumps({"Response": {"links": [{"next": None}], "TimeSeries": days}})
    assert read(text, tz="Europe/Amsterdam", **COLUMNS).actuals == in_place(times)


def test_json_arrays_that_both_fit_must_be_chosen_between(read):
    text = json.dumps({kind: [{"time": 0, "f": 1, "a": len(kind)}] for kind in ("wind", "solar")})
    with pytest.raises(InputError, match=r"--sheet one of \['wind', 'solar'\]"):
        read(text, **COLUMNS)
    assert read(text, sheet="solar", **COLUMNS).actuals == [("1970-01-01T00:00:00Z", 5)]


def test_a_series_named_by_the_element_that_holds_its_rows(read):
    sites = [{"name": name, "rows": [{"time": 0, "f": 1, "a": len(name)}]} for name in ("east", "north")]
    assert read(json.dumps({"sites": sites}), series_col="sites.name", **COLUMNS).series == {"east", "north"}


def test_a_series_that_takes_two_columns_to_name(read):
    rows = [
        f"2024-05-01T{hour:02}:00Z,{area},{kind},{len(kind)},{hour}"
        for hour in range(24)
        for area in ("DK1", "DK2")
        for kind in ("Solar", "Wind")
    ]
    text = "\n".join(["time,area,kind,f,a", *rows])
    with pytest.raises(InputError, match="'kind' tells them apart, give it to another --series-col"):
        read(text, series_col="area", **COLUMNS)
    assert read(text, series_col=("area", "kind"), **COLUMNS).series == {
        "DK1/Solar",
        "DK1/Wind",
        "DK2/Solar",
        "DK2/Wind",
    }


def test_wide_forecasts_beside_long_actuals_through_the_repeated_hour(read, save):
    hourly, often = (local_times("America/New_York", step, "2024-11-02", "2024-11-05") for step in (60, 5))
    forecasts = ["Time Stamp,West,East", *(f"{time:%m/%d/%Y %H:%M},{at},-1" for at, time in enumerate(hourly))]
    actuals = ["Time Stamp,Time Zone,Name,Load"]
    for at, time in enumerate(often):
        actuals += [f"{time:%m/%d/%Y %H:%M:%S,%Z},EAST,-1", f"{time:%m/%d/%Y %H:%M:%S,%Z},WEST,{at}"]
    options = {"tz": "America/New_York", "forecast_col": "West", "actual_col": "Load", "series_col": "Name"}
    options["actuals"] = save("\n".join(actuals))
    file = read("\n".join(forecasts), series="WEST", **options)
    assert (file.forecasts, file.actuals) == (in_place(hourly), in_place(often))
    with pytest.raises(InputError, match="Did you mean 'WEST'"):
        read("\n".join(forecasts), series="West", **options)
