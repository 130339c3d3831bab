"""OAuth and rotated passwords, on a real broker that ends a session when its credential expires."""

import logging
import os
import signal
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count

import pytest
from kafka import KafkaAdminClient
from kafka.admin import ScramMechanism, UserScramCredentialUpsertion

from eci_stream import Publisher, subscribe_intervals
from eci_stream.errors import EciError
from eci_stream.kafka.handshake import handshake_error
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.environment import environment_for
from eci_stream.local.ports import free_port
from eci_stream.settings import load_settings
from tests.interop.issuer import CLIENT, Issuer, broker_with_logins, signed_token
from tests.stream.receiving import receiving
from tests.stream.running import HOUR, START, get, query, wait_for
from tests.support.commands import Worker, eci
from tests.support.services import wait_for_the_group_coordinator
from tests.support.tls import make_certificate
from tests.support.topics import read_topic, send
from tests.support.waiting import wait_until

pytestmark = [pytest.mark.external, pytest.mark.slow]

FEED = """series,issued_at,time,forecast,actual
fed,2026-01-01T00:00:00Z,2026-01-01T00:30:00Z,10,11
fed,2026-01-01T01:00:00Z,2026-01-01T01:30:00Z,12,
"""
TOKEN_SECONDS = 6


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    return make_certificate(tmp_path_factory.mktemp("keys"))


@pytest.fixture(scope="module")
def broker(tmp_path_factory, certificate):
    with broker_with_logins(tmp_path_factory.mktemp("logins"), certificate) as kafka:
        wait_for_the_group_coordinator(kafka.brokers)
        yield kafka


@pytest.fixture
def issuer(certificate):
    with Issuer(certificate.key) as issuer:
        yield issuer


@pytest.fixture
def log_in(broker, monkeypatch, tmp_path):
    """Settings for one app, which the Python helpers get too, as a user would give them: in the environment."""
    monkeypatch.setenv("no_proxy", "*")
    app = f"test-{uuid.uuid4().hex[:12]}"

    def settings_with(**given):
        settings = load_settings(app=app, partitions=2, brokers=broker.addresses[given["security_protocol"]], **given)
        for name, value in environment_for(settings, tmp_path).items():
            monkeypatch.setenv(name, value)
        return settings

    return settings_with


def assert_no_secret(issuer, *texts):
    for secret in ("hush", *(token.rpartition(".")[2][:20] for token in issuer.issued)):
        assert secret not in "".join(texts)


def round_trips(publisher, intervals):
    """Each step publishes a forecast and its label, and waits for the interval. It yields how many there have been."""
    for hour in count():
        publisher.forecast("load", START + hour * HOUR, hour)
        publisher.label("load", START + hour * HOUR, hour + 1)
        publisher.flush()
        assert next(intervals)["forecast"] == hour
        yield hour + 1


def keep_up(trips, seconds):
    deadline = time.monotonic() + seconds
    return next(done for done in trips if time.monotonic() > deadline)


def commands_outlast_their_tokens(settings, worker, issuer):
    """The worker is paused, so that the commands wait for it. Each has its own issuer, which counts its tokens."""
    send(settings, settings.topics.forecasts, [{"series": "zoneless", "time": "2026-01-01T00:00", "value": 1}])
    wait_for(worker, settings, settings.topics.rejected, 1)
    commands = {
        ("feed", "-", "--speed", 3600 / (TOKEN_SECONDS + 2)): "2 forecasts",
        ("tail", "--series", "fed", "--from-start", "--count", 2, "--json"): '"forecast":12',
        ("series", "reset", "load", "--yes", "--wait", 120): "Reset",
        ("redrive", "--wait", 120): "Rejected again: 1 no_time_zone",
    }

    def run(words, own):
        own.secret = issuer.secret
        return eci(*words, settings=settings, check=False, input=FEED, env={"ECI_SASL_OAUTH_TOKEN_URL": own.url})

    with ExitStack() as stack:
        issuers = [stack.enter_context(Issuer(issuer.key, TOKEN_SECONDS)) for _ in commands]
        pool = stack.enter_context(ThreadPoolExecutor(len(commands)))
        os.kill(worker.pid, signal.SIGSTOP)
        try:
            results = pool.map(run, commands, issuers)
            wait_until(lambda: all(own.issued for own in issuers), 120)
            time.sleep(TOKEN_SECONDS + 1)
        finally:
            os.kill(worker.pid, signal.SIGCONT)
        for (words, said), own, result in zip(commands.items(), issuers, results, strict=True):
            output = result.stdout + result.stderr
            assert result.returncode == (words[0] == "redrive") and said in output, output
            assert len(own.issued) > 1, words
            assert_no_secret(own, output)


