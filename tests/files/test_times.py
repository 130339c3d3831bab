import random
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from eci_stream.errors import InputError


@pytest.fixture
def times(read):
    """Reads cells, or tuples of cells, as the time columns. The instants come back in the order of the rows."""

    def times(cells, header=("time",), **options):
        rows = [[*([cell] if isinstance(cell, str) else cell), number] for number, cell in enumerate(cells)]
        text = "\n".join(";".join(map(str, row)) for row in [[*header, "forecast"], *rows])
        file = read(text, time_col=header, **options)
        times.notices = file.notices
        return [time for time, _ in sorted(file.forecasts, key=lambda forecast: forecast[1])]

    return times


def instants(first, count, minutes=60):
    start = datetime.fromisoformat(first).replace(tzinfo=UTC)
    return [start + timedelta(minutes=minutes * step) for step in range(count)]


def texts(moments):
    return [f"{moment:%Y-%m-%dT%H:%M:%SZ}" for moment in moments]


@pytest.mark.parametrize(
    "cell",
    [
        "2026-03-14T12:30:00Z", "2026-03-14t12:30:00z", "2026-03-14 12:30:00+00", "2026-03-14T04:30:00-08:00",
        "2026-03-14T12:30:00-00:00", "2026-03-14 18:00 +0530", "2026-03-14 12:30:00.000 UTC", "20260314T1230Z",
        "2026-03-14T13:30:00+01:00[Europe/Paris]", "Sat, 14 Mar 2026 12:30:00 GMT", "03/14/2026 08:30 EDT",
        "1773491400000", "1773491400", "1773491400000000000", "46095.5625",
        "2026-03-14 13:30", "2026/03/14 13:30:00", "2026.3.14 13:30", "202603141330", "20260314 13:30",
        "14.03.2026 13:30", "14.3.26 13.30", "14/03/2026 13h30", "14-03-2026 13:30", "3/14/2026 1:30 PM",
        "3/14/2026 1:30:00\u202fp.m.", "14-MAR-2026 13:30", "14-Mar-26 13:30", "14MAR2026:13:30:00",
        "14/03/2026 13:30:00 PM",
        "Mar 14, 2026 1:30 PM", "March 14th, 2026 at 1:30pm", "14. März 2026 13:30 Uhr", "14 mars 2026 13:30",
        "2026年3月14日 13:30", "14/03/2026 - 13:30", "14.03.2026 13:30 - 14.03.2026 13:45",
        "14.03.2026 13:30 - 14.03.2026 13:45 (CET/CEST)", "14/03/2026 13:30:00 (CET) - 14/03/2026 13:45:00 (CET)",
        "14.03.2026 12:30 - 14.03.2026 12:45 (UTC)", "14.03.2026 13:30\u201313:45", "14.03.2026 13:30 to 13:45",
        "2026-03-14T12:30Z/2026-03-14T12:45Z",
    ],
)  # fmt: skip
def test_spellings_of_one_instant(times, cell):
    assert times([cell], tz="Europe/Berlin") == ["2026-03-14T12:30:00Z"]


@pytest.mark.parametrize(
    "cells",
    [
        ("2026-03-14", "13:30"), ("13:30", "14.03.2026"), ("2026-03-14T00:00:00", "13:30:00"), ("14-Mar-26", "1330"),
        ("3/14/2026 12:00:00 AM", "1:30 PM"), ("2026-03-14", "13:30 - 13:45"), ("2026", "3", "14", "13:30"),
        ("14.03.2026 13:30", "14.03.2026 13:45"), ("1773491400000", "2026-03-14"),
        ("03/14/2026 08:30:00", "EDT"), ("2026-03-14", "2026-03-14 13:30"), ("2026-03-14", "1899-12-30 13:30:00"),
    ],
)  # fmt: skip
def test_an_instant_in_several_columns(times, cells):
    assert times([cells], tuple("abcd"[: len(cells)]), tz="Europe/Berlin") == ["2026-03-14T12:30:00Z"]


