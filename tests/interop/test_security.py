"""TLS, SASL and ACLs on a real broker, and TLS on a real Postgres."""

import json
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice
from urllib.parse import urlsplit

import psutil
import psycopg
import pytest

from eci_stream import FeedWarning, Publisher, latest_intervals, subscribe_intervals, subscribe_outcomes
from eci_stream.errors import EciError
from eci_stream.local.environment import environment_for
from eci_stream.local.ports import free_port
from eci_stream.settings import Settings
from eci_stream.stream.survey import take_survey
from tests.interop.secured import CERTIFICATE_USER, KAFKA_PASSWORD, SecuredServers
from tests.stream.receiving import receiving
from tests.stream.their_topics import by_row, create_inputs, drain, grow, history, publish
from tests.support.commands import Worker, eci
from tests.support.services import new_database
from tests.support.tls import make_certificate
from tests.support.topics import read_topic

pytestmark = pytest.mark.external

WRONG_PASSWORD = "wrong-secret-77ab"
FEED = "series,time,forecast,actual\nload,2026-01-01T00:00:00Z,10,11\nload,2026-01-01T01:00:00Z,12,13\n"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    servers = SecuredServers(tmp_path_factory.mktemp("secured"))
    with servers.kafka, servers.postgres:
        yield servers


@pytest.fixture
def tls_url(secured):
    with new_database(secured.postgres.url) as url:
        yield secured.verified(url)


@pytest.fixture
def act_as(monkeypatch, tmp_path):
    """Gives the Python helpers their settings as a user would: in the environment."""

    def set_variables(settings):
        for name, value in environment_for(settings, tmp_path).items():
            monkeypatch.setenv(name, value)

    return set_variables


def assert_no_secret(secured, *texts):
    for secret in (KAFKA_PASSWORD, WRONG_PASSWORD, urlsplit(secured.postgres.url).password):
        assert secret not in "".join(texts)


def failure_of(secured, *command, settings):
    """The sentence with which a command fails."""
    result = eci(*command, settings=settings, check=False, input=FEED, timeout=120)
    assert result.returncode == 1 and "Traceback" not in result.stderr, result.stderr
    assert_no_secret(secured, result.stdout, result.stderr)
    return result.stderr


@pytest.mark.parametrize(
    ("protocol", "mechanism"),
    [
        ("SSL", None),
        ("SASL_SSL", "SCRAM-SHA-512"),
        pytest.param("SASL_SSL", "PLAIN", marks=pytest.mark.long),
        pytest.param("SASL_PLAINTEXT", "SCRAM-SHA-256", marks=pytest.mark.long),
    ],
)
def test_every_client_works_with_just_its_documented_acls(secured, tls_url, act_as, protocol, mechanism):
    app = secured.new_app(principal=CERTIFICATE_USER if protocol == "SSL" else None)

    def settings(user):
        return secured.settings(app, user, protocol, mechanism, database_url=tls_url)

    def stored():
        with psycopg.connect(tls_url) as database:
            return database.execute("SELECT actual FROM eci.outcomes ORDER BY time").fetchall()

    with (
        receiving() as receiver,
        Worker(
            settings("stream"), "--only", "stream", env={"ECI_WEBHOOK_URL": receiver.url, "no_proxy": "*"}
        ) as stream,
        Worker(settings("audit"), "--only", "audit") as audit,
    ):
        stream.wait_until(lambda: "Ready" in stream.log, 120)
        fed = eci("feed", "-", settings=settings("feed"), input=FEED)
        act_as(settings("publisher"))
        with Publisher() as publisher:
            publisher.forecast("load", "2026-01-01T02:00:00Z", 14)
            publisher.label("load", "2026-01-01T02:00:00Z", 15)

        act_as(settings("reader"))
        with subscribe_intervals(from_start=True, group=f"{app}-reader", idle_seconds=60) as intervals:
            assert [interval["forecast"] for interval in islice(intervals, 3)] == [10, 12, 14]
        with subscribe_outcomes(from_start=True, idle_seconds=60) as outcomes:
            assert [outcome["actual"] for outcome in islice(outcomes, 3)] == [11, 13, 15]
        tailed = eci("tail", "--from-start", "--count", 1, "--json", settings=settings("reader"))
        assert json.loads(tailed.stdout)["forecast"] == 10

        audit.wait_until(lambda: "is storing" in audit.log and stored() == [(11,), (13,), (15,)], 120)
        stream.wait_until(lambda: receiver.taken, 120)
        survey = take_survey(settings("status"))
        assert survey.complete and survey.stream.members and survey.series[0].series == "load", survey.problems
        if protocol == "SASL_PLAINTEXT":  # once is enough
            reset = eci("series", "reset", "load", "--yes", "--wait", 120, settings=settings("repair"))
            assert "Reset 1 series." in reset.stdout
            assert "Nothing to send." in eci("redrive", settings=settings("repair")).stdout
    assert stream.exit_code == audit.exit_code == 0
    assert "Authoriz" not in stream.log + audit.log
    assert_no_secret(secured, stream.log, audit.log, fed.stdout, fed.stderr, tailed.stderr)


