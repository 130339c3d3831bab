import os

import pytest

from eci_stream.local.environment import environment_for
from eci_stream.settings import Settings, load_settings


@pytest.mark.parametrize(
    "fields",
    [
        {"app": "grid", "database_url": "postgresql://u:p@127.0.0.1/d", "levels": [0.8, 0.95], "band": False},
        {"limits": {"name_length": 12}, "label_wait_days": 0.5},
        {"method": "eci", "rate": 0.1, "floor": -5, "series": {'sø/"*"': {"floor": 0, "levels": [0.5]}}},
    ],
)
def test_another_process_reads_back_the_same_settings(fields, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ECI_TZ", "Europe/Berlin")
    settings = Settings(**fields)
    monkeypatch.setattr(os, "environ", environment_for(settings, tmp_path))
    assert load_settings().model_dump() == settings.model_dump()


def test_processes_that_share_a_folder_keep_their_own_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    several = [Settings(input={"labels": {"value": "y"}}), Settings(series={"solar/*": {"floor": 0}}), Settings()]
    environments = [environment_for(settings, tmp_path) for settings in several]
    for settings, environment in zip(several, environments, strict=True):
        monkeypatch.setattr(os, "environ", environment)
        assert load_settings().model_dump() == settings.model_dump()
