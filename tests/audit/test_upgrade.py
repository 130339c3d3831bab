"""The database that 0.1.0 left: read as it is, and upgraded."""

import json
import lzma
import uuid
from types import SimpleNamespace

import psycopg
import pytest

from eci_stream.audit.migrate import migrate
from eci_stream.errors import EciError
from tests.audit.filling import sql
from tests.audit.reporting import audit_json
from tests.released.installation import RELEASE
from tests.support.commands import eci
from tests.support.services import new_database

FILES = "SELECT relname, relfilenode FROM pg_class WHERE relnamespace = 'eci_private'::regnamespace AND relkind <> 'v'"


@pytest.fixture
def released(stack, database_url):
    with new_database(stack.database_url) as other:
        migrate(other)  # for the roles, which no dump holds
    sql(database_url, lzma.decompress((RELEASE / "postgres.sql.xz").read_bytes()))
    return database_url


def read_everything(url):
    database = SimpleNamespace(url=url)
    verdict = eci("verify", "--json", "--tolerance", "1e-9", "--app", "released", "--database-url", url)
    reports = [audit_json(database, "--app", "released", *flags) for flags in ([], ["--by-lead"])]
    return json.loads(verdict.stdout), *reports


def test_every_row_and_every_view_of_a_users_own_survives(released):
    views = [row["viewname"] for row in sql(released, "SELECT viewname FROM pg_views WHERE schemaname = 'eci'")]
    for view in views:
        sql(released, f"CREATE VIEW public.my_{view} AS SELECT * FROM eci.{view}")

    def contents():
        return {view: sql(released, f"SELECT v::text FROM public.my_{view} v ORDER BY 1") for view in views}

    rows, files, answers = contents(), sql(released, FILES), read_everything(released)
    assert rows["coverage_by_day"] and answers[0]["rows"] and any(line["revised"] for line in answers[1])
    migrate(released)
    assert contents() == rows
    assert [file for file in files if file not in sql(released, FILES)] == []
    assert read_everything(released) == answers


def test_whoever_could_read_the_outcomes_can_read_what_is_new(released):
    own = f'"Own {uuid.uuid4().hex[:12]}"'
    sql(released, f"CREATE ROLE {own}; GRANT USAGE ON SCHEMA eci TO {own}; GRANT SELECT ON eci.outcomes TO {own}")
    try:
        migrate(released)
        with psycopg.connect(released, autocommit=True) as connection:
            for role in (own, "eci_reader", "eci_auditor"):
                connection.execute(f"SET ROLE {role}")
                views = ("outcomes_revised", "coverage_by_lead", "quantiles", "quantile_scores")
                found = [bool(connection.execute(f"SELECT * FROM eci.{view}").fetchall()) for view in views]
                assert found == [True, True, False, False]
            assert connection.execute("SELECT FROM eci_private.quantiles, eci_private.probabilities").fetchall() == []
    finally:
        sql(released, f"DROP OWNED BY {own}; DROP ROLE {own}")


def test_the_upgrade_gives_way_to_a_long_query_or_write_and_rewrites_no_history(released):
    file_of_outcomes = "SELECT pg_relation_filenode('eci_private.outcomes')"
    before = sql(released, file_of_outcomes)
    for holder in ("SELECT FROM eci.coverage_by_day", "LOCK eci_private.outcomes IN ROW EXCLUSIVE MODE"):
        with psycopg.connect(released) as other:
            other.execute(holder)
            with pytest.raises(EciError, match="lock timeout"):
                migrate(released)
    migrate(released)
    assert sql(released, file_of_outcomes) == before
    assert sql(released, "SELECT * FROM eci.quantiles") == []
