import csv
import io
from math import inf, nan

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
