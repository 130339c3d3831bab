"""Objects whose fields both Python and machine code read and write in place."""

import ctypes
import inspect
from typing import Annotated, Any, ClassVar, Final, NoReturn, TypeAlias, TypeVar, get_args, get_origin

from eci_stream.machine.marks import digest_of_file

Byte: TypeAlias = Annotated[int, ctypes.c_uint8]
Uint16: TypeAlias = Annotated[int, ctypes.c_uint16]
Uint32: TypeAlias = Annotated[int, ctypes.c_uint32]
Int32: TypeAlias = Annotated[int, ctypes.c_int32]

_SCALARS: Final[dict[type, Any]] = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_bool}


class Row(ctypes.Structure):
    """Plain fields, which start as zeros. As a field or in a table, a row lies inside its owner."""

    __slots__ = ()
    kinds: ClassVar[dict[str, Any]] = {}  # each field's annotation
    source: ClassVar[bytes] = b""


class Shared(ctypes.Structure):
    """An object with fields, and any Python attributes beside them. A field of such a type is a link to one.

    A link in a `Shared` keeps its target alive. A link in a `Row` does not, so its owner must.
    """

    __slots__ = ()
    _fields_ = (("_object", ctypes.c_void_p),)
    kinds: ClassVar[dict[str, Any]] = {}
    source: ClassVar[bytes] = b""

    def __init__(self) -> None:
        self._object = id(self)

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"A {type(self).__name__} holds addresses, so it cannot be copied.")

    __hash__ = object.__hash__


_Record = TypeVar("_Record", bound=Row | Shared)


def record(cls: type[_Record]) -> type[_Record]:
    """Make the class's annotations its fields."""
    cls.kinds = inspect.get_annotations(cls)
    cls.source = digest_of_file(inspect.getfile(cls))
    cls._fields_ = [(stored_name(name, kind), c_type(kind)) for name, kind in cls.kinds.items()]
    for name, kind in cls.kinds.items():
        if is_link(kind):
            setattr(cls, name, (_OwningLink if issubclass(cls, Shared) else _Link)(name, stored_name(name, kind)))
    return cls


def is_link(kind: Any) -> bool:
    return issubclass(class_of(kind), Shared)


def class_of(kind: Any) -> Any:
    """`Table` for `Table[int]`, and `int` for `Byte`."""
    return get_args(kind)[0] if get_origin(kind) is Annotated else get_origin(kind) or kind


def stored_name(name: str, kind: Any) -> str:
    return f"_{name}_at" if is_link(kind) else name


def c_type(kind: Any) -> Any:
    if get_origin(kind) is Annotated:
        return get_args(kind)[1]
    return ctypes.c_int64 if is_link(kind) else _SCALARS.get(kind, kind)


class _OwningLink:
    """With no `__get__`, a read finds the target in the instance's dict at full speed."""

    def __init__(self, name: str, stored: str) -> None:
        self._name, self._stored = name, stored

    def __set__(self, owner: Any, target: Shared) -> None:
        setattr(owner, self._stored, ctypes.addressof(target))
        owner.__dict__[self._name] = target


class _Link:
    def __init__(self, name: str, stored: str) -> None:
        self._stored = stored

    def __set__(self, owner: Any, target: Shared) -> None:
        setattr(owner, self._stored, ctypes.addressof(target))

    def __get__(self, owner: Any, _: object = None) -> Any:
        address = getattr(owner, self._stored)
        return ctypes.py_object.from_address(address).value if address else None
