"""Connections to the audit database, and its failures told without the password."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Connection, Engine, create_engine, event, text
from sqlalchemy.exc import DBAPIError

from eci_stream.errors import EciError, InputError

DatabaseError = (DBAPIError, psycopg.Error)

_SCHEMES = {"postgresql", "postgres", "postgresql+psycopg", "postgresql+psycopg2"}
_WHICH_DATABASE = ("host", "hostaddr", "port", "dbname", "service")
# Notice a server that has vanished within half a minute. The URL may say otherwise.
_DEFAULTS = {
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
    "fallback_application_name": "eci",
}
# Whatever the server's or the role's defaults. JIT costs more than it saves on queries that take under a second.
_IN_EACH_TRANSACTION = """
    SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = ISO; SET LOCAL IntervalStyle = postgres;
    SET LOCAL extra_float_digits = 3; SET LOCAL standard_conforming_strings = on; SET LOCAL jit = off
"""


def open_database(url: str, latest_url: Callable[[], str] | None = None) -> Engine:
    """A pool of connections. libpq reads the URL, so all its parameters work, those for TLS included.

    Nothing outlives a transaction, not even a prepared statement, because a pooler may lend each another session.
    A new connection follows `latest_url` as its login is rotated, but never to another database: a pool has one.
    """
    parameters = _parse(url)

    def connect() -> psycopg.Connection[Any]:
        nonlocal parameters
        with suppress(InputError):
            latest = _parse(latest_url()) if latest_url else parameters
            if all(latest.get(name) == parameters.get(name) for name in _WHICH_DATABASE):
                parameters = latest
        return psycopg.connect(**parameters, prepare_threshold=None)

    engine = create_engine(
        "postgresql+psycopg://",
        creator=connect,
        hide_parameters=True,
        isolation_level="READ COMMITTED",  # writers take a lock, and must then see what its last holder committed
    )
    event.listen(engine, "begin", _configure)
    return engine


def _configure(connection: Connection) -> None:
    try:
        driver(connection).execute(_IN_EACH_TRANSACTION)
    except psycopg.Error as error:
        if not driver(connection).broken:
            raise
        connection.invalidate(error)  # as SQLAlchemy does when one of its own statements finds the connection lost
        raise DBAPIError(None, None, error, connection_invalidated=True) from None


@contextmanager
def connected(url: str) -> Iterator[Connection]:
    """One connection for a short command. A failure of the database becomes an EciError."""
    engine = open_database(url)
    try:
        with engine.connect() as connection:
            yield connection
    except DatabaseError as error:
        raise EciError(f"Cannot use {describe_failure(url, error)}") from None
    finally:
        engine.dispose()


@contextmanager
def snapshot(url: str) -> Iterator[Connection]:
    """A read-only connection that sees the database as of one instant."""
    with connected(url) as connection:
        yield connection.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)


def use_indexes(connection: Connection) -> None:
    """Rule out reading a whole table in this transaction. The planner's statistics never know the newest rows."""
    driver(connection).execute(
        "SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off"
    )


def release_locks_if_frozen(connection: Connection, *, copies: bool = False) -> None:
    """Have Postgres end this transaction if the process stops, so that the next writer can take over."""
    statement = "SET LOCAL idle_in_transaction_session_timeout = '30s'"
    if copies and driver(connection).info.server_version >= 170_000:  # a COPY that waits does not count as idle
        statement += "; SET LOCAL transaction_timeout = '2min'"
    driver(connection).execute(statement)


def has_relation(connection: Connection, schema: str, name: str) -> bool:
    """Commands that only read never upgrade the schema, so they may meet an earlier release's."""
    query = "SELECT 1 FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE (nspname, relname) = (:s, :n)"
    return bool(connection.scalar(text(query), {"s": schema, "n": name}))


def driver(connection: Connection) -> psycopg.Connection[Any]:
    """The psycopg connection underneath, for COPY."""
    return cast(psycopg.Connection[Any], connection.connection.driver_connection)


def fetch_many(connection: Connection, query: str, *parameters: object) -> list[tuple[Any, ...]]:
    """Plain tuples, sent in binary, without SQLAlchemy's object for each row. The query has psycopg's placeholders."""
    return driver(connection).execute(query.encode(), parameters, binary=True).fetchall()


def cause(error: BaseException) -> BaseException:
    """The driver's own error, without SQLAlchemy's wrapping."""
    return error.orig if isinstance(error, DBAPIError) and error.orig else error


def describe_failure(url: str, error: BaseException) -> str:
    """'Postgres at host:port: what went wrong', safe to log."""
    try:
        parameters = _parse(url)
    except InputError as invalid:  # its file has changed since the start
        return f"Postgres. {invalid}"
    host = parameters.get("host") or os.environ.get("PGHOST", "its local socket")
    port = parameters.get("port") or os.environ.get("PGPORT", "5432")
    reason = " ".join(str(cause(error)).partition("\n")[0].split()) or type(error).__name__
    for secret in (parameters.get("password"), parameters.get("sslpassword")):
        if secret:
            reason = reason.replace(secret, "***")
    return f"Postgres at {host}:{port}: {reason}"


def _parse(url: str) -> dict[str, Any]:
    scheme, _, rest = url.partition("://")
    try:
        given = conninfo_to_dict(f"postgresql://{rest}") if scheme in _SCHEMES else None
    except (psycopg.Error, UnicodeError):
        given = None  # libpq's message quotes the URL
    # An unescaped @ or / in the password spills the rest of it into parts that errors would quote.
    if (
        given is None
        or "@" in str(given.get("host", ""))[1:] + str(given.get("dbname", ""))
        or not all(port.isdigit() for port in str(given.get("port", "")).split(",") if port)
    ):
        raise InputError(
            "The database URL is not valid. Write it as postgresql://user:password@host:5432/database, "
            "with any @, /, ? or % in the password percent-encoded, and only parameters that libpq knows."
        )
    return {**_DEFAULTS, **given, "client_encoding": "utf8"}