@pytest.mark.long
def test_every_client_goes_on_across_expiries_a_rotated_secret_and_an_outage(
    log_in, issuer, certificate, database_url, tmp_path
):
    issuer.seconds, port = TOKEN_SECONDS, free_port()
    (secret := tmp_path / "secret").write_text(issuer.secret)
    login = {"security_protocol": "SASL_SSL", "ssl_cafile": certificate.certificate, "sasl_oauth_client_secret": None}
    login |= {"sasl_oauth_client_secret_file": secret, "session_timeout_seconds": 120}  # it outlasts a pause
    settings = log_in(**issuer.settings() | login, database_url=database_url, log_level="debug")
    issuer.stop()
    with receiving() as hook, Worker(settings, "--metrics-port", port, env={"ECI_WEBHOOK_URL": hook.url}) as worker:

        def says_why():
            status, text = get(port, "/readyz")
            return status == 503 and f"The token endpoint {issuer.url} does not answer (Connection refused)" in text

        worker.wait_until(lambda: says_why() and "Waiting for Kafka: The token endpoint" in worker.log, 120)
        issuer.start()
        worker.wait_until(lambda: get(port, "/readyz")[0] == 200, 120)
        with Publisher() as publisher, subscribe_intervals(group=f"{settings.app}-r", idle_seconds=120) as intervals:
            trips = round_trips(publisher, intervals)
            next(trips)
            worker.wait_until(lambda: hook.taken, 120)

            before, tokens_before, began = len(worker.log), len(issuer.issued), time.monotonic()
            keep_up(trips, TOKEN_SECONDS)
            secret.write_text("hush-rotated")
            issuer.secret = "hush-rotated"
            keep_up(trips, 1.5 * TOKEN_SECONDS)
            for upset in ("rejoining", "Ready", "Cannot log in", "is waiting", "starts again", "Connection at"):
                assert upset not in worker.log[before:]
            # Two processes, each with one token at a time for all its connections.
            assert 4 <= len(issuer.issued) - tokens_before <= 2 + 2 * (time.monotonic() - began) / (TOKEN_SECONDS / 2)

            issuer.stop()
            worker.wait_until(says_why, 120)
            assert get(port, "/healthz")[0] == 200 and "Cannot log in to Kafka, and will keep trying" in worker.log
            with ThreadPoolExecutor(1) as pool:
                held_up = pool.submit(next, trips)
                time.sleep(1)
                assert not held_up.done()
                issuer.start()
                sent = held_up.result(120)
        worker.wait_until(lambda: query(settings, "SELECT count(*) FROM eci.outcomes") == [(sent,)], 120)
        worker.wait_until(lambda: get(port, "/readyz")[0] == 200, 120)
        assert sorted(one["forecast"] for one in read_topic(settings, settings.topics.intervals)) == list(range(sent))

        commands_outlast_their_tokens(settings, worker, issuer)
        # What the webhook and the audit's followers read now was written many expiries after they began.
        worker.wait_until(lambda: "fed" in {change["series"] for change in hook.taken}, 120)
        for view in ("health", "latest"):
            worker.wait_until(lambda v=view: query(settings, f"SELECT 1 FROM eci.{v} WHERE series = 'fed'"), 120)
        commands = [("try", "labels"), ("status",), ("series", "show", "fed"), ("verify",)]
        results = [eci(*command, settings=settings) for command in commands]
        for result, words in zip(results, ("load", "fed", "fed", "Verified"), strict=True):
            assert words in result.stdout
        metrics = get(port, "/metrics")[1]
    assert worker.exit_code == 0 and "Traceback" not in worker.log
    assert_no_secret(issuer, worker.log, metrics, *(result.stdout + result.stderr for result in results))


