"""Compiles the built-in methods and the routines ahead of their use: `python -m eci_stream.shipping [FOLDER]`.

With a folder, the code is for a wheel. With none, it is for this installation.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib import import_module
from pathlib import Path

from eci_stream.calibration.builds import loop_build
from eci_stream.calibration.registry import BUILT_IN
from eci_stream.machine.object_files import Build, code_of, write_for_shipping
from eci_stream.machine.routines import Routine

_MOST_PROCESSES = 2


@cache
def builds() -> dict[str, Build]:
    found = list(map(loop_build, BUILT_IN))
    package = Path(__file__).parent
    for path in sorted(package.rglob("*.py")):
        if b"\n@routine\n" in path.read_bytes():
            module = import_module(".".join(path.relative_to(package.parent).with_suffix("").parts))
            found += [member.build() for member in vars(module).values() if isinstance(member, Routine)]
    return {build.name: build for build in found}


def _compile(folder: Path | None, name: str) -> None:
    if folder is None:
        code_of(builds()[name])
    else:
        write_for_shipping(builds()[name], folder)


if __name__ == "__main__":
    if target := Path(sys.argv[1]) if sys.argv[1:] else None:
        os.environ |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    with ProcessPoolExecutor(_MOST_PROCESSES) as pool:
        list(pool.map(partial(_compile, target), builds()))
