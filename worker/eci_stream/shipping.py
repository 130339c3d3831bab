"""Compiles the built-in methods and the routines for a wheel: `python -m eci_stream.shipping FOLDER`."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path

from eci_stream.calibration.builds import loop_build
from eci_stream.calibration.registry import BUILT_IN
from eci_stream.machine.object_files import Build, write_for_shipping
from eci_stream.machine.routines import Routine

_MOST_PROCESSES = 2


def builds() -> dict[str, Build]:
    found = list(map(loop_build, BUILT_IN))
    package = Path(__file__).parent
    for path in sorted(package.rglob("*.py")):
        if b"\n@routine\n" in path.read_bytes():
            module = import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
            found += [member.build() for member in vars(module).values() if isinstance(member, Routine)]
    return {build.name: build for build in found}


def _compile(folder: Path, name: str) -> None:
    write_for_shipping(builds()[name], folder)


if __name__ == "__main__":
    os.environ |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    with ProcessPoolExecutor(_MOST_PROCESSES) as pool:
        list(pool.map(partial(_compile, Path(sys.argv[1])), builds()))