@pytest.mark.parametrize(
    ("wrong", "sentence", "commands"),
    [
        (
            {"sasl_oauth_client_secret": "hush-wrong"},
            f"refused the client {CLIENT!r} (401 invalid_client)",
            [("worker", "--only", "stream"), ("worker", "--only", "audit"), ("feed", "-")],
        ),
        ({"sasl_oauth_audience": "another"}, f"refused the token of {CLIENT!r}", [("worker", "--only", "stream")]),
    ],
    ids=["by the endpoint", "by the broker"],
)
def test_a_refusal_ends_a_command_with_its_cause(log_in, issuer, database_url, caplog, wrong, sentence, commands):
    caplog.set_level(logging.DEBUG)
    settings = log_in(**issuer.settings() | wrong, database_url=database_url)
    with ThreadPoolExecutor(1) as pool:
        results = pool.map(lambda words: eci(*words, settings=settings, check=False, input=FEED), commands)
        with pytest.raises(EciError) as refused:
            Publisher()
    assert sentence in str(refused.value)
    assert_no_secret(issuer, str(refused.value), caplog.text, repr(settings))
    for result in results:
        assert result.returncode == 1 and sentence in result.stderr and "Traceback" not in result.stderr
        assert_no_secret(issuer, result.stdout, result.stderr)


def test_a_provider_logs_both_libraries_in_and_a_reader_is_told_when_it_stops(
    log_in, certificate, tmp_path, monkeypatch, caplog
):
    (tmp_path / "file_login.py").write_text(
        "from pathlib import Path\n\ndef token():\n    return Path(__file__).with_name('token').read_text()\n"
    )
    (tmp_path / "token").write_text(token := signed_token(certificate.key, TOKEN_SECONDS))
    monkeypatch.syspath_prepend(tmp_path)
    caplog.set_level(logging.DEBUG)
    settings = log_in(
        security_protocol="SASL_PLAINTEXT",
        sasl_mechanism="OAUTHBEARER",
        sasl_oauth_provider="file_login:token",
        sasl_oauth_extensions="logicalCluster=lkc-1, identityPoolId=pool-2",
    )
    assert handshake_error(settings) is None and "Authenticated via OAUTHBEARER" in caplog.text  # aiokafka
    ensure_topics(settings)
    with subscribe_intervals(idle_seconds=TOKEN_SECONDS + 1) as intervals:
        (tmp_path / "token").unlink()
        with pytest.raises(EciError, match=r"Could not read .* file_login:token raised FileNotFoundError"):
            next(intervals)
    assert token.rpartition(".")[2][:20] not in caplog.text and "Bearer " not in caplog.text


def test_a_running_worker_and_the_helpers_follow_a_rotated_password(log_in, broker, tmp_path, caplog):
    def set_at_the_broker(password):
        with KafkaAdminClient(bootstrap_servers=broker.brokers) as admin:
            change = UserScramCredentialUpsertion("rotated", ScramMechanism.SCRAM_SHA_256, password)
            admin.alter_user_scram_credentials([change])

    set_at_the_broker("hush-first")
    (password := tmp_path / "password").write_text("hush-first\n")
    login = {"sasl_mechanism": "SCRAM-SHA-256", "sasl_username": "rotated", "sasl_password_file": password}
    settings = log_in(security_protocol="SASL_PLAINTEXT", **login)
    caplog.set_level(logging.DEBUG)
    with Worker(settings, "--only", "stream") as worker:
        worker.wait_until(lambda: "Ready" in worker.log, 120)
        with Publisher() as publisher, subscribe_intervals(idle_seconds=120) as intervals:
            trips = round_trips(publisher, intervals)
            next(trips)
            set_at_the_broker("hush-second")
            worker.wait_until(lambda: "refused the login of 'rotated'" in worker.log, 120)
            password.write_text("hush-second\n")
            keep_up(trips, 4)
    assert worker.exit_code == 0 and "Logged in to Kafka again" in worker.log
    assert "hush" not in worker.log + caplog.text
