"""Moves megabytes through aiokafka's connections with fewer copies than its own code makes.

This uses private parts of aiokafka. tests/stream/test_private_hooks.py fails when one moves.
"""

import asyncio
from collections.abc import Callable
from typing import Any, Final

from aiokafka import conn
from aiokafka.protocol.produce import ProduceRequest_v3
from aiokafka.protocol.types import Int16, Int32, String

_READ_AHEAD_BYTES: Final = 64 << 20
_TEXT: Final = String("utf-8")


def read_responses_quickly() -> None:
    conn.READER_LIMIT = _READ_AHEAD_BYTES  # or a connection stops and restarts reading after every piece
    conn.AIOKafkaConnection._read = staticmethod(_read_frames)


async def read_frame(reader: asyncio.StreamReader) -> bytes:
    """A piece at a time, as it arrives. The reader's own buffer would be copied as it grew, and twice at the end."""
    left = size = int.from_bytes(await reader.readexactly(4), signed=True)
    if size < 0:
        raise ValueError("The response has a negative size")
    pieces: list[bytes] = []
    while left:
        if not (piece := await reader.read(left)):
            raise asyncio.IncompleteReadError(b"".join(pieces), size)
        pieces.append(piece)
        left -= len(piece)
    return b"".join(pieces)


async def _read_frames(connection_of: Callable[[], Any]) -> None:
    """The reference is weak, so that a connection which was let go of can be closed."""
    reader = getattr(connection_of(), "_reader", None)
    while reader is not None:
        frame = await read_frame(reader)
        if (connection := connection_of()) is None:
            return
        connection._handle_frame(frame)
        del connection, frame


def write_records_quickly() -> None:
    """aiokafka copies a request's records once for each level of its schema. Later versions share this one."""
    ProduceRequest_v3.SCHEMA.encode = encode_produce_request


def encode_produce_request(fields: list[Any]) -> bytes:
    transactional_id, acks, timeout, topics = fields
    pieces = [_TEXT.encode(transactional_id), Int16.encode(acks), Int32.encode(timeout), Int32.encode(len(topics))]
    for topic, partitions in topics:
        pieces += (_TEXT.encode(topic), Int32.encode(len(partitions)))
        for partition, records in partitions:
            pieces += (Int32.encode(partition), Int32.encode(len(records)), records)
    return b"".join(pieces)
