"""What a routine's machine code and its caller agree on."""

from collections.abc import Callable
from typing import Any, Final, get_args

import numpy as np

FAILED: Final = -(2**63)  # what a routine returns after an exception

CALL, TO_INT, RELEASE = "eci.call", "eci.to_int", "eci.release"
# They are all in Python's stable ABI, so one object file serves every version.
PYTHON_API: Final = {CALL: "PyObject_CallFunction", TO_INT: "PyLong_AsLongLong", RELEASE: "Py_DecRef"}


def symbol_of(function: Callable[..., Any]) -> str:
    """The address of this symbol is the function object."""
    return f"eci.{function.__module__}.{function.__qualname__}"


def element_of(array_kind: Any) -> np.dtype[Any]:
    return np.dtype(get_args(get_args(array_kind)[1])[0])  # type: ignore[no-any-return]
