"""A TCP relay on loopback that stands for a bad network: it delays, narrows, or holds a Kafka request back."""

import asyncio
import struct
import threading
from contextlib import suppress

from eci_stream.local.ports import HOST

API_KEYS = {"Produce": 0, "InitProducerId": 22, "AddPartitionsToTxn": 24, "EndTxn": 26, "TxnOffsetCommit": 28}
_CHUNK_BYTES = 16_384


class Relay:
    """`brokers` and `others` map a port that it listens on to the port behind it. They share one link."""

    def __init__(self, brokers, others=None):
        self.delay_seconds = 0  # each way
        self.bytes_per_second = None  # each way
        self.swallowed = None  # the name of a request that never arrives
        self.held = []  # (request, the broker's end of its connection)
        self._to_hold = []
        self._free_at = {}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        routes = [(*ports, True) for ports in brokers.items()] + [(*ports, False) for ports in (others or {}).items()]
        self._servers = [self._call(self._listen(*route)) for route in routes]

    def hold_next(self, name):
        """The next such request stays in the network, and its sender finds the connection broken."""
        self._to_hold.append(API_KEYS[name])

    def deliver_held(self):
        """Returns the brokers' answers, which the sender never sees."""
        held, self.held = self.held, []
        return [self._call(self._deliver(*one)) for one in held]

    def close(self):
        async def end():
            for server in self._servers:
                server.close()
            for _, _, writer in self.held:
                writer.close()
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        self._call(end())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    async def _deliver(self, request, reader, writer):
        writer.write(request)
        try:
            return await _read_frame(reader)
        finally:
            writer.close()

    async def _listen(self, port, behind, is_kafka):
        async def serve(from_client, to_client):
            to_server, kept = None, False
            try:
                with suppress(OSError, asyncio.CancelledError):
                    from_server, to_server = await asyncio.open_connection(HOST, behind)
                    upward = self._requests if is_kafka else self._carry
                    up = asyncio.create_task(upward(from_client, to_server, "up"))
                    down = asyncio.create_task(self._carry(from_server, to_client, "down"))
                    await asyncio.wait([up, down], return_when=asyncio.FIRST_COMPLETED)
                    up.cancel(), down.cancel()
                    request, _ = await asyncio.gather(up, down, return_exceptions=True)
                    if kept := isinstance(request, bytes):
                        self.held.append((request, from_server, to_server))
                    await asyncio.sleep(self.delay_seconds)  # what is under way still arrives
            finally:
                to_client.close()
                if to_server and not kept:
                    to_server.close()

        return await asyncio.start_server(serve, HOST, port)

    async def _requests(self, reader, writer, way):
        """Ends with the request to hold."""
        while True:
            try:
                request = await _read_frame(reader)
            except asyncio.IncompleteReadError:
                return None
            (key,) = struct.unpack_from(">h", request, 4)
            if key in self._to_hold:
                self._to_hold.remove(key)
                return request
            if key != API_KEYS.get(self.swallowed):
                for start in range(0, len(request), _CHUNK_BYTES):
                    if reader.at_eof():
                        return None  # a real sender's unsent bytes would go with its socket
                    await self._pass(request[start : start + _CHUNK_BYTES], writer, way)

    async def _carry(self, reader, writer, way):
        while chunk := await reader.read(_CHUNK_BYTES):
            await self._pass(chunk, writer, way)

    async def _pass(self, chunk, writer, way):
        now = self._loop.time()
        if rate := self.bytes_per_second:
            self._free_at[way] = max(self._free_at.get(way, 0), now) + len(chunk) / rate
            await asyncio.sleep(self._free_at[way] - now)
        if self.delay_seconds:
            self._loop.call_later(self.delay_seconds, lambda: writer.is_closing() or writer.write(chunk))
        else:
            writer.write(chunk)


async def _read_frame(reader):
    size = await reader.readexactly(4)
    return size + await reader.readexactly(int.from_bytes(size))
