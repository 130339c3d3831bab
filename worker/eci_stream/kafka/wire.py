"""Sends kafka-python's requests over aiokafka's connections. aiokafka's own lack leader epochs and topic ids."""

from io import BytesIO
from typing import Any, Self

from aiokafka.errors import IncompatibleBrokerVersion
from aiokafka.protocol.api import RequestStruct


class Exchange:
    """One request, at the newest version in a range that the broker has. It stands in for aiokafka's request types."""

    build_request_header = RequestStruct.build_request_header
    parse_response_header = RequestStruct.parse_response_header

    def __init__(self, request: Any, response_type: Any, oldest: int, newest: int) -> None:
        self.API_KEY: int = request.API_KEY
        self.name: str = request.name
        self._request = request
        self._response_type = response_type
        self._oldest, self._newest = oldest, newest

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Self:
        lowest, highest = versions.get(self.API_KEY, (0, -1))
        self.API_VERSION = min(highest, self._newest)
        if max(lowest, self._oldest) > self.API_VERSION:
            raise IncompatibleBrokerVersion(f"it has no {self.name} of version {self._oldest}-{self._newest}")
        self.FLEXIBLE_VERSION: bool = self._request.flexible_version_q(self.API_VERSION)
        return self

    def encode(self) -> bytes:
        return bytes(self._request.encode(version=self.API_VERSION))

    @property
    def RESPONSE_TYPE(self) -> Self:
        return self

    def decode(self, data: BytesIO) -> Any:
        return self._response_type.decode(memoryview(data.getvalue())[data.tell() :], version=self.API_VERSION)
