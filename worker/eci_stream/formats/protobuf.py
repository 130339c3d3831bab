"""Reads Protobuf by its writer's schema."""

from collections.abc import Callable
from datetime import UTC, date
from typing import Any, Final

from google.protobuf.json_format import MessageToDict
from google.protobuf.message_factory import GetMessageClass

from eci_stream.formats.logical import Instant, Unusable, WallTime, decimal_of
from eci_stream.formats.proto_files import file_of
from eci_stream.formats.schemas import ProtobufMessage, Reader, Schema
from eci_stream.instants import epoch_ms

_WRAPPED: Final = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_LONGEST_VARINT: Final = 5


def _date(message: Any) -> WallTime | Unusable:
    try:
        return WallTime(epoch_ms(date(message.year, message.month, message.day), UTC))
    except ValueError:
        return Unusable("not a whole date")


_VALUES: Final[dict[str, Callable[[Any], Any]]] = {
    "google.protobuf.Timestamp": lambda message: Instant(message.seconds * 1000 + message.nanos // 1_000_000),
    "google.type.Date": _date,
    "google.type.Decimal": lambda message: message.value,
    "confluent.type.Decimal": lambda message: decimal_of(message.value or b"\0", message.scale),
    **{f"google.protobuf.{name}Value": lambda message: message.value for name in _WRAPPED},
    **{f"google.protobuf.{name}": MessageToDict for name in ("Struct", "Value", "ListValue")},
}


def reader_for(schema: Schema) -> Reader:
    return _reader(file_of(schema))


def codec_for(schema: Schema) -> tuple[Reader, Callable[[dict[str, Any]], bytes]]:
    """For a schema of ours, which has one message."""
    file = file_of(schema)
    (descriptor,) = file.message_types_by_name.values()
    message = GetMessageClass(descriptor)
    times = [one.name for one in descriptor.fields if one.message_type and one.message_type.name == "Timestamp"]

    def write(fields: dict[str, Any]) -> bytes:
        for name in times:
            if (time := fields.get(name)) is not None:
                fields[name] = {"seconds": time // 1000, "nanos": time % 1000 * 1_000_000}
        horizon = fields.pop("horizon", None)
        fields["horizon_name" if isinstance(horizon, str) else "horizon_number"] = horizon
        return b"\0" + bytes(message(**fields).SerializeToString())

    return _reader(file), write


def _reader(file: Any) -> Reader:
    top, converters = list(file.message_types_by_name.values()), _Converters()

    def read(raw: bytes) -> Any:
        indexes, start = ([0], 1) if raw[0] == 0 else _indexes(raw)
        descriptor = top[indexes[0]]
        for index in indexes[1:]:
            descriptor = _nested(descriptor, index)
        body = converters[descriptor](GetMessageClass(descriptor).FromString(raw[start:]))
        return ProtobufMessage(body) if type(body) is dict else body

    return read


def _nested(descriptor: Any, index: int) -> Any:
    """A map has a nested type in a descriptor and none in the source, and clients count in either."""
    nested = list(descriptor.nested_types)
    declared = [one for one in nested if not one.GetOptions().map_entry]
    found = {*nested[index : index + 1], *declared[index : index + 1]}.intersection(declared)
    if len(found) != 1:
        raise ValueError("its message index names no one type; declare the type at the top of its file")
    return found.pop()


def _indexes(raw: bytes) -> tuple[list[int], int]:
    """The path to the record's type among the file's messages, and where the message starts."""
    numbers: list[int] = []
    at = 0
    while not numbers or len(numbers) <= numbers[0]:
        number = 0
        for shift in range(0, 7 * _LONGEST_VARINT, 7):
            number |= (raw[at] & 0x7F) << shift
            at += 1
            if raw[at - 1] < 0x80:
                break
        if number & 1:
            raise ValueError("its message index is negative")
        numbers.append(number >> 1)
    return numbers[1:], at


class _Converters(dict[Any, Callable[[Any], Any]]):
    """For each type of message, what turns one into plain values."""

    def __missing__(self, descriptor: Any) -> Callable[[Any], Any]:
        if descriptor.full_name in _VALUES:
            return _VALUES[descriptor.full_name]
        fields = [(field.name, field.has_presence, self._of_field(field)) for field in descriptor.fields]

        def convert(message: Any) -> dict[str, Any]:
            body = {}
            for name, has_presence, read in fields:
                value = None if has_presence and not message.HasField(name) else getattr(message, name)
                body[name] = value if read is None or value is None else read(value)
            return body

        self[descriptor] = convert
        return convert

    def _of_field(self, field: Any) -> Callable[[Any], Any] | None:
        kind = field.message_type
        if kind is not None and kind.GetOptions().map_entry:
            item = self._of_item(kind.fields_by_name["value"])
            return lambda entries: {str(key): item(entries[key]) if item else entries[key] for key in sorted(entries)}
        item = self._of_item(field)
        if field.is_repeated:
            return lambda items: list(map(item, items) if item else items)
        return item

    def _of_item(self, field: Any) -> Callable[[Any], Any] | None:
        if (kind := field.message_type) is not None:
            return lambda message: self[kind](message)  # looked up late, since a type may hold itself
        if field.enum_type is not None:
            names = {value.number: value.name for value in reversed(list(field.enum_type.values))}
            return lambda number: names.get(number, number)
        return None
