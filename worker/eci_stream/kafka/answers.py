"""What the brokers last answered. aiokafka retries most errors by itself, for ever and without a word."""

import asyncio
import logging
import time
from collections.abc import Hashable
from typing import Any, Final

from kafka import errors

from eci_stream.kafka.failures import describe_answer, name_of, remedy_for
from eci_stream.kafka.login import Login

log = logging.getLogger(__name__)

_REPEAT_SECONDS: Final = 15
_RECENT_SECONDS: Final = 20  # longer than a request may take, so a trouble that lasts is always noted again by then
_ROUTINE: Final = (errors.RebalanceInProgressError.errno, errors.MemberIdRequiredError.errno)
# The field that holds (topic, [(partition, code, ...)]) in aiokafka's responses.
_CODES_BY_PARTITION: Final = {"Produce": "topics", "AddPartitionsToTxn": "errors", "TxnOffsetCommit": "errors"}


class Answers:
    """The troubles that no later answer has put right. Any thread may note or read them."""

    def __init__(self) -> None:
        self.throttled_seconds = 0.0
        self._warn_at = 0.0
        self._login: Login | None = None
        self._troubles: dict[Hashable, tuple[float, str]] = {}

    def note(self, subject: Hashable, trouble: str | None) -> None:
        if trouble is None:
            self._troubles.pop(subject, None)
        else:
            self._troubles[subject] = (time.monotonic(), trouble)

    def latest_trouble(self) -> str | None:
        if self._login and (failure := self._login.failure):
            return str(failure)  # the cause of all the others
        noted_at, trouble = max(self._troubles.copy().values(), default=(0.0, None))
        return trouble if time.monotonic() - noted_at < _RECENT_SECONDS else None

    def listen_to(self, client: Any, name: str) -> None:
        """Note how each request of one aiokafka client ends. A client that takes over a name takes over its notes."""
        from eci_stream.kafka.raw import mend_timeouts

        mend_timeouts()
        _teach_aiokafka_the_newer_codes()
        self._login = getattr(client, "_sasl_oauth_token_provider", None)
        send = client.send
        muted_until: dict[Hashable, float] = {}

        async def noting(node: int, request: Any, **options: Any) -> Any:
            kind = getattr(request, "name", type(request).__name__).removesuffix("Request")
            # The broker reads nothing from a throttled connection. A request would time out there and be sent again.
            connection = (node, options.get("group", 0))
            if (pause := muted_until.pop(connection, 0) - time.monotonic()) > 0:
                await asyncio.sleep(pause)
            try:
                response = await send(node, request, **options)
            except Exception as error:
                if remedy_for(error):
                    self.note((name, kind), f"Broker {node} did not answer {kind} ({name_of(error)}).")
                raise
            trouble = _trouble_in(response, kind)
            if seconds := getattr(response, "throttle_time_ms", 0) / 1000:
                muted_until[connection] = time.monotonic() + seconds
                throttling = self._count_throttle(client._client_id, node, kind, seconds)
                trouble = trouble or throttling
            self.note((name, kind), trouble)
            return response

        client.send = noting

    def _count_throttle(self, client_id: str, node: int, kind: str, seconds: float) -> str:
        self.throttled_seconds += seconds
        sentence = f"Broker {node} throttled {kind} for {seconds:.1f} s: the client {client_id} is over its quota."
        if time.monotonic() > self._warn_at:
            self._warn_at = time.monotonic() + _REPEAT_SECONDS
            log.warning("%s", sentence)
        return sentence


def _trouble_in(response: Any, kind: str) -> str | None:
    if (code := getattr(response, "error_code", 0)) and code not in _ROUTINE:
        return describe_answer(code, kind)
    for topic, partitions in getattr(response, _CODES_BY_PARTITION.get(kind, ""), ()):
        for number, code, *_ in partitions:
            if code and code != errors.OperationNotAttemptedError.errno:  # which only points at another partition
                return describe_answer(code, f"{kind} for {topic}-{number}")
    return None


def _teach_aiokafka_the_newer_codes() -> None:
    """It would raise them all as UnknownError, and their remedies differ."""
    from aiokafka.errors import BrokerResponseError, kafka_errors

    for code, known in errors.kafka_errors.items():
        if code is not None and code not in kafka_errors:
            kafka_errors[code] = type(known.__name__, (BrokerResponseError,), {"errno": code, "message": known.message})
