import subprocess
import sys
import uuid
from urllib.parse import urlsplit

import pytest

from eci_stream.audit.migrate import migrate
from eci_stream.errors import EciError, InputError
from tests.audit.filling import Filler, hourly_events, sql


def test_processes_may_migrate_at_once(database_url):
    script = (
        "import sys, alembic.command; from eci_stream.audit.migrate import migrate; print(flush=True); migrate(input())"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", script], **pipes) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(database_url, file=process.stdin, flush=True)
    for process in processes:
        process.communicate(timeout=120)
    assert [process.returncode for process in processes] == [0, 0, 0]
    assert sql(database_url, "SELECT * FROM eci.coverage") == []
    assert sql(database_url, "SELECT tablename FROM pg_tables WHERE schemaname IN ('eci', 'public')") == []


def test_a_database_from_a_newer_release_is_refused(database_url):
    migrate(database_url)
    sql(database_url, "UPDATE eci_private.alembic_version SET version_num = '0999'")
    with pytest.raises(EciError, match=r"version 0999, from a newer release.*Upgrade"):
        migrate(database_url)


def test_an_owner_of_the_two_schemas_needs_no_other_right(database_url):
    user = f"writer_{uuid.uuid4().hex[:12]}"
    sql(database_url, f"CREATE ROLE {user} LOGIN PASSWORD 'p@ss'")
    try:
        sql(database_url, f"CREATE SCHEMA eci AUTHORIZATION {user}; CREATE SCHEMA eci_private AUTHORIZATION {user}")
        parts = urlsplit(database_url)
        with Filler(parts._replace(netloc=f"{user}:p%40ss@{parts.hostname}:{parts.port}").geturl()) as filler:
            filler.apply(hourly_events(["a"], 3))
            assert len(filler.sql("SELECT * FROM eci.outcomes")) == 6
    finally:
        sql(database_url, f"DROP OWNED BY {user} CASCADE; DROP ROLE {user}")


@pytest.mark.parametrize("scheme", ["postgres", "postgresql+psycopg"])
def test_other_spellings_and_libpq_parameters_are_accepted(database_url, scheme):
    migrate(urlsplit(database_url)._replace(scheme=scheme, query="sslmode=disable&connect_timeout=20").geturl())
    assert sql(database_url, "SELECT * FROM eci.outcomes") == []


@pytest.mark.parametrize(
    "url",
    [
        "mysql://eci:hunter2@127.0.0.1/eci",
        "postgresql://eci:hunter2@127.0.0.1/eci?sslmod=require",
        "postgresql://eci:hunter2%zz@127.0.0.1/eci",
        "postgresql://127.0.0.1:hunter2/x@127.0.0.1/eci",
        "hunter2",
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(InputError, match="URL is not valid") as caught:
        migrate(url)
    assert "hunter2" not in str(caught.value)
    assert caught.value.__context__ is None
