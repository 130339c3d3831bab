"""Records as a table must be those that are read one object at a time."""

import random
import struct
import weakref

import pytest
from aiokafka.record.util import calc_crc32c

from eci_stream.kafka.batches import Unpacking
from eci_stream.kafka.records import Bare
from eci_stream.kafka.spans import Spans
from tests.faults.batches import CODECS, batch

VALUES = [None, b"", *(random.Random(size).randbytes(size) for size in (1, 63, 64, 70_000))]


def fields(records):
    return [(record.offset, record.timestamp, record.key, record.value) for record in records]


def read_both_ways(data, offset=0):
    objects, spans = Unpacking(data, [], offset), Unpacking(data, [], offset, as_spans=True)
    found = fields(Spans.joined(spans.take_spans(1 << 30)))
    assert (found, spans.offset, spans.missing) == (fields(objects.take(1 << 30)), objects.offset, objects.missing)
    return found


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("key", [None, b"", b"a"])
def test_plain_batches_and_ones_with_headers_from_any_offset(codec, key):
    headers = [(), [(b"name", b"\0")], (), [(b"\xe9", None)]]
    data = b"".join(batch(VALUES, codec, key=key, headers=h, timestamp=5, offset=6 * n) for n, h in enumerate(headers))
    written = [(offset, 5, key, value) for offset, value in enumerate(VALUES * 4)]
    for offset in range(24):
        assert read_both_ways(data, offset) == written[offset:]


def test_the_broker_s_time_replaces_the_producer_s():
    data = bytearray(batch([b"a", b"b"], timestamp=5))
    data[22] |= 0x08
    struct.pack_into(">q", data, 35, 9)
    struct.pack_into(">I", data, 17, calc_crc32c(bytes(data[21:])))
    assert read_both_ways(bytes(data)) == [(0, 9, b"a", b"a"), (1, 9, b"a", b"b")]


def test_damaged_batches():
    chance = random.Random(1)

    def spoil(packed):
        at = chance.randrange(len(packed))
        return packed[:at] + chance.randbytes(chance.randrange(3)) + packed[at + chance.randrange(3) :]

    for _ in range(3000):
        data = batch([b"one", None, b"three"], spoil=spoil) + batch([b"next"], offset=3)
        assert read_both_ways(data)[-1][3] == b"next"


def test_a_buffer_is_kept_for_as_long_as_one_of_its_records():
    parts = [Spans.of(Bare(offset, 0, None, b"%d" % offset) for offset in range(n, n + 3)) for n in (0, 3, 6)]
    buffers = [weakref.ref(part._buffers[0][1]) for part in parts]
    spans = Spans.joined(parts)[2:]
    del parts
    assert [buffer() is not None for buffer in buffers] == [True, True, True]
    spans = spans[1:]
    assert [buffer() is not None for buffer in buffers] == [False, True, True]
    assert [record.value for record in spans.where(spans.offsets % 2 == 1)] == [b"3", b"5", b"7"]
