"""Runs the dashboard's queries off the event loop: read-only, a few at a time, and never for long."""

import asyncio
import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import psycopg
from psycopg import errors
from sqlalchemy import Connection, text
from sqlalchemy.exc import DBAPIError

from eci_stream.audit.database import DatabaseError, cause, describe_failure, driver, open_database
from eci_stream.audit.latest import UnknownSeries
from eci_stream.errors import EciError, InputError
from eci_stream.web.errors import ApiError

_T = TypeVar("_T")

_CONNECTIONS = 4
_TIMEOUT_SECONDS = 30.0
_PREPARE = text("SELECT set_config('statement_timeout', :timeout, true), set_config('TimeZone', :zone, true)")


class Reader:
    def __init__(
        self,
        url: str,
        zone: str,
        timeout_seconds: float = _TIMEOUT_SECONDS,
        latest_url: Callable[[], str] | None = None,
    ) -> None:
        self._url = url
        # Postgres reads an offset the POSIX way, in which east is negative.
        self._zone = {"+": f"UTC-{zone[1:]}", "-": f"UTC+{zone[1:]}"}.get(zone[0], zone)
        self._timeout_seconds = timeout_seconds
        self._database = open_database(url, latest_url).execution_options(
            isolation_level="REPEATABLE READ", postgresql_readonly=True
        )
        self._threads = ThreadPoolExecutor(_CONNECTIONS, thread_name_prefix="dashboard")
        self._busy: set[psycopg.Connection[Any]] = set()

    async def read(self, query: Callable[[Connection], _T]) -> _T:
        """Run `query` in one transaction, whose time zone is the dashboard's. A failure becomes an ApiError."""
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, self._read, query)
        except DatabaseError as error:
            raise self._explain(error) from None
        except UnknownSeries as error:
            raise ApiError("unknown_series", str(error)) from None
        except InputError as error:
            raise ApiError("bad_request", str(error)) from None
        except EciError as error:
            raise ApiError("not_migrated", str(error)) from None

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for connection in list(self._busy):
            with contextlib.suppress(psycopg.Error):
                connection.cancel_safe(timeout=2)
        self._database.dispose()

    def _read(self, query: Callable[[Connection], _T]) -> _T:
        try:
            return self._attempt(query)
        except DBAPIError as error:
            if not error.connection_invalidated:
                raise
        return self._attempt(query)  # The pooled connection was from before a restart.

    def _attempt(self, query: Callable[[Connection], _T]) -> _T:
        with self._database.begin() as connection:
            self._busy.add(underneath := driver(connection))
            try:
                connection.execute(_PREPARE, {"timeout": f"{self._timeout_seconds}s", "zone": self._zone})
                return query(connection)
            finally:
                self._busy.discard(underneath)

    def _explain(self, error: BaseException) -> ApiError:
        match cause(error):
            case errors.QueryCanceled():
                return ApiError("too_slow", f"Postgres gave no answer within {self._timeout_seconds:g} seconds.")
            case errors.UndefinedTable() | errors.InvalidSchemaName():
                return ApiError(
                    "not_migrated",
                    "This database holds no audit yet. Run `eci worker` on it, or check ECI_DATABASE_URL.",
                )
            case errors.InsufficientPrivilege():
                return ApiError(
                    "no_access", "The database user may not read the views. Grant it the role `eci_reader`."
                )
        return ApiError("database_down", f"Cannot use {describe_failure(self._url, error)}")
