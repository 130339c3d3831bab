"""The worker reads responses and encodes produce requests in its own way. The bytes must be aiokafka's."""

import asyncio

import pytest
from aiokafka.protocol.produce import ProduceRequest, ProduceRequest_v3
from aiokafka.protocol.types import Schema
from hypothesis import given
from hypothesis import strategies as st

from eci_stream.kafka.frames import read_frame, write_records_quickly

partitions = st.lists(st.tuples(st.integers(0, 2**31 - 1), st.binary(max_size=20)), max_size=3)


async def frames_in(data, count, piece_bytes):
    reader = asyncio.StreamReader()

    async def arrive():
        for start in range(0, len(data), piece_bytes):
            reader.feed_data(data[start : start + piece_bytes])
            await asyncio.sleep(0)
        reader.feed_eof()

    arriving = asyncio.create_task(arrive())
    try:
        return [await read_frame(reader) for _ in range(count)]
    finally:
        await arriving


@given(st.lists(st.binary(max_size=40), max_size=5), st.integers(1, 60))
def test_responses_come_whole_and_apart_however_the_network_cuts_them(frames, piece_bytes):
    data = b"".join(len(frame).to_bytes(4) + frame for frame in frames)
    assert asyncio.run(frames_in(data, len(frames), piece_bytes)) == frames


@pytest.mark.parametrize("length", range(10))
def test_a_response_that_is_cut_short_ends_the_connection(length):
    with pytest.raises(EOFError):
        asyncio.run(frames_in(b"\0\0\0\6abcdef"[:length], 1, 3))


def test_a_negative_size_is_not_taken_for_all_that_follows():
    with pytest.raises(ValueError, match="negative size"):
        asyncio.run(frames_in(b"\xff\xff\xff\xffabc", 1, 3))


@given(st.none() | st.text(max_size=9), st.lists(st.tuples(st.text(max_size=9), partitions), max_size=3))
def test_a_produce_request_has_aiokafkas_bytes_in_each_version(transactional_id, topics):
    write_records_quickly()
    fields = [transactional_id, -1, 30_000, topics]
    for version in range(3, 12):
        request = ProduceRequest(*fields).prepare({ProduceRequest.API_KEY: (0, version)})
        assert request.SCHEMA is ProduceRequest_v3.SCHEMA
        assert request.encode() == Schema.encode(request.SCHEMA, fields)
