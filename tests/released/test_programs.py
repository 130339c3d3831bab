"""What a user wrote against 0.1.0 still runs. test_installation.py runs the part that needs servers."""

import pytest

from tests.released.comparing import differences
from tests.released.continuation import run_program
from tests.released.installation import read_json
from tests.released.surface import surface


def test_every_name_argument_flag_and_setting_is_still_there():
    assert differences(read_json("surface.json"), surface()) == []


@pytest.mark.slow
def test_a_program_that_uses_the_python_api_and_the_file_commands_sees_the_same():
    assert differences(read_json("program_offline.json"), run_program("offline"), tolerance=1e-9) == []


def test_the_comparison_finds_a_loss_or_a_change_and_allows_an_addition():
    old = {"a": [{"b": 1.0}], "c": "x"}
    assert differences(old, {"a": [{"b": 1.0, "new": 0}], "c": "x", "new": 0}) == []
    assert differences(old, {"a": [{"b": 1.0 + 2**-52}, {}]}) == [
        "/c is gone",
        "/a had 1 entries, and has 2",
        "/a/0/b was 1.0, and is 1.0000000000000002",
    ]
