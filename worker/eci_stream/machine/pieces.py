"""Many byte strings in one buffer."""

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

    def __init__(self) -> None:
        super().__init__()
        self.data, self.sizes = Table(Byte), Table(int)

    @classmethod
    def of(cls, pieces: Sequence[bytes | None]) -> Self:
        whole = cls()
        whole.data.hold(bytearray().join(filter(None, pieces)))
        whole.sizes.add_all([MISSING if piece is None else len(piece) for piece in pieces])
        return whole

    def split(self) -> list[bytes]:
        """None may be missing."""
        data = bytes(self.data.content())
        return [data[start:end] for start, end in pairwise(accumulate(self.sizes, initial=0))]