def test_twelve_o_clock_and_24_00(times):
    cells = ["1/13/2026 12:00 AM", "1/13/2026 12:00 PM", "1/13/2026 24:00"]
    assert times(cells, tz="UTC") == texts(instants("2026-01-13", 3, 720))


@pytest.mark.parametrize("form", ["{:02}:00-{:02}:00", "{:02}\u00a0-\u00a0{:02}", "{}-{}"])
def test_a_range_of_hours_is_no_offset(times, form):
    cells = [("2026-01-13", form.format(hour, hour + 1)) for hour in range(24)]
    assert times(cells, ("day", "hours"), tz="UTC") == texts(instants("2026-01-13", 24))


def test_an_offset_is_no_range(times):
    assert times([f"2026-01-13 0{hour}:00-05:00" for hour in range(9)]) == texts(instants("2026-01-13T05:00", 9))


@pytest.mark.parametrize("cell", ["2026-01-01 25:00", "2026-01-01 24:30", "2026-01-01 13:00 AM", "1.77E+12", "12:30"])
def test_what_is_no_time(times, cell):
    with pytest.raises(InputError, match=r"line 3: .* which is no time"):
        times(["2026-01-01 00:00", cell], tz="UTC")


class TestDateOrder:
    def test_a_day_past_the_twelfth(self, times):
        assert times(["01/02/2026", "13/02/2026"], tz="UTC")[0] == "2026-02-01T00:00:00Z"
        assert times(["01/02/2026", "01/13/2026"], tz="UTC")[0] == "2026-01-02T00:00:00Z"
        assert "--date-order" not in times.notices

    def test_another_column(self, read):
        assert read("time,forecast,issued_at\n01/02/2026,1,31/01/2026", tz="UTC").times == ["2026-02-01T00:00:00Z"]

    @pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%m/%d/%y %H:%M", "%y/%m/%d %H:%M"])
    def test_regular_steps(self, times, form):
        moments = instants("2026-02-03", 72)
        assert times([moment.strftime(form) for moment in moments], tz="UTC") == texts(moments)
        assert "the only reading that gives regular steps" in times.notices

    def test_the_end_of_a_range(self, times):
        assert times(["01/02/2026 23:00 - 02/02/2026 00:00", "01/02/2026 22:00 - 01/02/2026 23:00"], tz="UTC") == [
            "2026-02-01T23:00:00Z",
            "2026-02-01T22:00:00Z",
        ]

    @pytest.mark.parametrize(
        ("cells", "tz"),
        [
            (["01/02/2026 00:00", "01/02/2026 01:00"], "UTC"),
            (["01/02/2026", "01/03/2026", "01/04/2026"], "UTC"),
            (["01/02/2026 1:00 PM"], "Australia/Brisbane"),
        ],
    )
    def test_with_no_evidence_it_asks(self, times, cells, tz):
        with pytest.raises(InputError, match=r"line 2: the date '01/02/2026' .*--date-order dmy or --date-order mdy"):
            times(cells, tz=tz)
        assert times(cells, tz=tz, date_order="dmy")[0].startswith("2026-02-01")

    def test_mixed_orders_are_refused(self, times):
        with pytest.raises(InputError, match=r"line 3: '02/14/2026' is not a date in the order dmy"):
            times(["13/02/2026", "02/14/2026"], tz="UTC")


