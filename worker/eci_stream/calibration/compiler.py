"""Marks the functions that run as machine code. numba is imported only if they have to be compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_unregistered: list[Callable[..., Any]] = []


def compiled(function: _Function) -> _Function:
    """Let compiled code call this function. It may not raise, allocate or return an array."""
    _unregistered.append(function)
    return function


def compile_to_ir(function: Callable[..., int], signature: str) -> tuple[str, str]:
    """Compile a function to be called from C. Return its LLVM IR and its symbol."""
    import numba
    from numba.extending import register_jitable

    while _unregistered:
        # These allocate nothing, so they need no reference counts, which would cost more than their arithmetic.
        register_jitable(error_model="numpy", _nrt=False)(_unregistered.pop())
    callback = numba.cfunc(signature, error_model="numpy")(function)
    return callback.inspect_llvm(), callback.native_name
