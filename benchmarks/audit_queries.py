"""Ingest and the audit's everyday queries as the history grows, and what retention then takes.

    python -m benchmarks.audit_queries [--outcomes N] [--series N]

It stops at one million outcomes, at ten million, and at N. Ingest is the writer's own store, in turns with the same
batches into a new database. Each query is timed with all its rows fetched, and each run asks for another series.
Retention is timed without its replay of the journal: deleting and vacuuming the first table, and dropping the second.
"""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from statistics import median

from sqlalchemy import Engine, text

from benchmarks.audit_history import APP, MadeUpHistory
from benchmarks.audit_rows import run_from_command_line
from eci_stream.audit.database import open_database
from eci_stream.audit.migrate import migrate
from eci_stream.audit.overview import overview
from eci_stream.audit.report import build_report
from eci_stream.audit.selection import Selection
from tests.support.services import new_database

_STOPS = (1_000_000, 10_000_000)
_BATCH = 10_000
_TABLES = text("""
    SELECT count(*), sum(pg_total_relation_size(oid)) FROM pg_class
    WHERE relnamespace = 'eci_private'::regnamespace AND relname ~ '^outcomes(_[0-9]+)?$'
""")


def measure(database_url: str, outcomes: int = 10_000_000, series: int = 1000, runs: int = 5) -> dict:
    """The figures at the last stop, with the others under `earlier`. It works in databases of its own."""
    names = [f"grid/load/{number:06}" for number in range(series)]
    stops = []
    with _audit_database(database_url) as database:
        history = MadeUpHistory(database, names)
        for size in [*(stop for stop in _STOPS if stop < outcomes), outcomes]:
            history.grow_to(size // series)
            stop = _time_queries(database, names, runs)
            with _audit_database(database_url) as new:
                stop["ingest"] = _time_ingest(history, MadeUpHistory(new, names), series, 2 * runs + 1)
            stops.append(stop)
        removal = _time_retention(history) if stops[-1]["tables"] > 2 else None
    return stops[-1] | {"series": series, "retention": removal, "earlier": stops[:-1]}


def fill(database: Engine, names: list[str], steps: int) -> None:
    MadeUpHistory(database, names).grow_to(steps)


@contextmanager
def _audit_database(server_url: str) -> Iterator[Engine]:
    with new_database(server_url) as url:
        migrate(url)
        database = open_database(url)
        try:
            yield database
        finally:
            database.dispose()


def _time_queries(database: Engine, names: list[str], runs: int) -> dict:
    with database.begin() as connection:
        connection.execute(text("ANALYZE"))
        stored, newest = connection.execute(text("SELECT sum(n), max(last_time) FROM eci.coverage")).one()
        tables, size = connection.execute(_TABLES).one()
        since = newest - timedelta(days=30)

        def sql(query: str) -> Callable[[str], list]:
            return lambda name: connection.execute(text(query), {"name": name, "since": since}).all()

        remembered: dict = {}
        queries = {
            "last_30_days": sql("SELECT * FROM eci.outcomes WHERE series = :name AND time >= :since ORDER BY time"),
            "overview": sql("SELECT * FROM eci.coverage ORDER BY coverage"),
            "by_day": sql("SELECT * FROM eci.coverage_by_day WHERE series = :name"),
            "by_hour": sql("SELECT * FROM eci.coverage_by_hour WHERE series = :name"),
            "revised": sql("SELECT * FROM eci.coverage_revised"),
            "report_last_30_days": lambda name: build_report(connection, Selection(APP, [name], since=since)),
            "overview_with_lights": lambda _: list(overview(connection, APP, remembered)),  # slowest the first time
        }
        choice = random.Random(2)
        results = {title: _time(query, choice.choices(names, k=runs)) for title, query in queries.items()}
    return {"outcomes": int(stored), "tables": tables, "bytes_per_row": round(size / stored), **results}


def _time(query: Callable[[str], list], names: list[str]) -> dict:
    """The median and the slowest."""
    seconds = []
    for name in names:
        start = time.perf_counter()
        rows = query(name)
        seconds.append(time.perf_counter() - start)
    return {"rows": len(rows), "median_s": round(median(seconds), 3), "slowest_s": round(max(seconds), 3)}


def _time_ingest(grown: MadeUpHistory, new: MadeUpHistory, series: int, turns: int) -> dict:
    steps = max(_BATCH // series, 1)
    pairs = [(grown.store(steps), new.store(steps)) for _ in range(turns)]
    ratios = sorted(round(theirs / ours, 2) for ours, theirs in pairs)
    return {
        "rows_per_s": round(steps * series / median(ours for ours, _ in pairs)),
        "against_a_new_database": median(ratios),
        "spread": [ratios[0], ratios[-1]],
    }


def _time_retention(history: MadeUpHistory) -> dict:
    found = {"deleted": history.remove_table(None), "dropped": history.remove_table(1)}
    return {how: {"rows": rows, "s_per_million": round(s / rows * 1e6, 1)} for how, (rows, s) in found.items()}


if __name__ == "__main__":
    run_from_command_line(__doc__, lambda services, **sizes: measure(services.database_url, **sizes))
