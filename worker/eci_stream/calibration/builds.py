"""The machine code of each method's loop: what it is called, what it depends on, and how it is made."""

import hashlib
import sys
from functools import partial
from pathlib import Path

from eci_stream.calibration.registry import BUILT_IN, family_of, method_named, module_of_plug_in
from eci_stream.errors import EciError
from eci_stream.machine.object_files import Build


def loop_build(method: str) -> Build:
    name = family_of(method) if method in BUILT_IN else _name_for_plug_in(method)
    # After an upgrade under a running process, the code would mix two releases.
    return Build(name, _SOURCE_DIGEST, partial(_compile, method), lambda: _digest_sources() == _SOURCE_DIGEST)


def _compile(method: str) -> tuple[str, str]:
    from numba.core.errors import NumbaError

    from eci_stream.calibration import loop

    try:
        return loop.build(method_named(method))
    except NumbaError as error:
        raise EciError(f"Method {method} does not compile. Is each function marked @compiled?\n{error}") from error


def _name_for_plug_in(method: str) -> str:
    """It changes with any source file of the plug-in's package."""
    package = sys.modules[module_of_plug_in(method).partition(".")[0]]
    files = [path for folder in getattr(package, "__path__", ()) for path in Path(folder).rglob("*.py")]
    digest = hashlib.sha256(method.encode())
    for path in sorted(files) or [Path(str(package.__file__))]:
        digest.update(path.read_bytes())
    return f"plug-in-{digest.hexdigest()[:24]}"


def _digest_sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCE_DIGEST = _digest_sources()
