"""How long the first visitor of a new dashboard waits for the list of series."""

import http.client
import time
from collections.abc import Iterator
from contextlib import closing
from datetime import UTC, datetime
from statistics import median

import orjson
from sqlalchemy import text

from benchmarks.audit_queries import fill
from benchmarks.checks import WrongOutput
from benchmarks.results import Result, figure
from benchmarks.session import Session
from eci_stream.audit.database import driver, open_database
from eci_stream.audit.health_rows import store_health
from eci_stream.audit.migrate import migrate
from eci_stream.audit.records import Health
from eci_stream.local.environment import ECI
from eci_stream.local.ports import HOST, free_port
from tests.support.services import new_database

_OUTCOMES = 30  # of each series
_PATIENCE_SECONDS = 120


def first_page(session: Session) -> Iterator[Result]:
    """The dashboard's first page with 100,000 series."""
    series = session.size(100_000, 2000)
    with new_database(session.database_url) as url:
        store_fleet(url, series)
        seconds = [time_first_page(session, url, series) for _ in range(session.runs)]
    ours = f"{series:,} series; {figure(min(seconds))} to {figure(max(seconds))} s"
    yield Result("The dashboard's first page", median(seconds), "s", ours, samples={"seconds": seconds})


def store_fleet(url: str, series: int) -> None:
    migrate(url)
    database, names = open_database(url), [f"grid/load/{number:06}" for number in range(series)]
    fill(database, names, _OUTCOMES)
    same = {"v": 1, "id": "", "state": "ok", "previous": None, "detail": "Labels are joining."}
    with database.begin() as connection:
        healths = [Health(series=name, since=datetime.now(UTC), **same) for name in names]
        store_health(driver(connection).cursor(), "eci", healths)
        connection.execute(text("ANALYZE"))
    database.dispose()


def time_first_page(session: Session, url: str, series: int) -> float:
    port = free_port()
    with (
        session.process("eci dashboard", [*ECI, "dashboard", f"--port={port}", f"--database-url={url}"]) as server,
        closing(http.client.HTTPConnection(HOST, port, timeout=_PATIENCE_SECONDS)) as web,
    ):
        server.wait_until(lambda: "http://" in server.log, _PATIENCE_SECONDS)
        started = time.perf_counter()
        web.request("GET", "/api/overview")
        page = orjson.loads(web.getresponse().read())
        seconds = time.perf_counter() - started
    if page.get("total") != series:
        raise WrongOutput(f"The dashboard lists {page.get('total')} series, not {series:,}.")
    return seconds
