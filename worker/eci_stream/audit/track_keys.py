"""Finds a track by its name as records spell it, so that each spelling is decoded once and not in every record."""

import secrets
from typing import Final

import msgspec
import numpy as np

from eci_stream.audit.records import UNREADABLE
from eci_stream.engine.events import Horizon
from eci_stream.machine.byte_ranges import common_length, hash_bytes, mix
from eci_stream.machine.marks import interpreted, native
from eci_stream.machine.records import Byte, Row, Shared, record
from eci_stream.machine.tables import Table, Text, put, put_part

UNREGISTERED: Final = -1
NO_KEY: Final = -1

_FIRST_SLOTS: Final = 64
_decode_name: Final = msgspec.json.Decoder(tuple[str, Horizon, str]).decode


@record
class Key(Row):
    """A name and a level. The method is no part of a track, but is stored beside its number."""

    hash: int
    level: int  # its bits
    track: int
    # In `TrackKeys.texts`: the name, and then the method in plain UTF-8.
    name_start: int
    method_start: int
    method_end: int


@record
class TrackKeys(Shared):
    name: Text  # the one to find: a JSON array of series, horizon and method
    rows: Table[Key]
    texts: Text
    slots: Table[int]  # a hash table of places in `rows`
    seed: int

    def __init__(self) -> None:
        super().__init__()
        self.name, self.rows, self.texts, self.slots = Table(Byte), Table(Key), Table(Byte), Table(int)
        self.seed = secrets.randbits(63)  # producers choose the names

    def describe(self, places: list[int]) -> list[tuple[str, Horizon, float]]:
        """The series, horizon and level of each."""
        rows, texts = self.rows.array()[places], self.texts.content()
        columns = rows["name_start"].tolist(), rows["method_start"].tolist(), rows["level"].view(np.float64).tolist()
        return [(*_decode_name(texts[start:end])[:2], level) for start, end, level in zip(*columns, strict=True)]

    @native
    def find(self, level: int) -> int:
        """The place of `name` at this level, which is added if it is new. NO_KEY if msgspec refuses the name."""
        if 2 * self.rows.size >= self.slots.size:
            self._grow()
        name, mask = self.name, self.slots.size - 1
        hashed = hash_bytes(mix(self.seed, level), name.address, name.size)
        slot = hashed & mask
        while self.slots[slot] != NO_KEY:
            key = self.rows[self.slots[slot]]
            is_alike = key.hash == hashed and key.level == level and key.method_start - key.name_start == name.size
            if is_alike and common_length(self.texts.address + key.name_start, name.address, name.size) == name.size:
                return self.slots[slot]
            slot = slot + 1 & mask
        start = self.texts.size
        put_part(self.texts, name, 0, name.size)
        if not self._add_method():
            self.texts.size = start
            return NO_KEY
        key = self.rows.add()
        key.hash, key.level, key.track = hashed, level, UNREGISTERED
        key.name_start, key.method_start, key.method_end = start, start + name.size, self.texts.size
        self.slots[slot] = self.rows.size - 1
        return self.rows.size - 1

    @interpreted
    def _add_method(self) -> bool:
        try:
            _, _, method = _decode_name(self.name.content())
        except UNREADABLE:
            return False
        put(self.texts, method.encode())
        return True

    @native
    def _grow(self) -> None:
        slots = self.slots
        slots.extend(max(slots.size, _FIRST_SLOTS))
        for slot in range(slots.size):
            slots[slot] = NO_KEY
        for place in range(self.rows.size):
            slot = self.rows[place].hash & slots.size - 1
            while slots[slot] != NO_KEY:
                slot = slot + 1 & slots.size - 1
            slots[slot] = place
