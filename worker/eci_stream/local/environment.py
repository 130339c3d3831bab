"""Hands settings to another `eci` process."""

import os
import sys
from typing import TYPE_CHECKING

from pydantic import SecretStr

if TYPE_CHECKING:
    from eci_stream.settings import Settings

ECI = (sys.executable, "-m", "eci_stream")


def environment_for(settings: "Settings") -> dict[str, str]:
    """This process's environment, with ECI_* variables for exactly the settings that were given."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ECI_")}
    for name in settings.model_fields_set:
        if (value := getattr(settings, name)) is not None:
            environment[f"ECI_{name.upper()}"] = _as_text(value)
    return environment


def _as_text(value: object) -> str:
    if isinstance(value, SecretStr):
        return value.get_secret_value()
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return str(value)
