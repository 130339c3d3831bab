"""How the methods are compiled, and how the machine code is kept between runs."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Compiled code allocates nothing, so it needs no reference counts, which would cost more than its arithmetic.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}


def compiled(function: _Function) -> _Function:
    """Let compiled code call this function. It may not allocate or return an array."""
    return cast("_Function", register_jitable(**_OPTIONS)(function))


def compile_and_cache(function: Callable[..., int], name: str, signature: Any) -> Callable[..., int]:
    """Compile an entry point, or load it from numba's disk cache."""
    # numba names its cache files after the function and watches only that function's own file. With the
    # fingerprint in the name, a change to any callee is a new entry, and two methods never share an index.
    function.__qualname__ = f"{name}_{_source_fingerprint()}"
    try:
        entry_point = numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)
    except Exception:
        # No writable folder, a full disk or a damaged entry costs a compilation. A fault in the code raises again.
        entry_point = numba.njit(signature, nogil=True, **_OPTIONS)(function)
    return cast("Callable[..., int]", entry_point)


@functools.cache
def _source_fingerprint() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
