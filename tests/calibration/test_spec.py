import json
import math

import numpy as np
import pytest

from eci_stream import Calibration, InputError
from eci_stream.calibration.registry import BUILT_IN


@pytest.mark.parametrize("method", BUILT_IN)
def test_settings_survive_json(method):
    calibration = Calibration(method, levels=[0.95, 0.5], floor=0, sides="upper")
    restored = Calibration.from_dict(json.loads(json.dumps(calibration.to_dict())))
    assert restored == calibration and hash(restored) == hash(calibration)


def test_stored_settings_spell_out_the_defaults():
    assert Calibration("eci").to_dict().items() >= {"rate": 0.1, "window": 100, "sharpness": 1.0}.items()


@pytest.mark.parametrize("levels", [[0.9, 0.5, 0.9], np.array([0.5, 0.9])])
def test_levels_are_sorted_and_distinct(levels):
    assert Calibration(levels=levels).levels == (0.5, 0.9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "eci_auto"}, "Did you mean 'eci-auto'"),
        ({"method": 7}, "Choose one of: eci-auto"),
        ({"flor": 0}, "Did you mean 'floor'"),
        ({"sides": "two"}, "Choose one of: both, lower, upper"),
        ({"levels": []}, "from 1 to 16 levels"),
        ({"levels": np.linspace(0.1, 0.9, 17)}, "from 1 to 16 levels"),
        ({"levels": [math.nan]}, "finite number"),
        ({"levels": "0.9"}, "finite number"),
        ({"rate": 0.1}, "eci-auto takes no rate"),
        ({"method": "ogd", "scorecaster": True}, "ogd takes no scorecaster"),
        ({"method": "eci", "rate": 0}, "above 0"),
        ({"method": "eci", "rate": math.inf}, "finite number"),
        ({"method": "eci", "window": 2.5}, "whole number"),
        ({"method": "eci", "window": 10**9}, "from 2 to 5000"),
        ({"method": "eci-printed", "rule": "smooth"}, "Did you mean 'smoothed'"),
        ({"floor": 1, "cap": 1}, "must be below cap"),
        ({"floor": True}, "finite number"),
        ({"log": "yes"}, "true or false"),
        ({"log": True, "cap": 0}, "cap must be above 0"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(settings, message):
    with pytest.raises(InputError, match=message):
        Calibration.from_dict(settings)


def test_only_floor_and_cap_keep_the_learned_state():
    base = Calibration("eci")
    assert base.override(floor=0, cap=9, rate=0.1).keeps_state_of(base)
    changes = {
        "method": "ogd",
        "levels": [0.8],
        "rate": 0.2,
        "window": 50,
        "sides": "upper",
        "log": True,
        "band": False,
    }
    assert not any(base.override(**{name: value}).keeps_state_of(base) for name, value in changes.items())


def test_a_new_method_drops_the_old_ones_tuning():
    base = Calibration("eci", rate=0.5, floor=0)
    assert base.override(method="eci-auto") == Calibration(floor=0)
    assert base.override(method="eci", window=50) == Calibration("eci", rate=0.5, window=50, floor=0)
