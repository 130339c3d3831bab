"""Columns as a statement's array parameters, in Postgres' binary format. The statement must cast each to its type."""

from dataclasses import dataclass
from struct import Struct
from typing import Any, Final

import numpy as np
from psycopg import Cursor, postgres
from psycopg.adapt import Dumper
from psycopg.pq import Format

from eci_stream.machine.tables import Ints

_pack_head: Final = Struct(">iii ii").pack  # dimensions, whether it has nulls, type; length, first index


@dataclass
class BinaryArray:
    encoded: bytes


class _AsItIs(Dumper):
    format = Format.BINARY

    def dump(self, obj: BinaryArray) -> bytes:
        return obj.encoded


def allow_in(cursor: Cursor[Any]) -> None:
    cursor.adapters.register_dumper(BinaryArray, _AsItIs)


def of_integers(numbers: Ints) -> BinaryArray:
    return _array("int4", 4, numbers)


def of_bigints(numbers: Ints) -> BinaryArray:
    return _array("int8", 8, numbers)


def of_times(microseconds_from_2000: Ints) -> BinaryArray:
    return _array("timestamptz", 8, microseconds_from_2000)


def of_uuids(high: Ints, low: Ints) -> BinaryArray:
    return _array("uuid", 8, high, low)


def _array(type_name: str, width: int, *parts: Ints) -> BinaryArray:
    elements = np.empty(len(parts[0]), [("size", ">i4"), ("parts", f">i{width}", (len(parts),))])
    elements["size"] = width * len(parts)
    for place, part in enumerate(parts):
        elements["parts"][:, place] = part
    return BinaryArray(_pack_head(1, 0, postgres.types[type_name].oid, len(elements), 1) + elements.tobytes())
