"""One column of a table's cells. Text is kept as bytes in one array, so that a long file needs no object per cell."""

from collections.abc import Iterator, Sequence
from typing import Any, Final, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from eci_stream.files.cells import Cell, text_of
from eci_stream.files.keys import Coded, Integers, Mask, distinct_rows, starts

Bytes: TypeAlias = NDArray[np.bytes_]

# Every cell of an array of bytes is as wide as the widest.
WIDEST_CELL: Final = 160
_MIXER: Final = np.uint64(0x9E3779B97F4A7C15)


class CellColumn:
    """`array` holds UTF-8 with no NUL, or else objects."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.array = array

    @classmethod
    def of(cls, cells: Sequence[Cell]) -> Self:
        if set(map(type, cells)) == {str}:
            texts = "\0".join(cells).encode(errors="surrogatepass").split(b"\0")  # type: ignore[arg-type]
            if len(texts) == len(cells) and max(map(len, texts)) <= WIDEST_CELL:
                return cls(np.array(texts))
        return cls(np.array(cells, object))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if all(part.as_bytes is not None for part in parts):
            return cls(np.concatenate([part.array for part in parts] or [np.empty(0, "S1")]))
        return cls(np.concatenate([np.array(part.tolist(), object) for part in parts]))

    @property
    def as_bytes(self) -> Bytes | None:
        return self.array if self.array.dtype.kind == "S" else None

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, row: int) -> Cell:
        cell: Cell | bytes = self.array[row]
        return cell.decode(errors="surrogatepass") if isinstance(cell, bytes) else cell

    def __iter__(self) -> Iterator[Cell]:
        return iter(self.tolist())

    def take(self, rows: Integers | slice) -> Self:
        return type(self)(self.array[rows])

    def clear(self, rows: Integers) -> None:
        self.array[rows] = ""

    def tolist(self) -> list[Cell]:
        cells: list[Any] = self.array.tolist()
        if self.as_bytes is None or not cells:
            return cells
        return list(b"\0".join(cells).decode(errors="surrogatepass").split("\0"))

    def coded(self) -> Coded[Cell]:
        """The values are in the order of their first rows."""
        if (cells := self.as_bytes) is not None:
            words = cells.astype(f"S{-(-cells.itemsize // 8) * 8}").view(np.uint64)
            words = words.reshape(len(cells), -(-cells.itemsize // 8))
            hashes = np.zeros(len(cells), np.uint64)
            for word in words.T:
                hashes ^= word
                hashes *= _MIXER
                hashes ^= hashes >> np.uint64(29)
            del words
            known = np.sort(hashes)
            firsts, codes = distinct_rows(np.searchsorted(known[starts(known)], hashes))
            if (cells[firsts][codes] == cells).all():
                return Coded(codes, self.take(firsts).tolist())
        return Coded.of(self.tolist())

    def filled(self) -> Mask:
        """Which cells hold more than blanks."""
        if (cells := self.as_bytes) is None:
            return np.array([not isinstance(cell, str) or bool(cell.strip()) for cell in self], np.bool_)
        initials = letters_of(cells)[:, 0]
        is_filled: Mask = initials != 0
        doubtful = np.flatnonzero(is_filled & ((initials <= ord(" ")) | (initials > 127)))
        is_filled[doubtful] = self.take(doubtful).texts().where(bool)
        return is_filled

    def texts(self) -> Coded[str]:
        return self.coded().map(text_of)


def letters_of(cells: Bytes) -> NDArray[np.uint8]:
    """A row of bytes for each cell, filled up with zeros."""
    return np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize)
