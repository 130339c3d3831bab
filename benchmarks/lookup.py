"""Looking an interval up: how long an answer takes, and how soon a new interval is in it."""

import http.client
import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from statistics import median, quantiles
from urllib.parse import urlencode

import msgspec
import orjson
import psycopg
from confluent_kafka import Producer
from sqlalchemy import Engine, text

from benchmarks import topics
from benchmarks.checks import WrongOutput
from benchmarks.latency import send_steadily
from benchmarks.load import PARTITIONS, Load, time_of
from benchmarks.results import Result, figure
from benchmarks.session import Session, follow
from benchmarks.workers import prepared_workers
from eci_stream import latest_intervals
from eci_stream.audit import positions, waiting
from eci_stream.audit.database import driver, open_database
from eci_stream.audit.health_rows import store_health
from eci_stream.audit.migrate import migrate
from eci_stream.audit.positions import Extent, Source
from eci_stream.audit.records import Health
from eci_stream.audit.tracks import Tracks
from eci_stream.engine.published import Bounds
from eci_stream.engine.times import format_time
from eci_stream.kafka.partitioning import home_partition
from eci_stream.local.environment import ECI
from eci_stream.local.ports import HOST, free_port
from tests.support.services import new_database

_APP = "eci"
_WAITING = 24
_SERIES_AT_ONCE = 20_000
_PATIENCE_SECONDS = 120
_QUANTILES = msgspec.Raw(b'[{"p":0.1,"value":974.368968},{"p":0.5,"value":1000.017553},{"p":0.9,"value":1025.631031}]')


def answer(session: Session) -> Iterator[Result]:
    """One series' current intervals among 100,000 series: from the view, the route and the Python helper."""
    load, port = Load(series=session.size(100_000, 2000)), free_port()
    with new_database(session.database_url) as url:
        _fill(url, load)
        with (
            session.process("eci dashboard", [*ECI, "dashboard", f"--port={port}", f"--database-url={url}"]) as server,
            psycopg.connect(url, autocommit=True) as database,
            closing(http.client.HTTPConnection(HOST, port, timeout=_PATIENCE_SECONDS)) as web,
        ):
            server.wait_until(lambda: "http://" in server.log, _PATIENCE_SECONDS)

            def route(name: str) -> list:
                web.request("GET", f"/v1/intervals?{urlencode({'series': name})}")
                return orjson.loads(web.getresponse().read())["intervals"]

            query = "SELECT * FROM eci.latest WHERE series = %s"
            ways = {
                "`eci.latest`": lambda name: database.execute(query, [name]).fetchall(),
                "`GET /v1/intervals`": route,
                "`latest_intervals`": lambda name: latest_intervals(name, database_url=url, app=_APP),
            }
            choice = random.Random(1)
            for title, ask in ways.items():
                names = map(load.name, choice.sample(range(load.series), session.size(200, 20) + 1))
                _, *times = (_milliseconds(ask, name) for name in names)
                ours = f"{_WAITING} intervals among {load.series:,} series; p95 {figure(quantiles(times, n=20)[-1])} ms"
                yield Result(f"Look-up: {title}", median(times), "ms", ours, samples={"ms": times})


def delay(session: Session) -> Iterator[Result]:
    """From reading an interval on its topic to finding it in `eci.latest`, at 1,000 events/s."""
    with prepared_workers(session, audit=True) as workers, ThreadPoolExecutor(1) as pool:
        workers.start()
        settings, seconds = workers.settings, []
        producer = Producer({"bootstrap.servers": settings.brokers, "linger.ms": 0})
        with (
            psycopg.connect(settings.require_database_url(), autocommit=True) as database,
            topics.reader(settings, settings.topics.intervals) as consumer,
        ):

            def probe(name: str) -> float:
                forecast = orjson.dumps({"series": name, "time": format_time(time_of(0)), "value": 1})
                producer.produce(settings.topics.forecasts, forecast, name, home_partition(name, PARTITIONS))
                follow(workers.children, lambda: all(one.key() != name.encode() for one in consumer.consume(10_000, 0)))
                missing, published = "SELECT 1 - count(*) FROM eci.latest WHERE series = %s", time.perf_counter()
                follow(workers.children, lambda: database.execute(missing, [name]).fetchone()[0])
                return time.perf_counter() - published

            follow(workers.children, lambda: "is storing" not in workers.children[0].log)
            probe("probe/warm-up")
            traffic = pool.submit(send_steadily, settings, range(session.size(30, 2)), linger_ms=50)
            pauses = random.Random(1)
            while not (seconds and traffic.done()):
                time.sleep(pauses.uniform(0, 0.5))  # or each would meet the same point of the writer's round
                seconds.append(probe(f"probe/{len(seconds)}"))
            traffic.result()
            producer.flush(_PATIENCE_SECONDS)
    ours = f"Slowest of {len(seconds)}: {figure(max(seconds))} s"
    yield Result("Published interval to `eci.latest`", median(seconds), "s", ours, samples={"seconds": seconds})


def _milliseconds(ask: Callable[[str], list], name: str) -> float:
    start = time.perf_counter()
    rows = ask(name)
    taken = time.perf_counter() - start
    if len(rows) != _WAITING:
        raise WrongOutput(f"{name} has {len(rows)} current intervals, not {_WAITING}.")
    return taken * 1000


def _fill(url: str, load: Load) -> None:
    """A time at a time, so that a series' rows lie far apart, as live traffic leaves them."""
    migrate(url)
    database, names = open_database(url), list(map(load.name, range(load.series)))
    tracks, now = Tracks(database, _APP), datetime.now(UTC)
    bounds = [Bounds(level=0.9, lower=967.102927, upper=1032.897072)]
    for step in range(_WAITING):
        at, issued_at = format_time(time_of(step)), format_time(time_of(step - _WAITING))
        rest = (at, None, issued_at, 1000.0, "eci-auto", "calibrated", bounds, _QUANTILES)
        for first in range(0, load.series, _SERIES_AT_ONCE):
            placed = enumerate(names[first : first + _SERIES_AT_ONCE], step * load.series + first)
            with database.begin() as connection:
                issues = [(place, waiting.Issue(1, f"{place:032x}", name, *rest)) for place, name in placed]
                waiting.insert(driver(connection).cursor(), tracks, 1, issues)
    same = {"v": 1, "id": "", "state": "ok", "previous": None, "since": now, "detail": "Labels are joining."}
    with database.begin() as connection:
        store_health(driver(connection).cursor(), _APP, [Health(series=name, **same) for name in names])
    _mark_level(database)
    database.dispose()


def _mark_level(database: Engine) -> None:
    """No writer runs, and an answer would otherwise warn of that."""
    extents = {Source(stream, 0): Extent(stream, "", 0, 0) for stream in ("outcomes", "intervals", "health")}
    with database.begin() as connection:
        positions.create(connection, _APP, extents)
        connection.execute(text("UPDATE eci_private.positions SET level_at = now() + interval '1 hour'"))
        connection.execute(text("ANALYZE"))
