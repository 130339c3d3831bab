"""Record batches that no well-behaved client would write, and a way to hand them to a broker."""

import asyncio
import gzip
import struct

import cramjam
import lz4.frame
import zstandard
from aiokafka.client import AIOKafkaClient
from aiokafka.codec import snappy_encode
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.util import calc_crc32c, encode_varint

from tests.stream.running import START

CODECS = {
    "none": (0, bytes),
    "gzip": (1, gzip.compress),
    "snappy": (2, snappy_encode),
    "raw snappy": (2, lambda data: bytes(cramjam.snappy.compress_raw(data))),
    "lz4": (3, lambda data: lz4.frame.compress(data, block_linked=False, store_size=False)),
    "zstd": (4, zstandard.compress),
}


def _varint(number):
    out = bytearray()
    encode_varint(number, out.append)
    return bytes(out)


def _field(data):
    return _varint(-1) if data is None else _varint(len(data)) + data


def batch(values, codec="none", *, key=b"a", headers=(), timestamp=START, offset=0, spoil=bytes):
    """`spoil` changes the packed records before the checksum is taken."""
    tail = _varint(len(headers)) + b"".join(_field(name) + _field(value) for name, value in headers)
    records = (_field(b"\0\0" + _varint(n) + _field(key) + _field(value) + tail) for n, value in enumerate(values))
    number, pack = CODECS[codec]
    checked = struct.pack(">hiqqqhii", number, len(values) - 1, timestamp, timestamp, -1, -1, -1, len(values))
    checked += spoil(pack(b"".join(records)))
    return struct.pack(">qiibI", offset, len(checked) + 9, -1, 2, calc_crc32c(checked)) + checked


def produce(settings, topic, batches):
    """To partition 0 on a single broker, which must accept each."""

    async def send():
        client = AIOKafkaClient(bootstrap_servers=settings.brokers)
        await client.bootstrap()
        try:
            for one in batches:
                request = ProduceRequest(None, -1, 30_000, [(topic, [(0, one)])])
                ((_, ((_, code, *_),)),) = (await client.send(client.get_random_node(), request)).topics
                assert code == 0
        finally:
            await client.close()

    asyncio.run(send())
