"""Puts the compiled methods and routines into the wheel, so that nobody waits for them on first use.

They are only a head start: on another architecture, or if this fails, each is compiled when it is first used.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileAhead(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            return
        self._folder = tempfile.TemporaryDirectory()
        path = os.pathsep.join(filter(None, [str(Path(self.root, "worker")), os.environ.get("PYTHONPATH")]))
        command = [sys.executable, "-B", "-m", "eci_stream.shipping", self._folder.name]
        if subprocess.run(command, env=os.environ | {"PYTHONPATH": path}).returncode:
            self.app.display_warning("Some machine code is not in the wheel, and will be compiled on first use.")
        for code in Path(self._folder.name).glob("*.bin"):
            build_data["force_include"][str(code)] = f"eci_stream/machine/shipped/{code.name}"
