"""Connection, TLS and SASL options, which kafka-python and aiokafka happen to name alike."""

import ssl
from typing import Any, Final

from eci_stream.errors import InputError
from eci_stream.kafka.login import login_for
from eci_stream.settings import Settings

REQUEST_SECONDS: Final = 15  # after this a request counts as unanswered, and its connection is closed


def connection_options(settings: Settings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "bootstrap_servers": settings.broker_list,
        "security_protocol": settings.security_protocol,
    }
    if settings.security_protocol.endswith("SSL"):
        options["ssl_context"] = _tls_context(settings)
    if login := login_for(settings):
        from eci_stream.kafka.sasl_hooks import install_sasl_hooks

        install_sasl_hooks()
        options["sasl_mechanism"] = settings.sasl_mechanism
        options["sasl_plain_username"] = settings.sasl_username
        options["sasl_plain_password"] = "unused"  # each connection asks the login, and kafka-python logs its options
        options["sasl_oauth_token_provider"] = login
    return options


def _tls_context(settings: Settings) -> ssl.SSLContext:
    """A context that checks the broker's certificate and its host name."""
    try:
        context = ssl.create_default_context(cafile=settings.ssl_cafile)
    except OSError as error:
        raise InputError(f"Cannot use ssl_cafile {settings.ssl_cafile}: {error.strerror}. Give a PEM file.") from None
    if settings.ssl_certfile is not None:
        password = settings.ssl_password.get_secret_value() if settings.ssl_password else ""
        try:
            context.load_cert_chain(settings.ssl_certfile, settings.ssl_keyfile, password)
        except OSError as error:
            raise InputError(
                f"Cannot use ssl_certfile {settings.ssl_certfile}: {error.strerror}. "
                "Check it, ssl_keyfile and ssl_password."
            ) from None
    return context
