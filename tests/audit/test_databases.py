"""The audit on databases that someone else has set up."""

import os
import shutil
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
from pydantic import SecretStr

from eci_stream.audit.migrate import migrate
from eci_stream.audit.status import AuditStatus
from eci_stream.audit.writer import AuditWriter
from eci_stream.errors import EciError
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.ports import free_port, is_listening
from eci_stream.local.process import Child
from tests.audit.filling import Filler, hourly_events, rejection, sql
from tests.audit.writing import Upstream, count, writing
from tests.support.commands import eci
from tests.support.topics import send
from tests.support.waiting import wait_until

AGE = "UPDATE eci_private.journal SET stored_at = now() - interval '8 days' WHERE number <= %s"
ODD_DEFAULTS = {
    "TimeZone": "Asia/Kathmandu",
    "DateStyle": "German",
    "IntervalStyle": "iso_8601",
    "extra_float_digits": "-10",
    "bytea_output": "escape",
    "standard_conforming_strings": "off",
    "search_path": "nowhere",
}


def set_defaults(url, **defaults):
    for name, value in defaults.items():
        sql(url, f"ALTER DATABASE {urlsplit(url).path[1:]} SET {name} = '{value}'")


def at(settings, url, **changes):
    return settings.model_copy(update={"database_url": SecretStr(url), **changes})


@pytest.fixture
def upstream(settings):
    ensure_topics(settings)
    return Upstream(settings)


@pytest.mark.parametrize("isolation", ["repeatable read", "serializable"])
def test_any_default_isolation(database_url, isolation):
    set_defaults(database_url, default_transaction_isolation=isolation)

    def fill(partition):
        with Filler(database_url, partition=partition) as filler:
            filler.apply(hourly_events(["a", f"b{partition}"], 100, first=100 * partition), batch=20)

    with ThreadPoolExecutor() as threads:
        list(threads.map(fill, range(2)))
    assert count(database_url) == 800
    assert sql(database_url, "SELECT sum(n + warming) AS n FROM eci.coverage") == [{"n": 800}]


def test_a_publication_for_all_tables(settings, database_url, upstream):
    sql(database_url, "CREATE PUBLICATION everything FOR ALL TABLES")
    upstream.publish(3)
    send(settings, settings.topics.rejected, [rejection()], key="k")
    with writing(settings) as status:
        wait_until(lambda: status.connected and status.written and status.lag == 0)
        upstream.assert_stored_once()
    sql(database_url, "UPDATE eci_private.rejected SET stored_at = now() - interval '8 days'")
    for entries, left in ((1, 400), (2, 200)):  # the second time replaces the saved states
        sql(database_url, AGE, entries)
        with writing(settings.model_copy(update={"retention_days": 7})):
            wait_until(lambda left=left: (count(database_url), count(database_url, "rejected")) == (left, 0))
    for table in sql(database_url, "SELECT tablename FROM pg_tables WHERE schemaname = 'eci_private'"):
        sql(database_url, f"DELETE FROM eci_private.{table['tablename']} WHERE false")


def test_a_failure_in_pruning_does_not_stop_the_storing(settings, database_url, upstream, caplog):
    migrate(database_url)
    sql(database_url, "CREATE FUNCTION public.no() RETURNS trigger AS 'BEGIN RAISE ''kept''; END' LANGUAGE plpgsql")
    sql(database_url, "CREATE TRIGGER keep BEFORE DELETE ON eci_private.rejected EXECUTE FUNCTION public.no()")
    with writing(settings.model_copy(update={"retention_days": 0.001})) as status:
        wait_until(lambda: "Retention is removing nothing" in caplog.text)
        upstream.publish(2)
        upstream.assert_stored_once()
    assert ": kept" in caplog.text and "is waiting" not in caplog.text and status.pruning_failures


def test_batches_shrink_to_fit_a_statement_timeout(settings, database_url, upstream, caplog):
    migrate(database_url)
    pause = "BEGIN PERFORM pg_sleep(0.004); RETURN NEW; END"
    sql(database_url, f"CREATE FUNCTION public.slow() RETURNS trigger AS '{pause}' LANGUAGE plpgsql")
    sql(database_url, "CREATE TRIGGER t BEFORE INSERT ON eci_private.outcomes FOR ROW EXECUTE FUNCTION public.slow()")
    set_defaults(database_url, statement_timeout="1s")
    upstream.publish(2)
    with writing(settings):
        wait_until(lambda: count(database_url) == 400)
    assert sql(database_url, "SELECT sum(n + warming) AS n FROM eci.coverage") == [{"n": 400}]
    assert "statement timeout" in caplog.text


