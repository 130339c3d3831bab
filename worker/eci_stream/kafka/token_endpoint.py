"""Tokens by OAuth's client credentials grant (RFC 6749, section 4.4).

An answer may quote the secret, so nothing of it is repeated but its status and a standard error code.
"""

import base64
import json
import ssl
import urllib.error
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from typing import Any, Final
from urllib.parse import quote, urlencode, urlsplit

from eci_stream.kafka.tokens import LoginFailure, LoginRefused, Token, is_token
from eci_stream.settings import Settings

_TIMEOUT_SECONDS: Final = 10
_MOST_BYTES: Final = 1 << 20
_REFUSALS: Final = (400, 401, 403)
_CHECK_CLIENT: Final = "Check ECI_SASL_OAUTH_CLIENT_ID and ECI_SASL_OAUTH_CLIENT_SECRET."
_CHECK_REQUEST: Final = "Check ECI_SASL_OAUTH_SCOPE and ECI_SASL_OAUTH_AUDIENCE."
_ADVICE: Final = {
    "invalid_client": _CHECK_CLIENT,
    "invalid_grant": _CHECK_CLIENT,
    "invalid_request": _CHECK_REQUEST,
    "invalid_resource": _CHECK_REQUEST,
    "invalid_scope": _CHECK_REQUEST,
    "invalid_target": _CHECK_REQUEST,
    "access_denied": f"{_CHECK_CLIENT} {_CHECK_REQUEST}",
    "unauthorized_client": f"{_CHECK_CLIENT} The client must be allowed the client credentials grant.",
    "unsupported_grant_type": "The client must be allowed the client credentials grant.",
}


class _EveryAnswer(urllib.request.HTTPErrorProcessor):
    def http_response(self, request: Any, response: Any) -> Any:
        """As it came. Following a redirect would hand the secret to whoever it names."""
        return response

    https_response = http_response


class TokenEndpoint:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._url = str(settings.sasl_oauth_token_url)
        self._takes_form = False  # whether the secret last worked in the body, and not as HTTP Basic
        self.name = f"The token endpoint {urlsplit(self._url)._replace(query='', fragment='').geturl()}"

    def fetch(self) -> Token:
        status, answer = self._post(self._takes_form)
        if status in _REFUSALS:  # a client is registered for one way or the other, and the refusal does not say which
            second = self._post(not self._takes_form)
            if second[0] not in _REFUSALS or answer.get("error") == "invalid_client" != second[1].get("error"):
                status, answer = second
                self._takes_form ^= status == 200
        if status != 200 or not is_token(answer.get("access_token")):
            raise self._failure(status, str(answer.get("error")))
        seconds = None
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            seconds = float(answer["expires_in"])  # some send it in quotes
        return Token(answer["access_token"], seconds)

    def _failure(self, status: int, code: str) -> LoginFailure:
        if status >= 500 or status in (408, 429) or code in ("temporarily_unavailable", "server_error"):
            return LoginFailure(f"{self.name} answered {status}, and gives no token for now.")
        if status in _REFUSALS:
            said = f"{status} {code}" if code in _ADVICE else status
            client = self._settings.sasl_oauth_client_id
            return LoginRefused(
                f"{self.name} refused the client {client!r} ({said}). {_ADVICE.get(code, _CHECK_CLIENT)}"
            )
        what = "a redirect, which is not followed" if 300 <= status < 400 else "no access_token"
        return LoginRefused(
            f"{self.name} answered {status} with {what}. "
            "Set ECI_SASL_OAUTH_TOKEN_URL to the token_endpoint in the issuer's /.well-known/openid-configuration."
        )

    def _post(self, as_form: bool) -> tuple[int, dict[str, Any]]:
        try:
            with self._opener().open(self._request(as_form), timeout=_TIMEOUT_SECONDS) as response:
                status, body = response.status, response.read(_MOST_BYTES)
                if response.length and len(body) < _MOST_BYTES:
                    raise ConnectionResetError(0, "its answer was cut short")
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "reason", error) if isinstance(error, urllib.error.URLError) else error
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise LoginRefused(
                    f"{self.name} has a certificate that is not trusted ({cause.verify_message.rstrip('.')}). "
                    "Check ECI_SASL_OAUTH_CAFILE."
                ) from None
            why = getattr(cause, "strerror", None) or type(cause).__name__
            raise LoginFailure(f"{self.name} does not answer ({why}).") from None
        try:
            answer = json.loads(body)
        except (ValueError, RecursionError):
            answer = None
        return status, answer if isinstance(answer, dict) else {}

    def _request(self, as_form: bool) -> urllib.request.Request:
        settings = self._settings
        assert settings.sasl_oauth_client_id and settings.sasl_oauth_client_secret
        client, secret = settings.sasl_oauth_client_id, settings.sasl_oauth_client_secret.get_secret_value()
        form = {"scope": settings.sasl_oauth_scope, "audience": settings.sasl_oauth_audience}
        headers = {"Accept": "application/json", "User-Agent": "eci-stream"}
        if as_form:
            form |= {"client_id": client, "client_secret": secret}
        else:
            pair = f"{quote(client, safe='')}:{quote(secret, safe='')}"
            headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
        body = urlencode({"grant_type": "client_credentials"} | {name: text for name, text in form.items() if text})
        return urllib.request.Request(self._url, body.encode(), headers)

    def _opener(self) -> urllib.request.OpenerDirector:
        cafile = self._settings.sasl_oauth_cafile
        try:
            context = ssl.create_default_context(cafile=cafile)
        except OSError as error:
            raise LoginRefused(f"Cannot use sasl_oauth_cafile {cafile}: {error.strerror}. Give a PEM file.") from None
        return urllib.request.build_opener(urllib.request.HTTPSHandler(context=context), _EveryAnswer)
