"""A move to more partitions, as the journal records it.

Every partition's journal goes on with an entry that announces the move. Entries with no events follow, which hold the
snapshots of the series that now live there: one stream of bytes, in which each snapshot follows its length.
"""

from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator
from typing import Annotated, Final

import msgspec

from eci_stream.engine.journal import encode_empty_entry
from eci_stream.engine.policy import Policy
from eci_stream.engine.stored import damaged

_ANNOUNCES: Final = b'{"move":'  # looking for it costs far less than decoding each entry
_BYTES_PER_ENTRY: Final = 360 * 1024
_LENGTH_BYTES: Final = 4


class Move(msgspec.Struct, frozen=True):
    """The lists have an item for each earlier partition."""

    at: int
    before: Annotated[int, msgspec.Meta(ge=1)]
    after: Annotated[int, msgspec.Meta(ge=1)]
    sequences: list[int]  # of the last entry that its state had applied; 0 if it had no state
    journal_ends: list[int]
    outcomes_ends: list[int]

    def __post_init__(self) -> None:
        if not self.before == len(self.sequences) == len(self.journal_ends) == len(self.outcomes_ends):
            raise ValueError("its move does not describe each partition")


class Part(msgspec.Struct):
    """What an entry holds of a move."""

    move: Move | None = None
    snapshots: str = ""


_decode_part: Final = msgspec.json.Decoder(Part).decode


def announcement(move: Move, sequence: int, policy: Policy) -> bytes:
    return encode_empty_entry(sequence, move.at, {"move": msgspec.to_builtins(move)}, policy)


def snapshot_entries(move: Move, first_sequence: int, snapshots: Iterable[bytes]) -> Iterator[bytes]:
    for sequence, piece in enumerate(_pieces(snapshots), first_sequence):
        yield encode_empty_entry(sequence, move.at, {"snapshots": b64encode(piece).decode()})


def announced_in(entry: bytes | None) -> Move | None:
    try:
        return _decode_part(entry).move if entry and entry.startswith(_ANNOUNCES) else None
    except ValueError:
        return None  # no command wrote it, which `eci verify` will say


def read_part(entry: bytes) -> tuple[Move | None, bytes]:
    """The move that it announces, and its piece of the stream of snapshots."""
    try:
        part = _decode_part(entry)
        return part.move, b64decode(part.snapshots, validate=True)
    except ValueError as error:
        raise damaged("journal entry", error) from error


def take_snapshots(stream: bytearray) -> Iterator[bytes]:
    """Those that are whole. The start of the next one stays."""
    while len(stream) >= (end := _LENGTH_BYTES + int.from_bytes(stream[:_LENGTH_BYTES], "little")):
        yield bytes(stream[_LENGTH_BYTES:end])
        del stream[:end]


def _pieces(snapshots: Iterable[bytes]) -> Iterator[bytearray]:
    stream = bytearray()
    for snapshot in snapshots:
        stream += len(snapshot).to_bytes(_LENGTH_BYTES, "little") + snapshot
        while len(stream) >= _BYTES_PER_ENTRY:
            yield stream[:_BYTES_PER_ENTRY]
            del stream[:_BYTES_PER_ENTRY]
    if stream:
        yield stream