def test_another_team_s_topics_need_only_read(secured):
    app = secured.new_app()
    theirs = {"forecasts_topic": f"theirs-{app}.forecasts", "labels_topic": f"theirs-{app}.labels"}
    owner = Settings(app=app, brokers=secured.kafka.brokers, **theirs)
    settings = secured.settings(app, "stream", "SASL_PLAINTEXT", "PLAIN", **theirs)
    create_inputs(owner, 3, 1, **{"cleanup.policy": "compact"})
    assert "Check forecasts_topic" in failure_of(secured, "worker", "--only", "stream", settings=settings)
    secured.grant("stream", "Topic", f"theirs-{app}*", "Read")
    events = history(series=4, hours=30)
    publish(owner, events[:100], by_row, by_row)
    with Worker(settings, "--only", "stream") as worker:
        drain(worker, owner)
        grow(owner, owner.topics.labels, 4)
        publish(owner, events[100:], by_row, by_row)
        drain(worker, owner)
    assert worker.exit_code == 0 and len(read_topic(owner, owner.topics.outcomes)) == 4 * 30


@pytest.mark.parametrize("resource", ["Topic", "Group", "TransactionalId"])
def test_a_missing_acl_stops_the_worker_with_advice(secured, resource):
    settings = secured.settings(secured.new_app(without=resource), "stream")
    assert "Grant the ACLs" in failure_of(secured, "worker", "--only", "stream", settings=settings)


def test_a_wrong_kafka_password_is_named_as_the_cause_and_never_shown(secured, tls_url, act_as):
    def wrong(mechanism):
        return secured.settings("eci", "feed", mechanism=mechanism, sasl_password=WRONG_PASSWORD, database_url=tls_url)

    act_as(wrong("SCRAM-SHA-256"))
    commands = [("worker", "--only", "stream"), ("worker", "--only", "audit"), ("feed", "-"), ("tail",)]
    with ThreadPoolExecutor(len(commands)) as pool:  # each retries for some seconds first
        failures = [
            pool.submit(failure_of, secured, *command, settings=wrong(mechanism))
            for command, mechanism in zip(commands, cycle(["PLAIN", "SCRAM-SHA-512"]))
        ]
        with pytest.raises(EciError, match="refused the login") as refused:
            Publisher()
    assert all("refused the login of 'feed'" in failure.result() for failure in failures)
    assert_no_secret(secured, str(refused.value), repr(wrong("PLAIN")))


def test_a_broker_with_an_untrusted_certificate_is_not_used(secured, tmp_path):
    settings = secured.settings(secured.new_app(), "feed", ssl_cafile=make_certificate(tmp_path).certificate)
    assert "is not trusted" in failure_of(secured, "feed", "-", settings=settings)


def test_a_wrong_postgres_password_is_named_as_the_cause_and_never_shown(secured, tls_url):
    url = tls_url.replace(urlsplit(tls_url).password, WRONG_PASSWORD)
    settings = secured.settings(secured.new_app(), "audit", database_url=url, log_format="json")
    for command in ("audit", "verify"):
        assert "password authentication failed" in failure_of(secured, command, settings=settings)
    with Worker(settings.model_copy(update={"sasl_username": "stream"})) as worker:
        worker.wait_until(lambda: "password authentication failed" in worker.log, 120)
    assert_no_secret(secured, worker.log)


def test_the_url_decides_how_postgres_is_checked(secured, tls_url, tmp_path):
    base = tls_url.partition("?")[0]
    stranger = make_certificate(tmp_path).certificate
    for query, cause in [("sslmode=disable", "no encryption"), (f"sslmode=verify-full&sslrootcert={stranger}", "SSL")]:
        settings = secured.settings("eci", "audit", database_url=f"{base}?{query}")
        assert cause in failure_of(secured, "audit", settings=settings)


def test_nothing_listens_unless_told_and_then_on_loopback(settings):
    def listening(worker):
        worker.wait_until(lambda: "Ready" in worker.log and "is storing" in worker.log, 120)
        sockets = psutil.Process(worker.pid).net_connections("inet")
        return [tuple(socket.laddr) for socket in sockets if not socket.raddr and socket.status != psutil.CONN_CLOSE]

    port = free_port()
    with Worker(settings) as silent, Worker(settings, "--metrics-port", port) as serving:
        assert listening(silent) == []
        assert listening(serving) == [("127.0.0.1", port)]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        for route in ("/", "/table/", "/table/state/", "/router/", "/graph/"):  # Faust's own
            with pytest.raises(urllib.error.HTTPError, match="404"):
                opener.open(f"http://127.0.0.1:{port}{route}", timeout=30)


def test_an_audit_with_the_first_release_s_acls_goes_on_and_says_what_it_lacks(secured, tls_url):
    app = secured.new_app(withheld=("eci.intervals", "eci.health", "eci.changelog"))

    def settings(user):
        return secured.settings(app, user, "SASL_PLAINTEXT", "PLAIN", database_url=tls_url)

    def count():
        with psycopg.connect(tls_url) as database:
            return database.execute("SELECT count(*) FROM eci.outcomes").fetchone()[0]

    with (
        Worker(settings("stream"), "--only", "stream") as stream,
        Worker(settings("audit"), "--only", "audit") as audit,
    ):
        stream.wait_until(lambda: "Ready" in stream.log, 120)
        lacks = [f"operations.md. It must read {app}.{topic}" for topic in ("health", "intervals")]
        audit.wait_until(lambda: all(lack in audit.log for lack in lacks), 120)
        eci("feed", "-", settings=settings("feed"), input=FEED)
        audit.wait_until(lambda: count() == 2, 120)
    with pytest.warns(FeedWarning, match="has not caught up with Kafka"):
        assert latest_intervals("load", database_url=tls_url, app=app) == []
