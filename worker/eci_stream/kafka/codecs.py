"""Kafka's codecs, a piece at a time. A megabyte that a broker accepts can unpack to gigabytes."""

import zlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Final

import cramjam
import lz4.frame
import zstandard

_PIECE_BYTES: Final = 128 << 10
_XERIAL_MAGIC: Final = b"\x82SNAPPY\x00"
_XERIAL_HEADER_BYTES: Final = 16
# Making one costs more than unpacking a small batch, and batches that are unpacked side by side cannot share one.
_spare_zstd: Final[deque[zstandard.ZstdDecompressor]] = deque(maxlen=1)

UNPACKING_ERRORS: Final = (
    ValueError,
    RuntimeError,  # lz4's
    zlib.error,
    zstandard.ZstdError,
    cramjam.DecompressionError,
)


def unpack(codec: int, data: memoryview) -> Iterator[bytes]:
    """Iterating raises one of `UNPACKING_ERRORS` for data that the codec did not write."""
    if codec >= len(_CODECS):
        raise ValueError(f"unknown codec {codec}")
    yield from _CODECS[codec](data)


def _plain(data: memoryview) -> Iterator[bytes]:
    return (bytes(data[start : start + _PIECE_BYTES]) for start in range(0, len(data), _PIECE_BYTES))


def _gzip(data: memoryview) -> Iterator[bytes]:
    rest = bytes(data)
    while rest:
        member = zlib.decompressobj(16 + zlib.MAX_WBITS)
        while not member.eof and (piece := member.decompress(rest, _PIECE_BYTES)):
            yield piece
            rest = member.unconsumed_tail
        rest = member.unused_data


def _snappy(data: memoryview) -> Iterator[bytes]:
    """A block grows at most 22 times, so it is unpacked whole. Java frames its blocks, and librdkafka sends one."""
    if bytes(data[: len(_XERIAL_MAGIC)]) != _XERIAL_MAGIC:
        yield bytes(cramjam.snappy.decompress_raw(data))
        return
    end = _XERIAL_HEADER_BYTES
    while (start := end + 4) < len(data):
        end = start + int.from_bytes(data[end:start])
        yield bytes(cramjam.snappy.decompress_raw(data[start:end]))


def _lz4(data: memoryview) -> Iterator[bytes]:
    context, used, piece = lz4.frame.create_decompression_context(), 0, b""
    while used < len(data) or len(piece) == _PIECE_BYTES:
        piece, taken, _ = lz4.frame.decompress_chunk(context, data[used:], max_length=_PIECE_BYTES)
        if not piece and not taken:
            return
        used += taken
        yield piece


def _zstd(data: memoryview) -> Iterator[bytes]:
    try:
        decompressor = _spare_zstd.pop()
    except IndexError:
        decompressor = zstandard.ZstdDecompressor()
    reader = decompressor.stream_reader(data, read_across_frames=True)
    yield from iter(partial(reader.read, _PIECE_BYTES), b"")
    _spare_zstd.append(decompressor)


_CODECS: Final[tuple[Callable[[memoryview], Iterator[bytes]], ...]] = (_plain, _gzip, _snappy, _lz4, _zstd)
