"""Where tokens come from and when they are renewed, against an endpoint on loopback. No broker is needed."""

import asyncio
import re
import sys
import threading
import time
import types
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import pytest
from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.errors import RequestTimedOutError

from eci_stream.errors import InputError
from eci_stream.kafka import token_endpoint, tokens
from eci_stream.kafka.failures import KafkaUnavailable, explain
from eci_stream.kafka.login import login_for
from eci_stream.kafka.sasl_hooks import install_sasl_hooks
from eci_stream.kafka.token_endpoint import TokenEndpoint
from eci_stream.kafka.token_provider import TokenProvider
from eci_stream.kafka.tokens import LoginFailure, LoginRefused, Token, Tokens
from eci_stream.settings import Settings, load_settings
from tests.interop.issuer import Issuer, signed_token
from tests.support.tls import make_certificate

OAUTH = {"security_protocol": "SASL_SSL", "sasl_mechanism": "OAUTHBEARER"}
MANUAL = (Path(__file__).parents[2] / "docs" / "logins.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    return make_certificate(tmp_path_factory.mktemp("keys"))


@pytest.fixture
def issuer(certificate, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with Issuer(certificate.key) as issuer:
        yield issuer


def endpoint(issuer, **changes):
    return TokenEndpoint(Settings(**issuer.settings() | changes))


def failure_of(source):
    with pytest.raises(LoginFailure) as failed:
        source.fetch()
    assert "hush" not in str(failed.value)
    return failed.value


def test_the_secret_goes_as_basic_and_into_the_form_only_where_that_is_refused(issuer):
    source = endpoint(issuer, sasl_oauth_scope="kafka", sasl_oauth_audience="a b")
    assert source.fetch() == Token(issuer.issued[0], 3600)
    assert issuer.forms == [{"grant_type": "client_credentials", "scope": "kafka", "audience": "a b"}]
    issuer.takes_form = True
    assert [source.fetch().text, source.fetch().text] == issuer.issued[1:]
    assert ["client_secret" in form for form in issuer.forms] == [False, False, True, True]


@pytest.mark.parametrize("takes_form", [False, True])
def test_a_wrong_scope_is_not_blamed_on_the_secret(issuer, takes_form):
    issuer.takes_form = takes_form
    assert "(400 invalid_scope). Check ECI_SASL_OAUTH_SCOPE" in str(failure_of(endpoint(issuer, sasl_oauth_scope="x")))


@pytest.mark.parametrize(
    ("status", "body", "kind", "words"),
    [
        (503, b"hush", LoginFailure, "answered 503"),
        (429, {}, LoginFailure, "answered 429"),
        (400, {"error": "temporarily_unavailable"}, LoginFailure, "no token for now"),
        (401, {"error": "hush"}, LoginRefused, "refused the client 'eci client' (401)"),
        (403, {"error": ["hush"]}, LoginRefused, "(403)"),
        (302, b"", LoginRefused, "a redirect, which is not followed"),
        (404, b"hush", LoginRefused, "404 with no access_token"),
        (200, b"<html>hush\xff", LoginRefused, "200 with no access_token"),
        (200, b"[" * 100_000, LoginRefused, "200 with no access_token"),
        (200, {"access_token": "hush\x01a=b"}, LoginRefused, "200 with no access_token"),
    ],
    ids=range(10),
)
def test_an_answer_without_a_token_is_an_outage_or_a_refusal_and_is_never_quoted(issuer, status, body, kind, words):
    issuer.answer = lambda: (status, body)
    failure = failure_of(endpoint(issuer, sasl_oauth_token_url=f"{issuer.url}?key=hush"))
    assert type(failure) is kind and words in str(failure)
    assert "a redirect was followed" not in issuer.forms


@pytest.mark.parametrize(("given", "seconds"), [("3599", 3599), (None, None), ("soon", None)])
def test_a_lifetime_may_be_quoted_or_missing(issuer, given, seconds):
    issuer.answer = lambda: (200, {"access_token": "t", "expires_in": given})
    assert endpoint(issuer).fetch().seconds == seconds


def test_an_endpoint_that_hangs_is_an_outage(issuer, monkeypatch):
    monkeypatch.setattr(token_endpoint, "_TIMEOUT_SECONDS", 0.05)
    done = threading.Event()
    issuer.answer = lambda: done.wait(60) and (200, b"")
    failure = failure_of(endpoint(issuer))
    done.set()
    assert type(failure) is LoginFailure and "does not answer (TimeoutError)" in str(failure)


def test_the_secret_goes_only_to_a_trusted_certificate(certificate, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with Issuer(certificate.key, certificate=certificate) as issuer:
        refusal = failure_of(endpoint(issuer))
        assert isinstance(refusal, LoginRefused) and "is not trusted" in str(refusal) and not issuer.forms
        assert "Give a PEM file" in str(failure_of(endpoint(issuer, sasl_oauth_cafile=certificate.key)))
        assert endpoint(issuer, sasl_oauth_cafile=certificate.certificate).fetch().text == issuer.issued[0]


def test_clients_share_one_token_and_a_refusal_is_final_only_for_a_login_that_never_worked(issuer):
    def settings():
        return Settings(**issuer.settings(), sasl_oauth_extensions="logicalCluster=lkc-1, pool=a=b")

    with ThreadPoolExecutor(8) as pool:
        messages = set(pool.map(lambda _: login_for(settings()).token(60), range(8)))
    (token,) = issuer.issued
    assert messages == {f"n,,\x01auth=Bearer {token}\x01logicalCluster=lkc-1\x01pool=a=b\x01\x01".encode()}
    assert not isinstance(explain(LoginRefused("No."), settings()), KafkaUnavailable)
    login_for(settings()).note_accepted()
    assert isinstance(explain(LoginRefused("No."), settings()), KafkaUnavailable)


class Counting:
    """A source whose tokens are numbered, with the clock that `Tokens` then goes by."""

    name = "The source"

    def __init__(self, monkeypatch):
        self.now, self.calls, self.is_away = 0, 0, False
        monkeypatch.setattr(tokens, "time", types.SimpleNamespace(monotonic=lambda: self.now, time=time.time))
        monkeypatch.setattr(tokens, "_RENEWAL_WAIT_SECONDS", 30)
        self.tokens = Tokens(self)

    def fetch(self):
        self.calls += 1
        if self.is_away:
            raise LoginFailure("It is away.")
        return Token(str(self.calls), 100)

    def at(self, now, patience=30):
        self.now = now
        return self.tokens.get(patience).text


def test_a_token_is_renewed_early_and_serves_on_while_its_source_is_away(monkeypatch, caplog):
    source = Counting(monkeypatch)
    assert [source.at(now) for now in (0, 74, 76)] == ["1", "1", "2"]
    source.is_away = True
    assert [source.at(now) for now in (152, 153, 160)] == ["2", "2", "2"] and source.calls == 4
    assert caplog.messages == ["It is away. The token in use lasts another 19 s."]
    with pytest.raises(LoginFailure, match="away"):
        source.at(172)
    source.is_away = False
    assert source.at(175) == "6"


def test_a_slow_renewal_is_waited_for_if_the_old_token_would_run_out_meanwhile(monkeypatch):
    source = Counting(monkeypatch)
    source.at(0)
    monkeypatch.setattr(tokens, "_RENEWAL_WAIT_SECONDS", 0.01)

    def slowly():
        source.now = 96
        time.sleep(0.2)
        return Token("new", 100)

    source.fetch = slowly
    assert source.at(94.999) == "new"


def test_a_token_that_a_broker_refuses_is_replaced_but_not_at_every_connection(monkeypatch):
    source = Counting(monkeypatch)
    source.at(0)
    source.tokens.doubt()
    assert [source.at(now) for now in (1, 3, 10)] == ["1", "2", "2"]


def test_a_source_that_hangs_holds_nobody_up_and_is_asked_again(monkeypatch):
    source, entered, done = Counting(monkeypatch), threading.Event(), threading.Event()
    source.fetch = lambda: entered.set() or (done.wait(60) and Token("late", 100))
    with pytest.raises(LoginFailure, match="has not answered yet"):
        source.at(0, patience=0.01)
    entered.wait(60)
    del source.fetch
    assert source.at(31) == "1"
    done.set()


def test_a_request_that_times_out_while_its_connection_is_replaced_is_a_time_out():
    async def ask():
        client = AIOKafkaClient()

        async def replaced_meanwhile(*_, **__):
            client._conns.clear()
            raise TimeoutError

        client._conns[1, ConnectionGroup.DEFAULT] = types.SimpleNamespace(
            connected=lambda: True, send=replaced_meanwhile
        )
        await client.send(1, None)

    install_sasl_hooks()
    with pytest.raises(RequestTimedOutError):
        asyncio.run(ask())


def test_a_jwt_tells_its_own_life_and_any_other_token_is_kept_briefly(certificate):
    assert tokens._life_of(Token(signed_token(certificate.key, 3600))) == pytest.approx(3600, abs=120)
    odd = [Token("opaque"), Token("a.b.c"), Token("a.W10.c"), Token(signed_token(certificate.key, -5)), Token("t", 0)]
    assert {tokens._life_of(token) for token in odd} == {30}


@pytest.fixture
def provider(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def from_code(code, name="token"):
        module = f"login_{uuid.uuid4().hex}"
        (tmp_path / f"{module}.py").write_text(f"import time, datetime as d\n{code}")
        sys.path_importer_cache.pop(str(tmp_path), None)
        return TokenProvider(f"{module}:{name}")

    return from_code


@pytest.mark.parametrize(
    ("code", "seconds"),
    [
        ("def token(): return 't'", None),
        ("async def token(): return 't', time.time() + 900", 900),
        ("def token(): return 't', int(time.time() + 900) * 1000", 900),
        ("def token(): return 't', d.datetime.now(d.UTC).replace(tzinfo=None) + d.timedelta(seconds=900)", 900),
        ("class token:\n    async def token(self): return 't'", None),
        ("class A:\n    def token(self): return 't'\ntoken = A()", None),
    ],
)
def test_a_provider_is_a_function_a_class_or_an_object(provider, code, seconds):
    token = provider(code).fetch()
    assert (token.text, token.seconds) == ("t", seconds and pytest.approx(seconds, abs=60))


def test_a_providers_class_is_made_once_and_gives_its_extensions(provider):
    source = provider("class token:\n def token(self): return str(id(self))\n def extensions(self): return {'a': 'b'}")
    assert source.fetch() == source.fetch() and source.fetch().extensions == {"a": "b"}


@pytest.mark.parametrize(
    ("code", "kind", "words"),
    [
        ("def token(): raise OSError('hush')", LoginFailure, r"raised OSError at login_\w+.py line 2"),
        ("def token(): raise SystemExit('hush')", LoginFailure, "raised SystemExit"),
        ("def token(region): return 'hush'", LoginRefused, "must take no arguments"),
        ("class token:\n def __init__(self, region): pass\n def token(self): pass", LoginRefused, "no arguments"),
        ("def token(): return 'hush\\n'", LoginRefused, "must return a token"),
        ("def token(): return {'access_token': 'hush'}", LoginRefused, "must return a token"),
        ("class token:\n token = lambda _: 't'\n extensions = lambda _: {'auth': 'hush'}", LoginRefused, "extensions"),
        ("token = 'hush'", LoginRefused, "is not a function"),
        ("", LoginRefused, "has no such name"),
        ("import not_installed_7c1", LoginRefused, "there is no module not_installed_7c1"),
        ("key = 'hush", LoginRefused, r"SyntaxError at login_\w+.py line 2"),
    ],
)
def test_a_providers_fault_is_named_without_its_words(provider, code, kind, words):
    failure = failure_of(provider(code))
    assert type(failure) is kind and re.search(words, str(failure))


def test_the_manuals_providers_run_on_stand_ins_for_the_clouds_libraries(provider, monkeypatch):
    expiry, some = time.time() + 900, types.SimpleNamespace
    in_utc = datetime.fromtimestamp(expiry, UTC).replace(tzinfo=None)
    credentials = some(token="t", expiry=in_utc, service_account_email="a@b", refresh=lambda _: None)
    auth = some(default=lambda scopes: (credentials, None))
    stand_ins = {
        "aws_msk_iam_sasl_signer": some(MSKAuthTokenProvider=some(generate_auth_token=lambda _: ("t", expiry * 1000))),
        "google": some(auth=auth),
        "google.auth": auth,
        "google.auth.transport.requests": some(Request=object),
    }
    for name, module in stand_ins.items():
        monkeypatch.setitem(sys.modules, name, module)
    aws, google = (provider(code).fetch() for code in re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL))
    assert aws.text == "t" and google.text.endswith(".dA")
    assert [tokens._life_of(aws), tokens._life_of(google)] == pytest.approx([900, 900], abs=60)


def test_the_manuals_settings_load(tmp_path):
    (tmp_path / "secret").write_text("hush")
    for example in re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL):
        (tmp_path / "eci.toml").write_text(re.sub(r"/run/secrets/[\w-]+", str(tmp_path / "secret"), example))
        assert load_settings(tmp_path / "eci.toml").security_protocol == "SASL_SSL"


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (OAUTH | {"sasl_oauth_client_id": "a"}, "needs ECI_SASL_OAUTH_TOKEN_URL and ECI_SASL_OAUTH_CLIENT_SECRET"),
        ({"sasl_oauth_provider": "a:b"}, "Set security_protocol"),
        ({"security_protocol": "SASL_SSL", "sasl_oauth_provider": "a:b"}, "Set sasl_mechanism to OAUTHBEARER"),
        (OAUTH | {"sasl_oauth_provider": "a:b", "sasl_oauth_client_secret": "hush"}, "Keep one"),
        (OAUTH | {"sasl_oauth_provider": "a:b", "sasl_password": "hush"}, "sasl_password is set"),
        (OAUTH | {"sasl_oauth_provider": "hush/b.py"}, "must be an import path"),
        (OAUTH | {"sasl_oauth_provider": "a:b", "sasl_oauth_extensions": "hush"}, "must be like logicalCluster"),
        (OAUTH | {"sasl_oauth_provider": "a:b", "sasl_oauth_extensions": "a=\x01hush"}, "must be like logicalCluster"),
        (OAUTH | {"sasl_oauth_token_url": "https://a:hush@127.0.0.1/token"}, "no user or password"),
        (OAUTH | {"sasl_oauth_token_url": "file:///hush"}, "must be like https"),
    ],
)
def test_settings_that_cannot_work_are_refused(given, words):
    with pytest.raises(InputError, match=words) as refused:
        load_settings(**given)
    assert "hush" not in str(refused.value)
