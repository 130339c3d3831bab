"""Unpacking fetched batches. tests/faults/test_odd_records.py does the same through a broker."""

import random
import struct
import tracemalloc

import pytest
from aiokafka.errors import CorruptRecordException
from kafka.record.legacy_records import LegacyRecordBatchBuilder

from eci_stream.kafka.batches import Unpacking
from eci_stream.kafka.records import Oversized, Unreadable
from tests.faults.batches import CODECS, batch

MB = 1 << 20


def steps(data, offset=0):
    unpacking = Unpacking(data, [], offset, MB)
    while not unpacking.is_done:
        yield unpacking.take(4 * MB), unpacking.offset


def read(data, offset=0):
    found = list(steps(data, offset))
    return [record for records, _ in found for record in records], found[-1][1]


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("headers", [(), [(b"\xe9", None)]])
def test_both_readers_give_what_was_written_from_any_offset(codec, headers):
    values = [None, b"", *(random.Random(size).randbytes(size) for size in (1, 127, 128, 70_000, 300_000))]
    data = batch(values, codec, headers=headers, timestamp=5, offset=10)
    for skipped in range(len(values)):
        records, after = read(data + data[:-1], 10 + skipped)
        expected = [(10 + place, 5, b"a", value) for place, value in enumerate(values)][skipped:]
        assert ([(r.offset, r.timestamp, r.key, r.value) for r in records], after) == (expected, 17)


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_memory_stays_far_below_what_a_batch_unpacks_to(codec):
    data = batch([bytes(60 * MB), *[bytes(MB)] * 60], codec)
    tracemalloc.start()
    try:
        sizes = [r.size if type(r) is Oversized else len(r.value) for records, _ in steps(data) for r in records]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sizes == [60 * MB, *[MB] * 60]
    assert peak < 20 * MB


def test_large_keys_and_headers_are_not_kept():
    (record,), _ = read(batch([b"{}"], "zstd", key=bytes(MB), headers=[(b"name", bytes(MB))]))
    assert record.value == b"{}" and len(record.key) <= 4096 and not hasattr(record, "headers")


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("spoil", [lambda packed: packed[: len(packed) // 2], lambda packed: b"\xff" * len(packed)])
def test_a_batch_that_cannot_be_unpacked_is_reported_and_passed(codec, spoil):
    spoiled = batch([random.Random(1).randbytes(500)] * 3, codec, spoil=spoil)
    (*_, unreadable, following), after = read(spoiled + batch([b"next"], offset=3))
    assert (type(unreadable), unreadable.offset, following.value, after) == (Unreadable, 2, b"next", 4)


def test_a_failed_checksum_is_never_passed():
    with pytest.raises(CorruptRecordException):
        read(batch([b"value"])[:-2] + b"??")


@pytest.mark.parametrize(("magic", "codec"), [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (1, 3)])
def test_the_old_message_formats(magic, codec):
    builder = LegacyRecordBatchBuilder(magic, codec, MB)
    for place in range(3):
        builder.append(place if magic and codec else 40 + place, 7, b"a", b"%d" % place)
    data = builder.build()
    if codec:
        struct.pack_into(">q", data, 0, 42)  # as the broker does
    records, after = read(bytes(data), 41)
    timestamp = 7 if magic else -1
    assert [(r.offset, r.timestamp, r.value) for r in records] == [(41, timestamp, b"1"), (42, timestamp, b"2")]
    assert after == 43
