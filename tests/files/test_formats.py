"""One table, saved in many ways, gives one result."""

import bz2
import gzip
import io
import json
import lzma
import random
import zipfile
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from eci_stream.errors import InputError

HEADER = ["series", "time", "forecast", "actual"]
ROWS = [
    [series, datetime(2026, 3, 13, hour, tzinfo=UTC), 1000.25 * hour - 7, None if hour == 2 else 990.5 * hour]
    for series in ("Zürich", "Genève")
    for hour in range(4)
]
LINES = [",".join(HEADER)] + [f"{s},{t:%Y-%m-%dT%H:%M:%SZ},{f},{'' if a is None else a}" for s, t, f, a in ROWS]
CLEAN = "\n".join(LINES) + "\n"
RECORDS = [dict(zip(HEADER, [s, t.isoformat(), f, a], strict=True)) for s, t, f, a in ROWS]


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([cell.replace(tzinfo=None) if isinstance(cell, datetime) else cell for cell in row])
    book.save(saved)
    return saved.getvalue()


def zipped(**members):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return saved.getvalue()


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons and decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "spaces": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "header case": CLEAN.replace(LINES[0], " Series,TIME ,\u00a0Forecast,Actual"),
    "titles and footers": f'"Load, by city"\nExported 2026-03-14\n\n{CLEAN}\nTotal,,1,2\nFrom: a, b, c, d, e\n',
    "units": CLEAN.replace("actual\n", "actual\n,UTC,MW,MW\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "joined end to end": "\n".join([*LINES[:4], "\ufeff" + LINES[0], *LINES[4:]]),
    "shuffled": "\n".join([LINES[0], *random.Random(1).sample(LINES[1:], 8)]),
    **{f"missing as {word}": CLEAN.replace(",\n", f",{word}\n") for word in ("N/A", "ND", "-", "n/e", "NaN", "#N/A")},
    "no-break spaces and split accents": CLEAN.replace("Zürich", "Zu\u0308rich\u00a0", 1),
    "padded with NUL": CLEAN.replace("Zürich", "Zürich\0", 1),
    "an unrelated date column": CLEAN.replace("\n", ",2020-01-01 09:00\n").replace("2020-01-01 09:00", "date", 1),
    "json with comments": "// Load\n" + "\n# and\n".join(map(json.dumps, RECORDS)),
    "each line in quotes": "".join(
        '"{}"\n'.format(line.replace(",", ',""', 1).replace("Z,", 'Z"",').replace("time,", 'time"",')) for line in LINES
    ),
    "nixtla": CLEAN.replace(LINES[0], "unique_id,ds,AutoETS,y"),
    "nixtla with a note": CLEAN.replace("\n", ",note\n").replace(LINES[0], "unique_id,ds,AutoETS,y"),
    "a header twice, above an empty row": CLEAN.replace("\n", ",actual\n").replace("\n", "\n \n,,,,\n", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "bzip2 at level 1": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(load=CLEAN),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json array": json.dumps(RECORDS, indent=2),
    "json envelope": json.dumps({"total": 8, "records": RECORDS}),
    "parquet": pd.DataFrame(ROWS, columns=HEADER).to_parquet(),
    "parquet with a zoned index": pd.DataFrame(ROWS, columns=HEADER)
    .set_index("time")
    .tz_convert("Asia/Tokyo")
    .to_parquet(),
    "xlsx": workbook(notes=[["Read me"]], data=[["Load"], [], HEADER, *ROWS]),
    "xlsx with dates and times apart": workbook(
        data=[
            ["series", "date", "time", "forecast", "actual"],
            *([s, t.date(), time(t.hour), f, a] for s, t, f, a in ROWS),
        ]
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_reads_as_the_clean_file(read, name):
    clean = read(CLEAN)
    assert (len(clean.forecasts), len(clean.actuals), clean.notices) == (8, 6, "")
    assert read(SAME[name], tz="UTC").events == clean.events


def test_forecasts_and_actuals_in_two_files_with_their_own_headers(read, save):
    forecasts = "unique_id,Start,MW\n" + "".join(f"{s},{t},{f}\n" for s, t, f, _ in ROWS)
    actuals = "series;When;MW\n" + "".join(f"{s};{t};{a}\n" for s, t, _, a in ROWS)
    options = {"time_col": ("Start", "When"), "forecast_col": "MW", "actual_col": "MW"}
    assert read(forecasts, actuals=save(actuals), **options).events == read(CLEAN).events
    with pytest.raises(InputError, match="No actual in"):
        read(forecasts, actuals=save(actuals.replace("2026", "2025")), **options)


def test_a_code_page_is_found_by_its_header_and_can_be_given(read):
    city = "Київ"
    text = f"series,time,Прогноз,actual\n{city},2026-03-01T00:00Z,1,2\n"
    file = read(text.encode("cp1251"), forecast_col="Прогноз")
    assert file.series == {city}
    assert "line 2: the file is not UTF-8. Read as cp1251" in file.notices
    assert read(CLEAN.replace("Genève", "Łódź").encode("cp1250"), encoding="cp1250").series == {"Zürich", "Łódź"}


def test_a_sheet_must_be_named_when_several_fit(read):
    book = workbook(north=[HEADER, *ROWS[:4]], south=[HEADER, *ROWS[4:]])
    with pytest.raises(InputError, match=r"--sheet one of \['north', 'south'\]"):
        read(book, tz="UTC")
    assert read(book, tz="UTC", sheet="South").series == {"Genève"}


def test_a_spreadsheet_s_24_00(read):
    book = workbook(data=[["date", "time", "forecast"], [ROWS[0][1].date(), timedelta(hours=24), 1]])
    assert read(book, tz="UTC").times == ["2026-03-14T00:00:00Z"]


def test_nixtla_cross_validation_is_issued_at_its_cutoff(read):
    text = ",unique_id,ds,cutoff,y,ETS,ETS-lo-90,ETS-hi-90\n0,7,2026-01-03,2026-01-01,5,4,1,9\n"
    assert read(text).events[0] == (1767225600000, 1, "7", 1767398400000, 4, None, None, None)
    with pytest.raises(InputError, match=r"--forecast-col.*'ETS', 'Naive'"):
        read("unique_id,ds,y,ETS,Naive\na,2026-01-03,5,4,3\n")


def test_horizons_keep_their_type(read):
    rows = "".join(f"2026-01-01T00:00Z,1,{horizon}\n" for horizon in ("3", "4.0", "d+1", "07", ""))
    assert {event[5] for event in read("time,forecast,horizon\n" + rows).events} == {3, 4, "d+1", "07", None}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "it is empty"),
        (LINES[0], {}, "line 1: there are no rows"),
        (CLEAN.replace("time", "when"), {}, "line 1: found no time column. Name yours with --time-col.*'when'"),
        ("Title\n" + CLEAN.replace("forecast", "guess"), {}, "line 2: found no forecast column.*--forecast-col"),
        (CLEAN, {"actual_col": "actuel"}, "no column 'actuel', which --actual-col names. Did you mean 'actual'"),
        (CLEAN.replace("forecast", "actual"), {}, "columns 3 and 4 are both named 'actual'"),
        (CLEAN.replace("993.25", "993,25"), {}, "line 3: there are 5 cells under a header of 4"),
        (CLEAN.replace("993.25", '"993.25'), {}, r'line 3: a quote \("\) is never closed'),
        (CLEAN.replace("993.25", "lots"), {}, "line 3: 'lots' in the column 'forecast' is not a number"),
        (CLEAN.replace("993.25", "inf"), {}, "line 3: 'inf' .* not a finite number"),
        (CLEAN.replace("2026-03-13T01:00:00Z", "soon"), {}, "line 3: the column 'time' has 'soon'"),
        (CLEAN + "Genève,,1,2\n", {}, "line 10: the column 'time' is empty"),
        (CLEAN + "Genève,2026-02-30T00:00:00Z,1,2\n", {}, "line 10: '2026-02-30T00:00:00Z' is not a date"),
        (CLEAN.replace("\nGenève", "\n", 1), {}, "line 6: the column 'series' is empty"),
        (CLEAN + CLEAN.replace("forecast,actual", "actual,forecast"), {}, "line 10: a second table starts here"),
        (CLEAN.replace("series", "city").replace("Genève,2026-03-13T00:00:00Z,-7", "Genève,2026-03-13T00:00:00Z,9")
         .replace("993.25", "1", 1).replace("1993.5", "2", 1), {}, "line 6: .*line 2.*'city'.*--series-col"),
        (CLEAN.replace("actual", "forecast_lower"), {}, "a band needs both"),
        (CLEAN, {"tz": "Europe/Berlim"}, "Did you mean Europe/Berlin"),
        (CLEAN, {"encoding": "klingon"}, "--encoding 'klingon' is not known"),
        (CLEAN.encode() + b"\x96", {}, "line 10: this is not utf-8"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 2: this is not utf-8"),
        (SAME["json lines"] + "\n{oops", {}, "line 9: this is not valid JSON"),
        (SAME["gzip"][:-20], {}, "damaged or cut short"),
        (SAME["parquet"][:-20], {}, "as Parquet"),
        (zipped(a=CLEAN, b=CLEAN), {}, "archive of 2 files"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), {}, "Excel 97-2003"),
        ("<!DOCTYPE html><p>Log in", {}, "web page"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) and "\n" not in value else "",
)  # fmt: skip
def test_says_what_is_wrong(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (CLEAN + "Genève,2026-03-13T09:00:00Z,12", "line 10: 1 row ended early"),
        (CLEAN + "Total,,1,2\n", "line 10: skipped 1 row with no time"),
        (CLEAN + "Genève,2026-03-13T00:00:00Z,1,2\n", "line 10: this row has the series and time of line 6"),
        (CLEAN.replace("actual\n", "actual,isued_at\n"), "'isued_at' is ignored"),
        (CLEAN.replace("Genève", "GENEVE.", 1), "line 7: 'Genève' and 'GENEVE.' count as two series"),
    ],
    ids=["cut short", "total", "repeat", "misspelt", "look-alikes"],
)
def test_says_what_it_made_of_an_oddity(read, content, notice):
    assert notice in read(content).notices


@settings(derandomize=True, max_examples=400, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(sorted(SAME)), st.lists(st.tuples(st.integers(0), st.binary(max_size=3)), min_size=1, max_size=3)
)
def test_a_damaged_file_is_read_or_refused_with_a_sentence(read, name, edits):
    data = bytearray(SAME[name].encode() if isinstance(SAME[name], str) else SAME[name])
    for place, replacement in edits:
        data[place % len(data) : place % len(data) + 2] = replacement
    with suppress(InputError):
        events = read(bytes(data), tz="Europe/Berlin").events
        assert events
        assert [event[:2] for event in events] == sorted(event[:2] for event in events)
