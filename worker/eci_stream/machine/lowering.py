# mypy: allow-untyped-calls, allow-untyped-decorators, disable-error-code="attr-defined, call-arg, misc, override"
"""Teaches numba the records, tables and marks of this package. It is imported only to compile."""

import ctypes
import inspect
import operator
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, Final, get_args

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload,
    overload_attribute,
    overload_method,
    register_model,
)

from eci_stream.machine.marks import INTERPRETED, NATIVE
from eci_stream.machine.records import Row, Shared, c_type, class_of, is_link, stored_name
from eci_stream.machine.symbols import CALL, FAILED, RELEASE, TO_INT, element_of, symbol_of
from eci_stream.machine.tables import Table, bytes_at, move_bytes

# Nothing is allocated, so there is no need of reference counts.
_OPTIONS: Final[Any] = {"error_model": "numpy", "boundscheck": True, "_nrt": False}
_WORD, _POINTER = ir.IntType(64), cgutils.voidptr_t
_taught: set[Callable[..., Any]] = set()


def compile_routine(function: Callable[..., int], kinds: list[Any]) -> tuple[str, str]:
    """Compile a C function that takes the address of its arguments. Returns its LLVM IR and its symbol."""
    for marked in {*NATIVE, *INTERPRETED} - _taught:
        _taught.add(marked)
        _teach(overload, marked, marked)
    unpack = _unpacker(list(map(_numba_type, kinds)))

    def entry(words: Any) -> int:
        try:
            return function(*unpack(words))
        except Exception:
            return FAILED

    callback = numba.cfunc("int64(CPointer(int64))", error_model="numpy")(entry)
    return callback.inspect_llvm(), callback.native_name


class _Reference(types.Type):
    """The address of a row or a shared object."""

    def __init__(self, kind: Any) -> None:
        self.kind, self.cls = kind, class_of(kind)
        super().__init__(str(kind))


@cache
def _numba_type(kind: Any) -> Any:
    cls = class_of(kind)
    if cls is np.ndarray:
        return types.Array(numba.from_dtype(element_of(kind)), 1, "C")
    if not issubclass(cls, Row | Shared):
        return numba.from_dtype(np.dtype(c_type(kind)))
    return _reference_class(cls)(kind)


@cache
def _reference_class(cls: type) -> Any:
    """numba finds methods by the class of a type."""
    reference = type(cls.__name__, (_Reference,), {})
    register_model(reference)(models.OpaqueModel)
    for name, member in vars(cls).items():
        function = member.fget if isinstance(member, property) else member
        if inspect.isfunction(function) and (function in NATIVE or function in INTERPRETED):
            _teach(overload_method if function is member else overload_attribute, function, reference, name)
    return reference


def _teach(register: Any, function: Callable[..., Any], *target: Any) -> None:
    body = function if function in NATIVE else _caller_of(function)
    register(*target, jit_options=_OPTIONS, strict=False)(wraps(body)(lambda *_, **__: body))


