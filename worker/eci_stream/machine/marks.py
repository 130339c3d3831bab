"""The marks that say where a function runs. Marking changes nothing: Python can still call it as it is."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Final, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

NATIVE: Final[dict[Callable[..., Any], bytes]] = {}  # with the digest of its file, as it was imported
INTERPRETED: Final[set[Callable[..., Any]]] = set()


def native(function: _Function) -> _Function:
    """Routines may call this function or method, and it is compiled into them. It may not allocate.

    Indexes are checked. Integers have 64 bits there, and wrap.
    """
    NATIVE[function] = digest_of_file(function.__code__.co_filename)
    return function


def interpreted(function: _Function) -> _Function:
    """Routines may call this function or method, and the interpreter runs it. Its exceptions pass through them.

    Its arguments are positional, and are numbers or `Shared` objects. It returns None, a bool or an int.
    """
    INTERPRETED.add(function)
    return function


@cache
def digest_of_file(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()