class TestZones:
    def test_a_local_time_needs_one(self, times):
        with pytest.raises(InputError, match=r"line 2: .*no UTC offset.*--tz"):
            times(["2026-01-01 10:00"])

    def test_bare_dates_are_utc(self, times):
        assert times(["2026-01-01", "2026-02"]) == ["2026-01-01T00:00:00Z", "2026-02-01T00:00:00Z"]
        assert "midnight UTC" in times.notices

    @pytest.mark.parametrize("header", ["HourUTC", "datetime_beginning_utc", "INTERVALSTARTTIME_GMT", "MTU (UTC)"])
    def test_a_header_that_says_utc(self, times, header):
        assert times(["2026-01-01 10:00"], (header,)) == ["2026-01-01T10:00:00Z"]
        assert times(["2026-01-01 10:00"], (header,), tz="Europe/Oslo") == ["2026-01-01T10:00:00Z"]
        assert "as its header says" in times.notices

    @pytest.mark.parametrize("tz", ["+10:00", "UTC+10", "australia/brisbane"])
    def test_ways_to_name_one(self, times, tz):
        assert times(["2026-01-01 10:00"], tz=tz) == ["2026-01-01T00:00:00Z"]

    def test_winter_s_abbreviation_in_summer(self, times):
        cells = ["2026-07-01 12:00 (CET)"]
        with pytest.raises(InputError, match="--tz Europe/Brussels if it follows the clocks"):
            times(cells)
        assert times(cells, tz="Europe/Paris") == ["2026-07-01T10:00:00Z"]
        assert times(cells, tz="UTC+1") == ["2026-07-01T11:00:00Z"]


CHANGES = [
    ("Europe/Berlin", "2025-03-29T23:00", 23),
    ("Europe/Berlin", "2025-10-25T22:00", 25),
    ("Europe/London", "2025-03-30T00:00", 23),
    ("Europe/London", "2025-10-25T23:00", 25),
    ("America/Chicago", "2025-03-09T06:00", 23),
    ("America/Chicago", "2025-11-02T05:00", 25),
]


