"""Growing lists of numbers, rows or bytes, for both Python and machine code."""

import ctypes
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, Final, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from eci_stream.machine.marks import interpreted, native
from eci_stream.machine.records import Byte, Row, Shared, c_type, record

Bytes: TypeAlias = NDArray[np.uint8]
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]

_Item = TypeVar("_Item")
_KEPT_BYTES: Final = 2 << 20
_first_byte: Final = ctypes.c_char.from_buffer


@record
class Table(Shared, Generic[_Item]):
    """A list whose indexes are checked. Growing moves its rows, so none may be held while another is added."""

    __slots__ = ("_dtype", "_is_row", "_item_size", "_type", "buffer")

    address: int
    size: int
    capacity: int

    def __init__(self, kind: Any, content: bytes | bytearray | memoryview = b"") -> None:
        super().__init__()
        self._type, self._item_size, self._is_row, self._dtype = _layout(kind)
        self.buffer = bytearray(content)
        if content:
            self.hold(self.buffer)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, place: int) -> _Item:
        item = self._item(place)
        return item if self._is_row else item.value  # type: ignore[no-any-return]

    def __setitem__(self, place: int, value: _Item) -> None:
        self._item(place).value = value

    def __iter__(self) -> Iterator[_Item]:
        return map(self.__getitem__, range(self.size)) if self._is_row else iter(self.array().tolist())

    def array(self) -> NDArray[Any]:
        """The items, in place."""
        return np.frombuffer(self.buffer, self._dtype, self.size)

    def content(self) -> memoryview:
        return memoryview(self.buffer)[: self.size * self._item_size]

    def add_all(self, items: Sequence[Any]) -> None:
        """Numbers, or a tuple for each row."""
        start = self.size
        self.extend(len(items))
        self.array()[start:] = list(items)

    def hold(self, buffer: bytearray, size: int | None = None) -> None:
        """Use this memory from now on. Its length must not change."""
        self.buffer = buffer
        self.address = ctypes.addressof(_first_byte(buffer)) if buffer else 0
        self.capacity = len(buffer) // self._item_size
        self.size = self.capacity if size is None else size

    def clear(self) -> None:
        """The memory is kept for the next batch, unless a burst has made it large."""
        self.size = 0
        if len(self.buffer) > _KEPT_BYTES:
            self.hold(bytearray())

    @native
    def add(self) -> _Item:
        """A further row. It is zeros unless the table has been longer."""
        self.extend(1)
        return self[self.size - 1]

    @native
    def append(self, number: _Item) -> None:
        self.extend(1)
        self[self.size - 1] = number

    @native
    def pop(self) -> _Item:
        last = self[self.size - 1]
        self.size -= 1
        return last

    @native
    def extend(self, count: int) -> None:
        """By items with any content."""
        if self.size + count > self.capacity:
            self.reserve(max(self.size + count, 2 * self.capacity))
        self.size += count

    @interpreted
    def reserve(self, capacity: int) -> None:
        if capacity > self.capacity:
            self.hold(self.buffer.ljust(capacity * self._item_size, b"\0"), self.size)

    def _item(self, place: int) -> Any:
        if not 0 <= place < self.size:
            raise IndexError(f"There is no item {place} in a table of {self.size}.")
        return self._type.from_buffer(self.buffer, place * self._item_size)


Text: TypeAlias = Table[Byte]


@native
def put(text: Text, piece: bytes | Bytes) -> None:
    start = text.size
    text.extend(len(piece))
    move_bytes(text.address + start, piece)


@native
def put_part(text: Text, source: Text, start: int, end: int) -> None:
    """`source` is another text."""
    if not 0 <= start <= end <= source.size:
        raise IndexError
    put(text, bytes_at(source.address + start, end - start))


def move_bytes(address: int, piece: bytes | Bytes) -> None:
    """Unchecked. Machine code has its own version."""
    ctypes.memmove(address, bytes(piece), len(piece))


def bytes_at(address: int, size: int) -> bytes:
    """Unchecked. Machine code has its own version, which does not copy."""
    return ctypes.string_at(address, size)


@cache
def _layout(kind: Any) -> tuple[Any, int, bool, np.dtype[Any]]:
    stored = c_type(kind)
    return stored, ctypes.sizeof(stored), issubclass(stored, Row), np.dtype(stored)
