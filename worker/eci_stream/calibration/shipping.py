"""Compiles the built-in methods for a wheel: `python -m eci_stream.calibration.shipping FOLDER`."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from eci_stream.calibration.kernel import build_loop
from eci_stream.calibration.machine_code import write_for_shipping
from eci_stream.calibration.registry import BUILT_IN, family_of

_MOST_PROCESSES = 2  # eci-auto takes as long as all the others together


def _compile(folder: Path, method: str) -> None:
    write_for_shipping(family_of(method), partial(build_loop, method), folder)


if __name__ == "__main__":
    os.environ |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    with ProcessPoolExecutor(_MOST_PROCESSES) as pool:
        list(pool.map(partial(_compile, Path(sys.argv[1])), {family_of(name): name for name in BUILT_IN}.values()))
