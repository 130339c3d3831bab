"""An OAuth token that all of a process's connections share, and its renewal."""

import base64
import json
import logging
import math
import re
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import Final, Protocol

log = logging.getLogger(__name__)

ATTEMPT_SECONDS: Final = 30  # after this, a source that hangs is asked again

_RENEW_AT: Final = 0.75  # of a token's life
_UNKNOWN_LIFE_SECONDS: Final = 30
_RENEWAL_WAIT_SECONDS: Final = 1  # for a new token, while the old one would do
_PAUSE_SECONDS: Final = 2  # between attempts, however many connections ask
_REPEAT_SECONDS: Final = 15


class LoginFailure(Exception):
    """A sentence that holds no secret. Waiting may mend it."""


class LoginRefused(LoginFailure):
    """A person must change something."""


@dataclass(frozen=True)
class Token:
    text: str = field(repr=False)
    seconds: float | None = None  # of life left, if its source says
    extensions: Mapping[str, str] = field(default_factory=dict, repr=False)


class Source(Protocol):
    name: str  # begins a sentence

    def fetch(self) -> Token:
        """Raises `LoginFailure`."""


def is_token(text: object) -> bool:
    """A space or control character would end it early in the SASL message."""
    return isinstance(text, str) and re.fullmatch(r"[!-~]+", text) is not None


class Tokens:
    """Any thread may ask. The source is called in a thread of its own, so that it can hold nobody up for long."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._lock = threading.Lock()
        self._token: Token | None = None
        self._renew_at = self._usable_until = self._attempted_at = self._pause_until = -math.inf
        self._attempt: Future[LoginFailure | None] | None = None
        self._warned_at: float | None = None

    def get(self, patience: float) -> Token:
        """Waits up to `patience` seconds if there is no usable token. Raises `LoginFailure`."""
        with self._lock:
            now = time.monotonic()
            if self._token is not None and now < self._renew_at:
                return self._token
            attempt = self._latest_attempt(now)
            would_do = max(now, self._attempted_at + _RENEWAL_WAIT_SECONDS) < self._usable_until  # after that wait
            deadline = self._attempted_at + (_RENEWAL_WAIT_SECONDS if would_do else ATTEMPT_SECONDS)
        wait([attempt], max(min(deadline - now, patience), 0))
        failure = attempt.result() if attempt.done() else LoginFailure(f"{self._source.name} has not answered yet.")
        if self._token is not None and (failure is None or time.monotonic() < self._usable_until):
            return self._token
        assert failure is not None
        raise type(failure)(str(failure))  # a new one, or its traceback would grow with every caller

    def doubt(self) -> None:
        """A broker has refused the token, so the next connection asks for another."""
        self._renew_at = -math.inf

    def _latest_attempt(self, now: float) -> Future[LoginFailure | None]:
        last = self._attempt
        if last is not None and now < (self._pause_until if last.done() else self._attempted_at + ATTEMPT_SECONDS):
            return last
        self._attempt, self._attempted_at = Future(), now
        threading.Thread(target=self._fetch, args=(self._attempt, now), name="token", daemon=True).start()
        return self._attempt

    def _fetch(self, attempt: Future[LoginFailure | None], asked_at: float) -> None:
        failure = None
        try:
            token = self._source.fetch()
        except LoginFailure as error:
            failure = error
            self._warn_ahead(error)
        else:
            life = _life_of(token)
            with self._lock:
                self._token = token
                self._renew_at = asked_at + _RENEW_AT * life
                self._usable_until = asked_at + life - min(life / 10, 5)  # it has yet to reach the broker
            if self._warned_at is not None:
                self._warned_at = None
                log.info("%s gives tokens again.", self._source.name)
        self._pause_until = time.monotonic() + _PAUSE_SECONDS
        attempt.set_result(failure)

    def _warn_ahead(self, failure: LoginFailure) -> None:
        now = time.monotonic()
        if now < self._usable_until and (self._warned_at is None or now > self._warned_at + _REPEAT_SECONDS):
            self._warned_at = now
            log.warning("%s The token in use lasts another %.0f s.", failure, self._usable_until - now)


def _life_of(token: Token) -> float:
    """One that has expired by our clock is still offered, since the broker's clock decides."""
    seconds = _claimed_life(token.text) if token.seconds is None else token.seconds
    return seconds if 0 < seconds < math.inf else _UNKNOWN_LIFE_SECONDS


def _claimed_life(text: str) -> float:
    """By the `exp` of a JWT. 0 for any other token."""
    try:
        return float(json.loads(base64.urlsafe_b64decode(text.split(".")[1] + "=="))["exp"]) - time.time()
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return 0
