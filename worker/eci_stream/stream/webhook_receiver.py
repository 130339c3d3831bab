"""Posts one change of state until the receiver has it.

The URL may hold a secret, and both aiohttp's errors and the receiver's answers may quote it. So neither is ever logged.
"""

import asyncio
import logging
import os
import random
import time
from itertools import count
from typing import Final, NamedTuple

import aiohttp
from prometheus_client import CollectorRegistry, Counter, Gauge
from pydantic import SecretStr

from eci_stream.engine.published import HealthChange

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS: Final = 10.0
_FIRST_PAUSE_SECONDS: Final = 1.0
_LONGEST_PAUSE_SECONDS: Final = 60.0
_LONGEST_RETRY_AFTER_SECONDS: Final = 600
_REPEAT_WARNING_SECONDS: Final = 30.0
# These find fault with the one change. Trying it for ever would keep every later one from the receiver.
_REFUSALS: Final = {400, 409, 413, 422}
_MOST_REFUSALS: Final = 5


class WebhookMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        changes = Counter("eci_webhook_changes", "Changes of state that are done with.", ["result"], registry=registry)
        self.delivered, self.refused = changes.labels("delivered"), changes.labels("refused")
        self.failures = Counter("eci_webhook_failures", "Failed attempts, at the receiver or Kafka.", registry=registry)
        self.retrying = Gauge("eci_webhook_retrying", "Changes that are being tried again.", registry=registry)


class _Failure(NamedTuple):
    why: str
    status: int | None = None
    retry_after: int = 0


class Receiver:
    def __init__(self, url: SecretStr, metrics: WebhookMetrics) -> None:
        self._url = url
        self._metrics = metrics
        self._warned_at: float | None = None
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(resolver=aiohttp.ThreadedResolver()),
            timeout=aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS),
            headers={"Content-Type": "application/json", "User-Agent": "eci-stream"},
            cookie_jar=aiohttp.DummyCookieJar(),
            trust_env=True,  # for HTTPS_PROXY
        )

    async def close(self) -> None:
        await self._session.close()

    async def deliver(self, change: HealthChange, body: bytes) -> None:
        """Returns once the receiver has taken the change, or has refused it for good."""
        failure = await self._post(change, body)
        if failure:
            with self._metrics.retrying.track_inprogress():
                failure = await self._retry(change, body, failure)
        if failure:
            self._metrics.refused.inc()
            what = "The webhook gives up on change %s of series %r, which stays on the health topic: %s."
            log.error(what, change.id, change.series, failure.why)
            return
        self._metrics.delivered.inc()
        if self._warned_at is not None:
            self._warned_at = None
            log.info("The webhook is delivering again.")

    async def _retry(self, change: HealthChange, body: bytes, failure: _Failure | None) -> _Failure | None:
        pause, refusals = _FIRST_PAUSE_SECONDS, count(1)
        while failure:
            self._metrics.failures.inc()
            if failure.status in _REFUSALS and next(refusals) == _MOST_REFUSALS:
                break
            if self._warned_at is None or time.monotonic() > self._warned_at + _REPEAT_WARNING_SECONDS:
                self._warned_at = time.monotonic()
                log.warning("The webhook will try change %s again: %s.", change.id, failure.why)
            await asyncio.sleep(max(pause * random.uniform(0.75, 1), failure.retry_after))
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            failure = await self._post(change, body)
        return failure

    async def _post(self, change: HealthChange, body: bytes) -> _Failure | None:
        url, headers = self._url.get_secret_value(), {"Idempotency-Key": change.id}
        try:
            # A redirect would turn the POST into a GET, whose success says nothing.
            async with self._session.post(url, data=body, headers=headers, allow_redirects=False) as answer:
                status, wait = answer.status, answer.headers.get("Retry-After", "")
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return _Failure(_describe(error))
        if 200 <= status < 300:
            return None
        advice = ", and no redirect is followed. Set webhook_url to where it leads" if 300 <= status < 400 else ""
        seconds = min(int(wait[:9]), _LONGEST_RETRY_AFTER_SECONDS) if wait.isdecimal() else 0
        return _Failure(f"the receiver answered {status}{advice}", status, seconds)


def _describe(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return f"the receiver did not answer in {_TIMEOUT_SECONDS:g} s"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "the receiver's certificate is not trusted, or is for another name. SSL_CERT_FILE names the authorities"
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake with the receiver failed"
    if isinstance(error, aiohttp.ClientConnectorError) and error.errno:
        cause = os.strerror(error.errno) if error.errno > 0 else "its name was not found"
        return f"the receiver cannot be reached ({cause})"
    return f"the request failed ({type(error).__name__})"