def _stored(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    return builder.bitcast(address, context.get_data_type(_numba_type(kind)).as_pointer())


def _load(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    if issubclass(class_of(kind), Row):
        return address
    value = context.unpack_value(builder, _numba_type(kind), _stored(context, builder, kind, address), align=1)
    if is_link(kind):
        _fail_if(context, builder, cgutils.is_null(builder, value))
    elif class_of(kind) is int:
        return context.cast(builder, value, _numba_type(kind), types.int64)
    return value


def _store(context: Any, builder: Any, kind: Any, address: Any, value: Any, given: Any) -> None:
    value = context.cast(builder, value, given, _numba_type(kind))
    context.pack_value(builder, _numba_type(kind), value, _stored(context, builder, kind, address), align=1)


def _loaded_type(kind: Any) -> Any:
    """Every integer is read as a signed word, since numba makes a float of signed and unsigned together."""
    return types.int64 if class_of(kind) is int else _numba_type(kind)


def _fail_if(context: Any, builder: Any, condition: Any) -> None:
    with builder.if_then(condition, likely=False):
        context.call_conv.return_user_exc(builder, IndexError)


def _field(builder: Any, owner: _Reference, address: Any, name: str) -> tuple[Any, Any]:
    """Its annotation and its address."""
    kind = owner.cls.kinds[name]
    return kind, builder.gep(address, [_WORD(getattr(owner.cls, stored_name(name, kind)).offset)])


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, owner: _Reference, name: str) -> Any:
        return _loaded_type(owner.cls.kinds[name]) if name in owner.cls.kinds else None


@lower_getattr_generic(_Reference)
def _get_field(context: Any, builder: Any, owner: _Reference, address: Any, name: str) -> Any:
    return _load(context, builder, *_field(builder, owner, address, name))


@lower_setattr_generic(_Reference)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (owner, given), (address, value) = signature.args, arguments
    _store(context, builder, *_field(builder, owner, address, name), value, given)


def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """Its annotation and its address."""
    table, (kind,) = signature.args[0], get_args(signature.args[0].kind)
    start, size = (_get_field(context, builder, table, arguments[0], name) for name in ("address", "size"))
    _fail_if(context, builder, builder.icmp_unsigned(">=", arguments[1], size))
    offset = builder.mul(arguments[1], _WORD(ctypes.sizeof(c_type(kind))))
    return kind, builder.gep(builder.inttoptr(start, _POINTER), [offset])


@intrinsic
def _get_item(_: Any, table: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(context, builder, *_item(context, builder, signature, arguments))

    return _loaded_type(get_args(table.kind)[0])(table, types.int64), generate


@intrinsic
def _set_item(_: Any, table: Any, place: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _store(context, builder, *_item(context, builder, signature, arguments), arguments[2], value)

    return types.none(table, types.int64, value), generate


def _is_table(given: Any) -> bool:
    return isinstance(given, _Reference) and given.cls is Table


@overload(operator.getitem, jit_options=_OPTIONS, strict=False)
def _getitem(table: Any, place: Any) -> Any:
    return (lambda table, place: _get_item(table, place)) if _is_table(table) else None


@overload(operator.setitem, jit_options=_OPTIONS, strict=False)
def _setitem(table: Any, place: Any, value: Any) -> Any:
    return (lambda table, place, value: _set_item(table, place, value)) if _is_table(table) else None


def _array(context: Any, builder: Any, array_type: Any, address: Any, size: Any) -> Any:
    array, element = context.make_array(array_type)(context, builder), context.get_data_type(array_type.dtype)
    width = _WORD(context.get_abi_sizeof(element))
    data = builder.inttoptr(address, element.as_pointer())
    context.populate_array(array, data=data, shape=[size], strides=[width], itemsize=width, meminfo=None)
    return array._getvalue()


@numba.extending.type_callable(bytes_at)
def _type_bytes_at(_: Any) -> Any:
    return lambda address, size: types.Array(types.uint8, 1, "C")(types.int64, types.int64)


@numba.extending.lower_builtin(bytes_at, types.int64, types.int64)
def _bytes_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _array(context, builder, signature.return_type, *arguments)


@numba.extending.type_callable(move_bytes)
def _type_move_bytes(_: Any) -> Any:
    return lambda address, piece: types.none(types.int64, piece) if piece.layout == "C" else None


@numba.extending.lower_builtin(move_bytes, types.int64, types.Buffer)
def _move_bytes(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    piece = context.make_array(signature.args[1])(context, builder, arguments[1])
    cgutils.raw_memmove(builder, builder.inttoptr(arguments[0], _POINTER), piece.data, piece.nitems, 1)


def _unpacker(argument_types: list[Any]) -> Any:
    """An array takes two words, and anything else one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = (builder.load(builder.gep(arguments[0], [_WORD(place)])) for place in range(2 * len(argument_types)))
        values = []
        for wanted in argument_types:
            if isinstance(wanted, types.Array):
                values.append(_array(context, builder, wanted, next(words), next(words)))
            else:
                values.append(builder.inttoptr(next(words), _POINTER) if wanted != types.int64 else next(words))
        return context.make_tuple(builder, signature.return_type, values)

    return intrinsic(lambda _, words: (types.Tuple.from_types(argument_types)(words), generate))


def _caller_of(function: Callable[..., Any]) -> Callable[..., Any]:
    """What machine code runs in place of an `interpreted` function."""
    returned = {None: types.none, bool: types.boolean, int: types.int64}[function.__annotations__["return"]]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def api(name: str, result: Any, *given: Any, fixed: int = 1) -> Any:
            kind = ir.FunctionType(result, [_POINTER] * fixed, var_arg=name == CALL)
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)

        pairs = zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        letters, values = zip(*(_for_python(context, builder, *pair) for pair in pairs), strict=True)
        target = builder.module.globals.get(symbol_of(function))
        target = target or ir.GlobalVariable(builder.module, ir.IntType(8), symbol_of(function))
        spelling = context.insert_const_string(builder.module, "".join(letters))
        result = api(CALL, _POINTER, target, spelling, *values, fixed=2)
        _fail_if(context, builder, cgutils.is_null(builder, result))
        value = context.get_dummy_value()
        if returned != types.none:
            value = context.cast(builder, api(TO_INT, _WORD, result), types.int64, returned)
        api(RELEASE, ir.VoidType(), result)
        return value

    call = intrinsic(lambda _, given: (returned(given), generate))

    def caller(first: Any, *rest: Any) -> Any:
        return call((first, *rest))

    return caller


def _for_python(context: Any, builder: Any, given: Any, value: Any) -> tuple[str, Any]:
    """A letter of Py_BuildValue's, and the value for it. A bool arrives as 0 or 1."""
    if isinstance(given, _Reference):
        assert issubclass(given.cls, Shared), "Only a Shared object can be passed to the interpreter."
        return "O", builder.load(builder.bitcast(value, _POINTER.as_pointer()))
    if isinstance(given, types.Float):
        return "d", value
    return "L", context.cast(builder, value, given, types.int64)