@pytest.mark.parametrize(("tz", "midnight", "hours"), CHANGES)
class TestTheDayTheClocksChange:
    @pytest.mark.parametrize("minutes", [60, 15])
    @pytest.mark.parametrize("direction", [1, -1])
    def test_wall_clock_times(self, times, tz, midnight, hours, minutes, direction):
        moments = instants(midnight, hours * 60 // minutes, minutes)[::direction]
        assert times([f"{moment.astimezone(ZoneInfo(tz)):%d.%m.%Y %H:%M}" for moment in moments], tz=tz) == texts(
            moments
        )

    def test_abbreviations_in_any_order(self, times, tz, midnight, hours):
        moments = random.Random(1).sample(instants(midnight, hours), hours)
        assert times([f"{moment.astimezone(ZoneInfo(tz)):%Y-%m-%d %H:%M %Z}" for moment in moments]) == texts(moments)

    @pytest.mark.parametrize("minutes", [60, 30, 15])
    def test_periods_that_count_on(self, times, tz, midnight, hours, minutes):
        moments = instants(midnight, hours * 60 // minutes, minutes)
        day = moments[0].astimezone(ZoneInfo(tz)).date()
        assert times([(day, number + 1) for number in range(len(moments))], ("day", "period"), tz=tz) == texts(moments)

    @pytest.mark.parametrize(
        ("header", "form", "first"), [("HourEnding", "{:02}:00", 1), ("HE", "{}", 1), ("hour", "{}", 0)]
    )
    def test_hours_that_follow_the_clock(self, times, tz, midnight, hours, header, form, first):
        starts = [moment.astimezone(ZoneInfo(tz)) for moment in instants(midnight, hours)]
        cells = [(start.date(), form.format(start.hour + first)) for start in starts]
        assert times(cells, ("day", header), tz=tz) == texts(instants(midnight, hours + 1)[first:][:hours])

    def test_an_hour_and_its_quarter(self, times, tz, midnight, hours):
        moments = instants(midnight, hours * 4, 15)
        starts = [moment.astimezone(ZoneInfo(tz)) for moment in moments]
        cells = [(start.date(), start.hour + 1, start.minute // 15 + 1) for start in starts]
        assert times(cells, ("DeliveryDate", "DeliveryHour", "DeliveryInterval"), tz=tz) == texts(moments)

    def test_ranges_with_abbreviations_only_at_the_change(self, times, tz, midnight, hours):
        moments, cells = instants(midnight, hours * 4 + 1, 15), []
        for ends in pairwise(moment.astimezone(ZoneInfo(tz)) for moment in moments):
            form = "%d/%m/%Y %H:%M:%S" + (" (%Z)" if ends[0].dst() != ends[1].dst() else "")
            cells.append(" - ".join(end.strftime(form) for end in ends))
        assert times(cells, tz=tz) == texts(moments[:-1])

    def test_ends_of_hours_on_the_wall_clock(self, times, tz, midnight, hours):
        moments = instants(midnight, hours + 1)[1:]
        cells = [f"{moment.astimezone(ZoneInfo(tz)):%Y-%m-%d %I:%M %p}" for moment in moments]
        assert times(cells, ("Local Time at End of Hour",), tz=tz) == texts(moments)

    def test_several_series_and_local_issue_times(self, read, tz, midnight, hours):
        moments, zone = instants(midnight, hours), ZoneInfo(tz)
        rows = [
            f"{name},{moment.astimezone(zone):%F %R},{(moment - timedelta(hours=1)).astimezone(zone):%F %R},1"
            for moment in moments
            for name in "ab"
        ]
        file = read("\n".join(["series,time,issued_at,forecast", *rows]), tz=tz)
        assert file.times == sorted(texts(moments) * 2)
        assert {event[3] - event[0] for event in file.events} == {3_600_000}


class TestTheRepeatedHour:
    AUTUMN = tuple(f"2025-10-26 0{hour}:00" for hour in (0, 1, 2, 2, 3, 4))
    EXPECTED = tuple(texts(instants("2025-10-25T22:00", 6)))

    def test_shuffled_rows_cannot_say_which_is_which(self, times):
        cells = [self.AUTUMN[row] for row in (5, 2, 4, 0, 3, 1)]
        with pytest.raises(InputError, match=r"line 3: 2025-10-26 02:00 happens twice.*--repeated-hour"):
            times(cells, tz="CET")
        assert times(cells, tz="CET", repeated_hour="in-order") == [self.EXPECTED[row] for row in (5, 2, 4, 0, 3, 1)]
        assert times(cells, tz="CET", repeated_hour="skip") == [self.EXPECTED[row] for row in (5, 4, 0, 1)]

    def test_a_lone_row_is_the_first_pass(self, times):
        assert times(self.AUTUMN[:3] + self.AUTUMN[4:], tz="CET") == [*self.EXPECTED[:3], *self.EXPECTED[4:]]
        assert "line 4: 2025-10-26 02:00 happens twice in CET but only once" in times.notices

    def test_rows_sorted_by_the_wall_clock(self, times):
        cells = [f"2025-10-26 {clock}" for clock in ("01:30", "02:00", "02:00", "02:30", "02:30", "03:00")]
        assert [time[11:16] for time in times(cells, tz="CET")] == [
            "23:30",
            "00:00",
            "01:00",
            "00:30",
            "01:30",
            "02:00",
        ]

    def test_passes_marked_a_and_b(self, times):
        assert times(["2025-10-26 2B:00", "2025-10-26 2A:00"], tz="CET") == [self.EXPECTED[3], self.EXPECTED[2]]

    @pytest.mark.parametrize(("extra", "header"), [("25", "OPR_HR"), ("02X", "Hour")])
    def test_an_extra_hour_after_the_one_it_repeats(self, times, extra, header):
        cells = [("2025-11-02", hour) for hour in (1, 2, extra, *range(3, 25))]
        assert times(cells, ("day", header), tz="America/Los_Angeles") == texts(instants("2025-11-02T07:00", 25))

    def test_an_hour_ending_marked_dst(self, times):
        cells = [f"11/02/2025 {clock}" for clock in ("02:00 DST", "01:00", "03:00", "02:00")]
        found = times(cells, ("Hour Ending",), tz="America/Chicago", date_order="mdy")
        assert [time[11:13] for time in found] == ["08", "06", "09", "07"]

    def test_reissued_forecasts(self, read):
        rows = [f"{time},2025-10-2{day}T12:00Z,{day}" for day in (4, 5) for time in self.AUTUMN]
        assert read("\n".join(["time,issued_at,forecast", *rows]), tz="CET").times == sorted(self.EXPECTED * 2)
