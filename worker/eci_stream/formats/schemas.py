"""A schema as the registry holds it, and what reads records by it."""

from collections.abc import Callable
from typing import Any, Final, NamedTuple, TypeAlias

HEADER_BYTES: Final = 5  # a zero, and the schema id

Reader: TypeAlias = Callable[[bytes], Any]  # takes a record's bytes after the schema id


class Schema(NamedTuple):
    kind: str  # AVRO, PROTOBUF or JSON
    text: str
    references: dict[str, str]  # each one's text by its name, theirs too, and each after those that it needs


class Framed(dict[str, Any]):
    """A record that came with a schema id."""


class ProtobufMessage(Framed):
    """Protobuf writes nothing for a plain field that is zero or empty, so that may also mean absent."""


class Renamed(Framed):
    """An Avro record whose fields also answer to their aliases, so that a mapping outlives a rename."""

    def __init__(self, fields: dict[str, Any], old_names: dict[str, str]) -> None:
        super().__init__(fields)
        self._old_names = old_names

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._old_names

    def __missing__(self, name: str) -> Any:
        return self[self._old_names[name]]
