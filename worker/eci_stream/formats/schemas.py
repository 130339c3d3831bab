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
