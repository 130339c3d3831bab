"""Hands settings to another `eci` process."""

import os
import sys
from hashlib import sha256
from pathlib import Path

from pydantic import SecretStr

from eci_stream.settings import Settings
from eci_stream.settings.model import CALIBRATION_KEYS
from eci_stream.settings.secret_files import SUFFIX, FileSecret

ECI = (sys.executable, "-m", "eci_stream")


def environment_for(settings: Settings, directory: Path) -> dict[str, str]:
    """This process's environment, with ECI_* variables for exactly these settings.

    Rules per series and mappings have no variable, so they go in a file in `directory`. It is named by its content,
    since a process with other settings would find an `eci.toml` there, or overwrite it.
    """
    given = settings.model_dump(exclude_defaults=True, exclude_none=True)
    given |= {f"limits_{name}": value for name, value in given.pop("limits", {}).items()}
    for name, value in settings:
        if isinstance(value, FileSecret) and value.can_be_read_again:
            given[name + SUFFIX] = given.pop(name).path
    if given.get("series") or given.get("input"):
        import tomli_w

        # A variable would win over the rules, so the calibration that they refine goes with them.
        calibration = {name: given.pop(name) for name in (*CALIBRATION_KEYS, "series", "input") if name in given}
        text = tomli_w.dumps(calibration).encode()
        given["config"] = directory / f"settings-{sha256(text).hexdigest()[:16]}.toml"
        given["config"].write_bytes(text)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ECI_")}
    return inherited | {f"ECI_{name.upper()}": _as_text(value) for name, value in given.items()}


def _as_text(value: object) -> str:
    if isinstance(value, SecretStr):
        return value.get_secret_value()
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return str(value)
