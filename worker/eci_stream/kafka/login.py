"""The SASL login that a process's Kafka clients share: its current secret, and why it last failed.

Both client libraries retry a failed login in silence, so this is where the reason is kept.
"""

import logging
import math
import time
from collections.abc import Hashable
from typing import Final

from eci_stream.kafka.token_provider import TokenProvider
from eci_stream.kafka.tokens import ATTEMPT_SECONDS, LoginFailure, LoginRefused, Tokens
from eci_stream.settings import Settings
from eci_stream.settings.login import parse_extensions
from eci_stream.settings.secret_files import FileSecret

log = logging.getLogger(__name__)

_CONNECTING_SECONDS: Final = 3  # how long a connection waits for a token, well within its own deadline
_RECENT_SECONDS: Final = 60  # longer than a client backs off, so a failure that lasts is noted again by then
_REPEAT_SECONDS: Final = 15

_logins: Final[dict[Hashable, "Login"]] = {}


class Login:
    def __init__(self, settings: Settings) -> None:
        self.has_worked = False
        self._settings = settings
        self._failure: LoginFailure | None = None
        self._failed_at = self._warned_at = -math.inf
        self._tokens: Tokens | None = None
        if settings.sasl_oauth_provider:
            self._tokens = Tokens(TokenProvider(settings.sasl_oauth_provider))
        elif settings.sasl_oauth_token_url:
            from eci_stream.kafka.token_endpoint import TokenEndpoint

            self._tokens = Tokens(TokenEndpoint(settings))

    @property
    def failure(self) -> LoginFailure | None:
        """Why no connection can log in now."""
        return self._failure if time.monotonic() < self._failed_at + _RECENT_SECONDS else None

    def password(self) -> str | None:
        return None if self._settings.sasl_password is None else self._settings.sasl_password.get_secret_value()

    def prepare(self) -> None:
        """Have a token ready, if one is needed, with more patience than a connection has. Raises `LoginFailure`."""
        if self._tokens is not None:
            self.token(ATTEMPT_SECONDS)

    def token(self, patience: float = _CONNECTING_SECONDS) -> bytes:
        """Wrapped as the client's first message in RFC 7628. Raises `LoginFailure`."""
        assert self._tokens is not None
        try:
            token = self._tokens.get(patience)
        except LoginFailure as failure:
            self._note(failure)
            raise
        extensions = {**token.extensions, **parse_extensions(self._settings.sasl_oauth_extensions)}
        pairs = {"auth": f"Bearer {token.text}", **extensions}
        return ("n,,\x01" + "".join(f"{name}={value}\x01" for name, value in pairs.items()) + "\x01").encode()

    def note_accepted(self) -> None:
        if self.has_worked and self._failure is not None:
            log.info("Logged in to Kafka again.")
        self.has_worked, self._failure = True, None

    def note_refused(self) -> LoginFailure:
        """The broker's own words are left out, since they may quote what it was sent."""
        if self._tokens is not None:
            self._tokens.doubt()
        self._note(refusal := LoginRefused(describe_refusal(self._settings)))
        return refusal

    def _note(self, failure: LoginFailure) -> None:
        self._failure, self._failed_at = failure, time.monotonic()
        # A first login's failure is raised to whoever asked for it.
        if self.has_worked and self._failed_at > self._warned_at + _REPEAT_SECONDS:
            self._warned_at = self._failed_at
            log.warning("Cannot log in to Kafka, and will keep trying. %s", failure)


def login_for(settings: Settings) -> Login | None:
    """The same one for the same brokers and credentials, so that a token is fetched once."""
    if not settings.security_protocol.startswith("SASL"):
        return None
    values = (value for name, value in settings if name.startswith("sasl_"))
    key = (settings.brokers, *(v.path if isinstance(v, FileSecret) and v.can_be_read_again else v for v in values))
    return _logins.get(key) or _logins.setdefault(key, Login(settings))


def describe_refusal(settings: Settings) -> str:
    if settings.sasl_mechanism != "OAUTHBEARER":
        return (
            f"Kafka at {settings.brokers} refused the login of {settings.sasl_username!r}. "
            "Check ECI_SASL_MECHANISM, ECI_SASL_USERNAME and ECI_SASL_PASSWORD."
        )
    return (
        f"Kafka at {settings.brokers} refused the token of "
        f"{settings.sasl_oauth_provider or settings.sasl_oauth_client_id!r}. Check that this listener offers "
        "OAUTHBEARER, and the issuer, audience, scope and extensions that it expects. The broker's log says which."
    )
