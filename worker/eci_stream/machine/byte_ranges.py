"""Reading, comparing and writing bytes a word at a time. Addresses are not checked: the caller knows the size."""

from typing import Final

import numpy as np

from eci_stream.machine.marks import native
from eci_stream.machine.tables import Bytes, Text, bytes_at

_WORD: Final = 8
_ODD_MULTIPLIER: Final = 0x2545F4914F6CDD1D


@native
def byte_at(address: int) -> int:
    return int(np.int64(bytes_at(address, 1)[0]))


@native
def starts_with(address: int, size: int, prefix: bytes) -> bool:
    length = len(prefix)
    if size < length:
        return False
    if length < _WORD:
        different = 0
        for place in range(length):
            different |= byte_at(address + place) ^ prefix[place]
        return different == 0
    different = _word_at(address + length - _WORD) ^ _word(prefix[length - _WORD :])
    for place in range(0, length - _WORD, _WORD):
        different |= _word_at(address + place) ^ _word(prefix[place:])
    return different == 0


@native
def common_length(one: int, other: int, most: int) -> int:
    """How many bytes are the same, from two addresses on."""
    length = 0
    while length + _WORD <= most and _word_at(one + length) == _word_at(other + length):
        length += _WORD
    while length < most and byte_at(one + length) == byte_at(other + length):
        length += 1
    return length


@native
def hash_bytes(seed: int, address: int, size: int) -> int:
    """For a hash table in memory. It is not stable enough to store."""
    if size < _WORD:
        for place in range(size):
            seed = mix(seed, byte_at(address + place))
        return seed
    for place in range(0, size - _WORD, _WORD):
        seed = mix(seed, _word_at(address + place))
    return mix(seed, _word_at(address + size - _WORD))


@native
def mix(seed: int, word: int) -> int:
    product = (seed ^ word) * _ODD_MULTIPLIER
    return product ^ (product >> 32)


@native
def put_big_endian(text: Text, number: int, size: int) -> None:
    text.extend(size)
    room = bytes_at(text.address + text.size - size, size)
    for place in range(size):
        room[place] = number >> 8 * (size - 1 - place)  # type: ignore[index]


@native
def _word_at(address: int) -> int:
    return _word(bytes_at(address, _WORD))


@native
def _word(piece: bytes | Bytes) -> int:
    """Its first eight bytes. The compiler makes one load of this."""
    if len(piece) < _WORD:
        raise IndexError
    low = np.int64(piece[0]) | np.int64(piece[1]) << 8 | np.int64(piece[2]) << 16 | np.int64(piece[3]) << 24
    high = np.int64(piece[4]) << 32 | np.int64(piece[5]) << 40 | np.int64(piece[6]) << 48 | np.int64(piece[7]) << 56
    return int(low | high)
