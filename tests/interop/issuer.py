"""An OIDC token endpoint on loopback, and a broker that checks the signature, audience and expiry of its tokens."""

import base64
import json
import ssl
import subprocess
import threading
import time
import uuid
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus

from eci_stream.local.kafka import FAST_START, Kafka
from eci_stream.local.ports import HOST, free_port

CLIENT = "eci client"
CLIENT_SECRET = "hush +/:%é-3e9a"


def _encoded(raw):
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def _openssl(*arguments, given=None):
    return subprocess.run(["openssl", *arguments], input=given, check=True, capture_output=True).stdout


def signed_token(key, seconds, audience="kafka"):
    now = int(time.time())
    expiry = now + 1 + seconds  # in whole seconds, and no sooner than promised
    claims = {"iss": "test", "sub": "eci", "aud": audience, "iat": now, "exp": expiry, "jti": uuid.uuid4().hex}
    text = ".".join(_encoded(json.dumps(part).encode()) for part in ({"alg": "RS256", "kid": "test"}, claims))
    return f"{text}.{_encoded(_openssl('dgst', '-sha256', '-sign', key, given=text.encode()))}"


class Issuer:
    """Its port is closed between `stop` and `start`. `answer`, if set, gives (status, body) in place of its own."""

    def __init__(self, key, seconds=3600, certificate=None):
        self.key, self.seconds, self._certificate = key, seconds, certificate
        self.secret, self.takes_form, self.answer = CLIENT_SECRET, False, None
        self.forms, self.issued = [], []
        self._port = free_port()
        self.url = f"http{'s' * bool(certificate)}://{HOST}:{self._port}/token"

    def _grant(self, form, authorization):
        if self.takes_form:
            login = [form.get("client_id"), form.get("client_secret")]
        else:
            login = list(map(unquote_plus, base64.b64decode(authorization.removeprefix("Basic ")).decode().split(":")))
        if login != [CLIENT, self.secret] or form["grant_type"] != "client_credentials":
            return 401, {"error": "invalid_client", "error_description": f"Neither {login} nor {form} will do"}
        if form.get("scope", "kafka") != "kafka":
            return 400, {"error": "invalid_scope"}
        self.issued.append(token := signed_token(self.key, self.seconds, form.get("audience", "kafka")))
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.seconds}

    def start(self):
        issuer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                issuer.forms.append(
                    form := dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
                )
                status, body = (
                    issuer.answer() if issuer.answer else issuer._grant(form, self.headers["Authorization"] or "")
                )
                body = body if isinstance(body, bytes) else json.dumps(body).encode()
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                with suppress(ConnectionError):  # the client may have given up
                    self.wfile.write(body)

            def do_GET(self):
                issuer.forms.append("a redirect was followed")
                self.send_error(404)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer((HOST, self._port), Handler)
        if self._certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*self._certificate)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def settings(self):
        login = {"token_url": self.url, "client_id": CLIENT, "client_secret": CLIENT_SECRET}
        return {f"sasl_oauth_{name}": value for name, value in login.items()} | {
            "security_protocol": "SASL_PLAINTEXT",
            "sasl_mechanism": "OAUTHBEARER",
        }


def broker_with_logins(directory, certificate):
    """Not yet started. `addresses` has a listener for each SASL protocol. A password's session lasts three seconds."""
    modulus = bytes.fromhex(_openssl("rsa", "-in", certificate.key, "-noout", "-modulus").decode().partition("=")[2])
    keys, key_store = directory / "jwks.json", directory / "broker.pem"
    keys.write_text(json.dumps({"keys": [{"kty": "RSA", "kid": "test", "e": "AQAB", "n": _encoded(modulus)}]}))
    key_store.write_text(certificate.key.read_text() + certificate.certificate.read_text())
    addresses = {protocol: f"{HOST}:{free_port()}" for protocol in ("SASL_SSL", "SASL_PLAINTEXT")}
    protocols = [f"{name}:{name}" for name in ("PLAINTEXT", *addresses)]
    properties = {
        "listener.security.protocol.map": ",".join(["CONTROLLER:PLAINTEXT", *protocols]),
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": key_store,
        "sasl.enabled.mechanisms": "OAUTHBEARER,SCRAM-SHA-256",
        "sasl.oauthbearer.jwks.endpoint.url": keys.as_uri(),
        "sasl.oauthbearer.expected.audience": "kafka",
        "sasl.oauthbearer.expected.issuer": "test",
        "sasl.oauthbearer.clock.skew.seconds": 0,
    }
    package = "org.apache.kafka.common.security"
    for listener in addresses:
        oauth, scram = (f"listener.name.{listener.lower()}.{name}" for name in ("oauthbearer", "scram-sha-256"))
        properties |= {
            f"{oauth}.sasl.jaas.config": f"{package}.oauthbearer.OAuthBearerLoginModule required;",
            f"{oauth}.sasl.server.callback.handler.class": f"{package}.oauthbearer.OAuthBearerValidatorCallbackHandler",
            f"{oauth}.connections.max.reauth.ms": 3_600_000,
            f"{scram}.sasl.jaas.config": f"{package}.scram.ScramLoginModule required;",
            f"{scram}.connections.max.reauth.ms": 3000,
        }
    allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys.as_uri()}"
    kafka = Kafka(directory / "kafka", properties=properties, java_options=(*FAST_START, allowed))
    kafka.nodes[0].properties["listeners"] += "".join(f",{protocol}://{at}" for protocol, at in addresses.items())
    kafka.addresses = addresses
    return kafka
