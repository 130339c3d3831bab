"""Checks of the settings for Kafka's login."""

import re
from collections.abc import Mapping
from typing import Any, Final

from eci_stream.errors import InputError

_CLIENT: Final = ("sasl_oauth_token_url", "sasl_oauth_client_id", "sasl_oauth_client_secret")
_FOR_THE_ENDPOINT: Final = (*_CLIENT, "sasl_oauth_scope", "sasl_oauth_audience", "sasl_oauth_cafile")


def check_login(settings: Mapping[str, Any]) -> None:
    """A setting that would be ignored is an error: its owner believes that it is in force."""
    protocol, given = settings["security_protocol"], [name for name, value in settings.items() if value]
    is_sasl, is_oauth = protocol.startswith("SASL"), settings["sasl_mechanism"] == "OAUTHBEARER"
    for_oauth = [name for name in given if name.startswith("sasl_oauth_")]
    if not is_sasl and (unused := ["sasl_username"] * ("sasl_username" in given) + for_oauth):
        raise InputError(f"{unused[0]} is set, but unused. Set security_protocol to SASL_SSL or SASL_PLAINTEXT.")
    if for_oauth and not is_oauth:
        raise InputError(f"{for_oauth[0]} is set, but unused. Set sasl_mechanism to OAUTHBEARER.")
    if is_oauth:
        _check_oauth(given)
        parse_extensions(settings["sasl_oauth_extensions"])
    elif is_sasl and not ("sasl_username" in given and "sasl_password" in given):
        raise InputError(f"{protocol} needs ECI_SASL_USERNAME and ECI_SASL_PASSWORD.")


def _check_oauth(given: list[str]) -> None:
    unused: list[str]
    if unused := [name for name in ("sasl_username", "sasl_password") if name in given]:
        raise InputError(f"{unused[0]} is set, but OAUTHBEARER takes sasl_oauth_client_id and its secret instead.")
    if "sasl_oauth_provider" in given:
        if unused := [name for name in _FOR_THE_ENDPOINT if name in given]:
            raise InputError(f"{unused[0]} is set, but tokens come from sasl_oauth_provider. Keep one of them.")
    elif missing := [f"ECI_{name.upper()}" for name in _CLIENT if name not in given]:
        raise InputError(f"OAUTHBEARER needs {' and '.join(missing)}, or else ECI_SASL_OAUTH_PROVIDER.")


def parse_extensions(text: str | None) -> dict[str, str]:
    parts = text.split(",") if text else []
    pairs = [(name.strip(), value.strip()) for name, _, value in (one.partition("=") for one in parts)]
    if not all(is_extension(name, value) for name, value in pairs):
        raise InputError("sasl_oauth_extensions must be like logicalCluster=lkc-1,identityPoolId=pool-2.")
    return dict(pairs)


def is_extension(name: object, value: object) -> bool:
    """As RFC 7628 has them."""
    if not isinstance(name, str) or not isinstance(value, str):
        return False
    return name != "auth" and bool(re.fullmatch(r"[A-Za-z]+", name) and re.fullmatch(r"[ -~]+", value))
