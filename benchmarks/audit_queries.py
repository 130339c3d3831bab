"""Seconds that the audit's everyday queries take with ten million outcomes stored.

    python -m benchmarks.audit_queries [--outcomes N] [--series N]

The outcomes go through the writer's own store, interleaved as live traffic is, one per series every five minutes.
Each query is timed with all its rows fetched, and each run asks for another series.
"""

import random
import time
from collections.abc import Callable
from datetime import timedelta
from statistics import median
from types import SimpleNamespace

import orjson
from sqlalchemy import Engine, text

from benchmarks.audit_rows import START_MS, STEP_MS, run_from_command_line
from eci_stream.audit import positions
from eci_stream.audit.database import open_database
from eci_stream.audit.migrate import migrate
from eci_stream.audit.overview import overview
from eci_stream.audit.positions import Extent, Source
from eci_stream.audit.report import build_report
from eci_stream.audit.selection import Selection
from eci_stream.audit.store import Slice, Store
from eci_stream.engine.times import format_time
from tests.support.services import new_database

_APP = "eci"
_SOURCE = Source("outcomes", 0)
_BATCH = 50_000


def measure(database_url: str, outcomes: int = 10_000_000, series: int = 1000, runs: int = 5) -> dict:
    """The median and the slowest of `runs`. It works in a database of its own, and removes it."""
    names = [f"grid/load/{number:06}" for number in range(series)]
    with new_database(database_url) as url:
        migrate(url)
        database = open_database(url)
        fill(database, names, max(outcomes // series, 1))
        with database.connect() as connection:
            connection.execute(text("ANALYZE"))
            stored, newest = connection.execute(text("SELECT sum(n), max(last_time) FROM eci.coverage")).one()
            size = connection.scalar(text("SELECT pg_total_relation_size('eci_private.outcomes')"))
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
                "report_last_30_days": lambda name: build_report(connection, Selection(_APP, [name], since=since)),
                "overview_with_lights": lambda _: list(
                    overview(connection, _APP, remembered)
                ),  # slowest the first time
            }
            choice = random.Random(2)
            results = {title: _time(query, choice.choices(names, k=runs)) for title, query in queries.items()}
        database.dispose()
    return {"outcomes": int(stored), "series": series, "bytes_per_row": round(size / stored), **results}


def _time(query: Callable[[str], list], names: list[str]) -> dict:
    seconds = []
    for name in names:
        start = time.perf_counter()
        rows = query(name)
        seconds.append(time.perf_counter() - start)
    return {"rows": len(rows), "median_s": round(median(seconds), 3), "slowest_s": round(max(seconds), 3)}


def fill(database: Engine, names: list[str], steps: int) -> None:
    with database.begin() as connection:
        positions.create(connection, _APP, {_SOURCE: Extent("outcomes", "", 0, 0)})
    store, noise = Store(database, _APP), random.Random(1)
    records, offset = [], 0
    for step in range(steps):
        at = START_MS + step * STEP_MS
        outcome = {"v": 1, "kind": "settled", "horizon": None, "method": "eci-auto", "status": "calibrated"}
        outcome |= {"time": format_time(at), "issued_at": format_time(at - STEP_MS), "observed_at": format_time(at)}
        outcome |= {"forecast": 0.0, "issued_after_label": False, "superseded": False}
        outcome["intervals"] = [{"level": 0.9, "lower": -0.9, "upper": 0.9}]
        for name in names:
            outcome.update(id=noise.randbytes(16).hex(), series=name, actual=noise.uniform(-1, 1))
            records.append(SimpleNamespace(value=orjson.dumps(outcome)))
        if len(records) >= _BATCH or step == steps - 1:
            store.write([Slice(_SOURCE, "outcomes", "", offset, offset + len(records), records)])
            records, offset = [], offset + len(records)


if __name__ == "__main__":
    run_from_command_line(__doc__, lambda services, **sizes: measure(services.database_url, **sizes))
