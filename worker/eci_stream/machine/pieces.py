"""Many byte strings in one buffer."""

from array import array
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Final, Self

from eci_stream.machine.records import Byte, Shared, record
from eci_stream.machine.tables import Table, Text

MISSING: Final = -1  # the size of None


@record
class Pieces(Shared):
    """They lie end to end, and so are read in order."""

    data: Text
    sizes: Table[int]

    def __init__(self, data: bytes = b"", sizes: Sequence[int] = ()) -> None:
        super().__init__()
        self.data, self.sizes = Table(Byte, data), Table(int, array("q", sizes).tobytes())

    @classmethod
    def of(cls, pieces: Sequence[bytes | None]) -> Self:
        return cls(b"".join(filter(None, pieces)), [MISSING if piece is None else len(piece) for piece in pieces])

    def split(self) -> list[bytes]:
        """None may be missing."""
        data = bytes(self.data.content())
        return [data[start:end] for start, end in pairwise(accumulate(self.sizes, initial=0))]
