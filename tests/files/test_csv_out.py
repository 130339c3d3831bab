import csv
import io
from math import inf, nan

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eci_stream.engine.times import EARLIEST, LATEST, format_time
from eci_stream.files.csv_columns import ColumnWriter
from eci_stream.files.csv_out import cell, write_csv


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", "  =1"])
def test_text_that_could_run_stays_text(text):
    assert cell(text) == "'" + text


def test_other_values():
    values = [None, nan, inf, True, -3, -0.5, np.float64(0.1), "nsw/demand"]
    assert list(map(cell, values)) == ["", "", "", "true", "-3", "-0.5", "0.1", "nsw/demand"]


@settings(derandomize=True)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_round_trip(number):
    assert repr(float(cell(number))) == repr(number)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_delimiter_lets_a_formula_out(delimiter):
    stream, name = io.StringIO(), f"a{delimiter}=1+1"
    write_csv(stream, ["series"], [[name], ["a\r=1"]])
    rows = csv.reader(io.StringIO(stream.getvalue(), newline=""), delimiter=delimiter)
    assert list(rows) == [["series"], [name], ["a\r=1"]]


@pytest.mark.parametrize("name", ["plain", "=1", "", "a,b", 'a"b', "a;b", "a\tb", "a\nb", "a\rb", '";', "nullé"])
def test_columns_are_written_as_rows_are(name):
    random = np.random.default_rng(0)
    edges = [nan, inf, -inf, 0.0, -0.0, *10.0 ** np.arange(-30, 30), *2.0 ** np.arange(-60, 60)]
    numbers = np.concatenate(
        [edges, np.nextafter(edges, 0), random.normal(size=2000) * 10.0 ** random.integers(-6, 18, 2000)]
    )
    names, times = [name, "other"] * (len(numbers) // 2), random.integers(EARLIEST, LATEST, len(numbers))
    times[::2] -= times[::2] % 1000
    expected, written = io.StringIO(), io.StringIO()
    rows = zip(numbers.tolist(), map(format_time, times.tolist()), names, numbers[::-1].tolist(), strict=True)
    write_csv(expected, [], rows)
    writer = ColumnWriter(written)
    writer.learn(["unused"])
    columns = [numbers, times.view("datetime64[ms]"), writer.learn(names), numbers[::-1]]
    for part in (slice(1), slice(1, 1), slice(1, None)):
        writer.write([column[part] for column in columns])
    assert "\n" + written.getvalue() == expected.getvalue()