@contextmanager
def pgbouncer(url):
    """In transaction mode. It wipes a session after each transaction, as lending it to another client might."""
    server, port = urlsplit(url), free_port()
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    assert program, "pgbouncer is not installed."
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        directory.chmod(0o755)  # it will not run as root
        (directory / "users").write_text(f'"{server.username}" "{server.password}"\n')
        (directory / "ini").write_text(
            f"[databases]\n* = host={server.hostname} port={server.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\ndefault_pool_size = 4\n"
            "server_reset_query = DISCARD ALL\nserver_reset_query_always = 1\n"
        )
        user = ["-u", "nobody"] if os.geteuid() == 0 else []
        process = Child("pgbouncer", [program, *user, "ini"], directory / "log", cwd=directory)
        try:
            process.wait_until(lambda: is_listening(port), 30)
            yield server._replace(netloc=f"{server.username}:{server.password}@127.0.0.1:{port}").geturl()
        finally:
            process.kill()


def test_through_pgbouncer_and_with_odd_defaults(settings, database_url, upstream, caplog):
    set_defaults(database_url, **ODD_DEFAULTS)
    with pgbouncer(database_url) as url:
        pooled = at(settings, url, retention_days=7)
        with writing(pooled) as status:
            for batches in range(1, 9):  # psycopg would prepare a statement at its sixth use
                upstream.publish(1)
                wait_until(lambda batches=batches: status.written == 102 * batches)
        assert "is waiting" not in caplog.text and "removing nothing" not in caplog.text
        assert "Verified: all 1,600 rows" in eci("verify", settings=pooled).stdout
        reported = eci("audit", "--json", settings=pooled).stdout
    sql(database_url, f"ALTER DATABASE {urlsplit(database_url).path[1:]} RESET ALL")
    upstream.assert_stored_once()
    assert reported == eci("audit", "--json", settings=settings).stdout


@contextmanager
def encoded_as(server_url, encoding):
    name = f"{urlsplit(server_url).path[1:]}_encoded"
    sql(server_url, f"CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    try:
        yield urlsplit(server_url)._replace(path=f"/{name}").geturl()
    finally:
        sql(server_url, f"DROP DATABASE {name} WITH (FORCE)")


def test_an_encoding_that_cannot_hold_every_name_is_refused_at_the_start(settings, database_url):
    with encoded_as(database_url, "LATIN1") as url:
        result = eci("worker", settings=at(settings, url), check=False)
        assert result.returncode == 1 and "Traceback" not in result.stderr
        assert "has encoding LATIN1" in result.stderr and "ENCODING 'UTF8'" in result.stderr
        assert sql(url, "SELECT 1 FROM pg_namespace WHERE nspname = 'eci'") == []


def test_sql_ascii_keeps_any_name(database_url):
    with encoded_as(database_url, "SQL_ASCII") as url, Filler(url) as filler:
        filler.apply(hourly_events(["Łódź"], 3))
        with psycopg.connect(url, client_encoding="utf8") as connection:
            assert connection.execute("SELECT DISTINCT series FROM eci.coverage").fetchall() == [("Łódź",)]


def test_what_needs_a_person_is_refused_in_the_servers_words(settings, database_url):
    server = urlsplit(database_url)
    wrong_password = server._replace(netloc=f"{server.username}:hunter2@{server.hostname}:{server.port}")
    for url, words in ((wrong_password, "authentication failed"), (server._replace(path="/absent"), "does not exist")):
        with pytest.raises(EciError, match=f"Cannot use Postgres at .*{words}") as caught:
            AuditWriter(at(settings, url.geturl()), AuditStatus()).run(threading.Event(), wait_out_refusals=False)
        assert "hunter2" not in str(caught.value)


def test_a_database_that_is_read_only_for_a_while_is_waited_for(settings, database_url, upstream):
    migrate(database_url)
    set_defaults(database_url, default_transaction_read_only="on")
    upstream.publish(1)
    with writing(settings) as status:
        assert "read-only transaction" in wait_until(lambda: status.waiting_for)
        assert not status.waiting_for.startswith("an operator")
        writable = f"{database_url}?options=-cdefault_transaction_read_only%3Doff"
        set_defaults(writable, default_transaction_read_only="off")
        upstream.assert_stored_once()
