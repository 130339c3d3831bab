"""Routines: functions that Python calls and that run as machine code, with all the `native` functions below them."""

import ctypes
import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import cached_property, partial, update_wrapper
from operator import call
from pathlib import Path
from struct import Struct
from types import CodeType, ModuleType
from typing import Any, Final, Generic, ParamSpec, get_args

import numpy as np

from eci_stream.machine.marks import INTERPRETED, NATIVE, digest_of_file, native
from eci_stream.machine.object_files import Build, address_of, name_address
from eci_stream.machine.records import Row, Shared, class_of
from eci_stream.machine.symbols import FAILED, PYTHON_API, element_of, symbol_of

_Arguments = ParamSpec("_Arguments")

# It keeps the interpreter's lock, and raises what an `interpreted` function has raised.
_ENTRY: Final = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
_pack_word: Final = Struct("q").pack
_OWN_SOURCES: Final = [digest_of_file(str(path)) for path in sorted(Path(__file__).parent.glob("*.py"))]
_routines: Final[list["Routine[...]"]] = []


class Routine(Generic[_Arguments]):
    """A decorator. The function returns an int. It takes ints, rows, shared objects, and `Bytes`, `Ints` or `Floats`.

    Those are flat, contiguous arrays. It must not write to one that is read-only.
    """

    def __init__(self, function: Callable[_Arguments, int]) -> None:
        update_wrapper(self, function)
        self.function = native(function)
        self._name = f"{function.__module__.removeprefix('eci_stream.')}.{function.__name__}"
        self._kinds = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
        self._packers = list(map(_packer, self._kinds))
        _routines.append(self)

    def __call__(self, *arguments: _Arguments.args, **named: _Arguments.kwargs) -> int:
        if named or len(arguments) != len(self._packers):
            raise TypeError(f"{self._name} takes {len(self._packers)} positional arguments.")
        result: int = self._entry(b"".join(map(call, self._packers, arguments)))
        if result == FAILED:
            raise IndexError(f"{self._name} went out of range.")
        return result

    def load(self) -> None:
        """Now, so that the first call need not wait."""
        self._entry  # noqa: B018

    def build(self) -> Build:
        digest = hashlib.sha256(b"".join(_OWN_SOURCES))
        for part in _inputs(self.function, self._kinds):
            digest.update(part)
        return Build(self._name, digest.hexdigest(), self._compile)

    @cached_property
    def _entry(self) -> Callable[..., Any]:
        _name_addresses()
        return _ENTRY(address_of(self.build()))

    def _compile(self) -> tuple[str, str]:
        from eci_stream.machine.lowering import compile_routine

        _name_addresses()
        return compile_routine(self.function, self._kinds)


routine: Final = Routine


def load_routines(*modules: str) -> None:
    """Those of these modules or packages, which must have been imported. Another thread may be importing others."""
    for one in tuple(_routines):
        if one.function.__module__.startswith(modules):
            one.load()


def _name_addresses() -> None:
    for symbol, name in PYTHON_API.items():
        name_address(symbol, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0)
    for function in tuple(INTERPRETED):
        name_address(symbol_of(function), id(function))


def _packer(kind: Any) -> Callable[[Any], bytes]:
    if kind is int:
        return _pack_word
    if class_of(kind) is np.ndarray:
        return partial(_pack_array, element_of(kind))
    return partial(_pack_record, class_of(kind))


def _pack_array(element: np.dtype[Any], array: Any) -> bytes:
    if array.dtype != element or array.ndim != 1 or not array.flags.c_contiguous:
        raise TypeError(f"A flat, contiguous array of {element} is needed.")
    return _pack_word(array.ctypes.data) + _pack_word(len(array))


def _pack_record(cls: type, given: Any) -> bytes:
    if not isinstance(given, cls):
        raise TypeError(f"A {cls.__name__} is needed.")
    return _pack_word(ctypes.addressof(given))  # type: ignore[arg-type]


def _inputs(function: Callable[..., Any], kinds: list[Any]) -> Iterator[bytes]:
    """The files, signatures and constants that a routine's code is made from, as this process has imported them."""
    seen: set[int] = set()
    queue: list[Any] = [function, *kinds]
    for value in queue:
        if id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, property):
            queue.append(value.fget)
        elif inspect.isfunction(value) and value in NATIVE:
            yield NATIVE[value]
            for name, used in _globals_of(value):
                if isinstance(used, np.ndarray):
                    yield name.encode() + used.tobytes()
                elif isinstance(used, int | float | bytes | tuple):
                    yield f"{name}={used!r}".encode()
                else:
                    queue.append(used)
        elif inspect.isfunction(value) and value in INTERPRETED:
            yield f"{symbol_of(value)}:{value.__annotations__['return']}".encode()
        elif isinstance(value, type) and issubclass(value, Row | Shared):
            yield value.source
            queue += [*value.kinds.values(), *(member for _, member in sorted(vars(value).items()))]
        elif get_args(value):
            queue += [class_of(value), *get_args(value)]


def _globals_of(function: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    names, scope = sorted(_names_in(function.__code__)), function.__globals__
    for name in filter(scope.__contains__, names):
        if not isinstance(module := scope[name], ModuleType):
            yield name, scope[name]
        elif module.__name__.startswith("eci_stream."):
            yield from ((member, getattr(module, member)) for member in names if hasattr(module, member))


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
