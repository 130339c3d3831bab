"""Why a broker will not have us. kafka-python and aiokafka both retry a failed handshake, and then only time out."""

import asyncio
import ssl
from concurrent.futures import ThreadPoolExecutor
from typing import Final

from eci_stream.kafka.options import connection_options
from eci_stream.settings import Settings

_TIMEOUT_MS: Final = 5000


def handshake_error(settings: Settings) -> Exception | None:
    """Connects once to each broker. Returns a refused login or an untrusted certificate, if one of them gives that."""
    if settings.security_protocol == "PLAINTEXT":
        return None
    with ThreadPoolExecutor(1) as thread:  # the caller may have an event loop of its own
        return thread.submit(asyncio.run, _try_brokers(settings)).result()


async def _try_brokers(settings: Settings) -> Exception | None:
    from aiokafka import errors
    from aiokafka.conn import collect_hosts, create_conn

    options = connection_options(settings)
    hosts = collect_hosts(options.pop("bootstrap_servers"))

    async def connect(host: str, port: int) -> None:
        (await create_conn(host, port, request_timeout_ms=_TIMEOUT_MS, **options)).close()

    results = await asyncio.gather(*(connect(host, port) for host, port, _ in hosts), return_exceptions=True)
    refusals = (ssl.SSLCertVerificationError, errors.SaslAuthenticationFailed, errors.UnsupportedSaslMechanismError)
    return next((result for result in results if isinstance(result, Exception) and isinstance(result, refusals)), None)
