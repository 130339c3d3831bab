from random import Random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from eci_stream.errors import InputError


def column(cells, delimiter=";", other=""):
    rows = [["time", "forecast", "other"]] + [
        [f"20{10 + n}-01-01T00:00Z", f'"{c}"', other] for n, c in enumerate(cells)
    ]
    return "\n".join(map(delimiter.join, rows))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,56", "1.060"], [1234.56, 1060]),
        (["1,234.56", "1,060"], [1234.56, 1060]),
        (["1,060", "0,5"], [1.06, 0.5]),
        (["1.060", "1234.567"], [1.06, 1234.567]),
        (["1.060.000", "1.060"], [1060000, 1060]),
        (["1 234,5", "1\u00a0234", "1\u202f234"], [1234.5, 1234, 1234]),
        (["1'234.5", "1\u2019234"], [1234.5, 1234]),
        (["12,34,567.5"], [1234567.5]),
        (["\u22125,5", "(5,5)", "5,5-", "+5,5", "1,5E+03"], [-5.5, -5.5, -5.5, 5.5, 1500]),
        (["$41.50", "-$3.25", "($3.25)", "7.5 €"], [41.5, -3.25, -3.25, 7.5]),
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_the_column_settles_its_marks(read, cells, values, delimiter):
    file = read(column(cells, delimiter), forecast_col="forecast")
    assert file.values == values
    assert "--decimal" not in file.notices


@pytest.mark.parametrize(("other", "value"), [("3,5", 1060), ("3.5", 1.06)])
def test_another_column_settles_it(read, other, value):
    assert read(column(["1.060"], other=other), forecast_col="forecast").values == [value]


@pytest.mark.parametrize(
    ("cells", "delimiter", "value"),
    [(["1.060", "990"], ";", 1060), (["1,060", "990"], "\t", 1060), (["12,060"], ",", 12060), (["1.060"], "\t", 1.06)],
)
def test_weaker_evidence_comes_with_a_notice(read, cells, delimiter, value):
    file = read(column(cells, delimiter))
    assert file.values[0] == value
    assert f"line 2: read '{cells[0]}' in the column 'forecast' as {value}" in file.notices


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.060", 1.06, 1060), ("1,060", 1060, 1.06)])
def test_with_no_evidence_it_asks(read, cell, point, comma):
    with pytest.raises(InputError, match=r"line 2: .*--decimal point or --decimal comma"):
        read(column([cell]))
    assert read(column([cell]), decimal="point").values == [point]
    assert read(column([cell]), decimal="comma").values == [comma]


def test_a_gap_does_not_change_how_a_clean_file_is_read(read):
    assert read(column(["1.060", "990", "N/A"], ",")).values == [1.06, 990]


@pytest.mark.parametrize("cell", ["2,5", "1_000", "12 MW", "1.2.3", "1 2", "#DIV/0!", "5%"])
@pytest.mark.parametrize("delimiter", ",;")
def test_a_stray_cell_is_refused(read, cell, delimiter):
    with pytest.raises(InputError, match=r"line 3: .* is not a number"):
        read(column(["1.5", cell], delimiter))


@settings(derandomize=True, max_examples=50, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=20), st.sampled_from(".,"))
def test_every_float_is_read_exactly(read, values, mark):
    values = [0.5, *values]
    assert read(column([repr(value).replace(".", mark) for value in values])).values == values


@pytest.mark.parametrize("odd", ["1", "+1", ".5", "007"])
def test_numbers_are_read_to_the_last_bit(read, odd):
    random = Random(0)
    texts = [odd, "-0", "-0.0", "5e-324", "1E+22", str(2**53 + 1), str(2**64 - 1), str(10**29 + 1), "0." + "9" * 40]
    texts += [f"{random.gauss(0, 1) * 10 ** random.randint(-9, 20):.{random.randint(1, 25)}g}" for _ in range(3000)]
    rows = [f"{1_767_225_600_000 + row},{text}" for row, text in enumerate(texts)]
    assert repr(read("\n".join(["time,forecast", *rows])).values) == repr(list(map(float, texts)))
