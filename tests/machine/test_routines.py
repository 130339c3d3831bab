"""Machine code and the interpreter must agree on every field, and neither may go out of bounds."""

import copy
import subprocess
import sys

import numpy as np
import pytest

from eci_stream.machine.marks import interpreted, native
from eci_stream.machine.records import Byte, Row, Shared, Uint32, record
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Bytes, Floats, Table, Text, put, put_part


@record
class Mean(Row):
    count: Uint32
    total: float

    @native
    def add(self, value):
        self.count += 1
        self.total += value

    @property
    @native
    def value(self):
        return self.total / self.count


@record
class Meter(Shared):
    mean: Mean
    is_high: bool
    steps: Table[Mean]
    name: Text

    def __init__(self):
        super().__init__()
        self.steps, self.name, self.asked = Table(Mean), Table(Byte, b"meter"), []

    @interpreted
    def ask(self, place, value) -> bool:
        if value < 0:
            raise ValueError(f"{value} at {place}")
        self.asked.append((place, value))
        return value > 10


@routine
def read(meter: Meter, values: Floats, note: Bytes, out: Text, beyond: int):
    for place in range(len(values)):
        meter.mean.add(values[place])
        step = meter.steps.add()
        step.count, step.total = place, meter.mean.value
        meter.is_high = meter.ask(place, values[place])
    put(out, b"<")
    put_part(out, meter.name, 1, 4)
    put(out, note[1:])
    if beyond == 1:
        return meter.steps[meter.steps.size].count
    if beyond == 2:
        return int(values[len(values)])
    if beyond == 3:
        put_part(out, meter.name, 1, 6)
    return meter.steps.pop().count


BOTH_WAYS = pytest.mark.parametrize("run", [read, read.function], ids=["machine code", "interpreter"])
NOTE = np.frombuffer(b"-ok", np.uint8)


@BOTH_WAYS
def test_fields_tables_and_calls_to_python(run):
    meter, out = Meter(), Table(Byte)
    assert run(meter, np.array([1.0, 3.0, 20.0]), NOTE, out, 0) == 2
    assert (meter.mean.count, meter.mean.total, meter.is_high) == (3, 24.0, True)
    assert meter.steps.array().tolist() == [(0, 1.0), (1, 2.0)]
    assert meter.asked == [(0, 1.0), (1, 3.0), (2, 20.0)]
    assert out.content() == b"<eteok"


@BOTH_WAYS
def test_an_exception_stops_the_routine_and_reaches_its_caller(run):
    meter = Meter()
    with pytest.raises(ValueError, match=r"-2\.0 at 1"):
        run(meter, np.array([1.0, -2.0, 3.0]), NOTE, Table(Byte), 0)
    assert meter.mean.count == 2


@BOTH_WAYS
@pytest.mark.parametrize("beyond", [1, 2, 3])
def test_indexes_are_checked(run, beyond):
    with pytest.raises(IndexError):
        run(Meter(), np.ones(3), NOTE, Table(Byte), beyond)


@pytest.mark.parametrize("values", [np.ones(4)[::2], np.ones(2, np.float32), np.ones((2, 2))])
def test_an_array_that_machine_code_would_misread_is_refused(values):
    with pytest.raises(TypeError, match="contiguous array of float64"):
        read(Meter(), values, NOTE, Table(Byte), 0)


def test_a_copy_that_would_share_memory_is_refused():
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(Meter())


PROGRAM = """
import sys
from eci_stream.machine.routines import routine
from parts import scale
@routine
def run(number: int):
    return scale(number)
print(run(2), "numba" in sys.modules)
"""
PARTS = """
from eci_stream.machine.marks import native
from constants import FACTOR
@native
def scale(number):
    return FACTOR {} number
"""


def test_code_is_kept_until_a_function_or_a_constant_below_it_changes(tmp_path, monkeypatch):
    def run(operator, factor):
        (tmp_path / "parts.py").write_text(PARTS.format(operator))
        (tmp_path / "constants.py").write_text(f"FACTOR = {factor}")
        return subprocess.check_output([sys.executable, "-B", tmp_path / "program.py"], text=True).split()

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "program.py").write_text(PROGRAM)
    assert run("*", 3) == ["6", "True"]
    assert run("*", 3) == ["6", "False"]
    assert run("*", 5) == ["10", "True"]
    assert run("+", 5) == ["7", "True"]
