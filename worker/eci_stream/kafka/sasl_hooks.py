"""Has both client libraries take each connection's secret from a `Login`, and tell it how that went.

It travels in the option `sasl_oauth_token_provider`, whatever the mechanism. A client of the user's own has no `Login`
there, and works as before. This uses private parts of aiokafka, which tests/stream/test_private_hooks.py lists.
"""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable
from functools import cache, partial, wraps
from typing import Any, Final

from aiokafka import conn, errors
from aiokafka.abc import AbstractTokenProvider
from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.protocol.admin import SaslAuthenticateRequest
from kafka.errors import KafkaConnectionError
from kafka.net.sasl import get_sasl_mechanism, register_sasl_mechanism

from eci_stream.kafka.login import Login
from eci_stream.kafka.raw import mend_timeouts
from eci_stream.kafka.tokens import LoginFailure

_RECONNECT_AT: Final = 0.8  # of a session's life: by then its token is due for renewal
_ACKNOWLEDGE_REFUSAL: Final = b"\x01"
_LOGIN_MESSAGES: Final = ("SaslAuthenticate", "SaslBytes")

_stock_get_conn: Final = AIOKafkaClient._get_conn


@cache
def install_sasl_hooks() -> None:
    AbstractTokenProvider.register(Login)
    conn.AIOKafkaConnection = _Connection
    AIOKafkaClient._get_conn = _get_conn
    mend_timeouts()
    for name in ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"):
        register_sasl_mechanism(name, partial(_mechanism, get_sasl_mechanism(name)), overwrite=True)
    for name in ("aiokafka.conn", "kafka.protocol.parser", "kafka.net.connection"):
        logging.getLogger(name).addFilter(_holds_no_login)


def _holds_no_login(record: logging.LogRecord) -> bool:
    """At debug level, both libraries log every request in full, and kafka-python also logs the bytes on the wire."""
    return not any(
        isinstance(part, bytes | bytearray | memoryview) or type(part).__name__.startswith(_LOGIN_MESSAGES)
        for part in record.args or ()
    )


class _Connection(conn.AIOKafkaConnection):  # type: ignore[misc]
    """aiokafka's, which knows when the broker will end its session."""

    reconnect_at = math.inf

    async def _do_sasl_handshake(self) -> None:
        login = self._sasl_oauth_token_provider
        if not isinstance(login, Login):
            await super()._do_sasl_handshake()
            return
        self._sasl_plain_password = login.password()
        try:
            await super()._do_sasl_handshake()
        except LoginFailure as failure:
            raise errors.KafkaConnectionError(str(failure)) from None
        except (errors.SaslAuthenticationFailed, errors.UnsupportedSaslMechanismError) as error:
            raise type(error)(str(login.note_refused())) from None
        login.note_accepted()

    def authenticator_oauth(self) -> Any:
        login = self._sasl_oauth_token_provider
        return _AsyncBearer(login) if isinstance(login, Login) else super().authenticator_oauth()

    def send(self, request: Any, expect_response: bool = True) -> Any:
        answer = super().send(request, expect_response)
        is_ours = isinstance(request, SaslAuthenticateRequest) and isinstance(self._sasl_oauth_token_provider, Login)
        return self._note_session(answer, time.monotonic()) if is_ours else answer

    async def _note_session(self, answer: Awaitable[Any], sent_at: float) -> Any:
        response = await answer
        # Below 0 for a token that has expired, and that the broker's allowance for clock skew let pass.
        if life_ms := getattr(response, "session_lifetime_ms", 0):
            self.reconnect_at = sent_at + _RECONNECT_AT * life_ms / 1000
        return response


@wraps(_stock_get_conn)
async def _get_conn(client: Any, node_id: Any, *, group: Any = ConnectionGroup.DEFAULT, **options: Any) -> Any:
    """Replaces a connection before its session ends (KIP-368), which aiokafka takes no notice of.

    The broker would drop it under some request. If that were a commit, the worker would have to rejoin and restore.
    """
    old = client._conns.get((node_id, group))
    if isinstance(old, _Connection) and (now := time.monotonic()) > old.reconnect_at:
        # The broker answers in order, so the next request would have waited as long.
        while old._requests and time.monotonic() < now + old._request_timeout + 1:
            await asyncio.sleep(0.005)
        old.close(conn.CloseReason.IDLE_DROP)
    return await _stock_get_conn(client, node_id, group=group, **options)


class _AsyncBearer:
    """aiokafka's own takes the broker's refusal, which comes as a challenge, for a success."""

    def __init__(self, login: Login) -> None:
        self._login = login

    async def step(self, challenge: bytes | None) -> tuple[bytes, bool] | None:
        if challenge is None:
            return await asyncio.to_thread(self._login.token), True
        return (_ACKNOWLEDGE_REFUSAL, True) if challenge else None


def _mechanism(stock: Any, **config: Any) -> Any:
    """kafka-python makes one for each login. It renews sessions by itself."""
    login = config.get("sasl_oauth_token_provider")
    if not isinstance(login, Login):
        return stock(**config)
    if config["sasl_mechanism"] == "OAUTHBEARER":
        return _Bearer(login)
    mechanism = stock(**config | {"sasl_plain_password": login.password()})
    receive = mechanism.receive

    def noting(answer: bytes) -> None:
        receive(answer)
        if mechanism.is_authenticated():
            login.note_accepted()

    mechanism.receive = noting
    return mechanism


class _Bearer:
    """OAUTHBEARER for kafka-python, to which a missing token is a lost connection, and so is retried."""

    def __init__(self, login: Login) -> None:
        self._login = login
        self._is_accepted = self._is_refused = False

    def auth_bytes(self) -> bytes:
        try:
            return _ACKNOWLEDGE_REFUSAL if self._is_refused else self._login.token()
        except LoginFailure as failure:
            raise KafkaConnectionError(str(failure)) from None

    def receive(self, challenge: bytes) -> None:
        if challenge:
            self._is_refused = True
            self._login.note_refused()
        else:
            self._is_accepted = True
            self._login.note_accepted()

    def is_authenticated(self) -> bool:
        return self._is_accepted

    is_done = is_authenticated

    def auth_details(self) -> str:
        return "Authenticated with a token"
