"""Rows per second of the audit writer, from Kafka to Postgres, against a raw COPY into the same table.

    python -m benchmarks.audit_rows [--outcomes N] [--series N]

The writer also stores the journal and keeps the roll-up. The peer gets the same rows ready-made, in binary.
"""

import argparse
import json
import os
import random
import tempfile
import time
import uuid
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from statistics import median

import orjson
import psutil
import psycopg
from confluent_kafka import Producer

from eci_stream.audit.migrate import migrate
from eci_stream.engine.core import Engine
from eci_stream.engine.events import forecast_event, label_event
from eci_stream.engine.journal import encode_entries
from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.stack import running_stack
from eci_stream.settings import Settings
from tests.support.commands import Worker
from tests.support.services import Services, delete_app, new_database

START_MS = 1_767_225_600_000
STEP_MS = 300_000
_DEADLINE_SECONDS = 600


def measure(brokers: str, database_url: str, outcomes: int = 1_000_000, series: int = 1000, runs: int = 5) -> dict:
    """Medians over `runs` pairs. It works in a database and topics of its own, and removes them."""
    app = f"bench-{uuid.uuid4().hex[:12]}"
    with new_database(database_url) as url, psycopg.connect(url, autocommit=True) as database:
        settings = Settings(app=app, brokers=brokers, database_url=url, partitions=4)
        migrate(url)
        try:
            rows, records = _publish(settings, series, max(outcomes // series, 1))
            _run_writer(settings, database, records)  # to warm up, and to give the peer its rows
            with database.cursor().copy("COPY (TABLE eci_private.outcomes) TO STDOUT (FORMAT binary)") as copy:
                ready_made = b"".join(copy)
            timings = [
                (*_run_writer(settings, database, records), _run_copy(database, ready_made)) for _ in range(runs)
            ]
        finally:
            delete_app(brokers, app)
    return {
        "rows": rows,
        "series": series,
        "writer_rows_per_s": round(median(rows / writer for writer, _, _ in timings)),
        "copy_rows_per_s": round(median(rows / copy for _, _, copy in timings)),
        "ratio": round(median(copy / writer for writer, _, copy in timings), 3),
        "writer_cpu_us_per_row": round(median(cpu / rows * 1e6 for _, cpu, _ in timings), 2),
    }


def _publish(settings: Settings, series: int, steps: int) -> tuple[int, int]:
    """Publish what the worker would. Returns the number of outcomes, and of records in all."""
    partitions = ensure_topics(settings)
    producer = Producer({"bootstrap.servers": settings.brokers, "queue.buffering.max.messages": 0, "linger.ms": 50})
    noise, policy = random.Random(1), settings.policy()
    outcomes = entries = 0
    for partition in range(partitions):
        names = [
            name
            for name in map("grid/load/{:06}".format, range(series))
            if home_partition(name, partitions) == partition
        ]
        engine, sequence = Engine(policy), 1
        for at in range(START_MS, START_MS + steps * STEP_MS, STEP_MS):
            events = [forecast_event(name, at, round(noise.uniform(900, 1100), 2), at - STEP_MS) for name in names]
            events += [label_event(event.series, at, round(noise.gauss(event.value, 20), 2), at) for event in events]
            for outcome in engine.apply(events).outcomes:
                producer.produce(settings.topics.outcomes, orjson.dumps(outcome), outcome["series"], partition)
                outcomes += 1
            for entry in encode_entries(sequence, 0, policy if sequence == 1 else None, events, fresh=sequence == 1):
                producer.produce(settings.topics.journal, entry, str(sequence), partition)
                sequence += 1
            producer.poll(0)
        entries += sequence - 1
    if producer.flush(_DEADLINE_SECONDS):
        raise RuntimeError("Kafka did not take every record.")
    return outcomes, outcomes + entries


def _run_writer(settings: Settings, database: psycopg.Connection, records: int) -> tuple[float, float]:
    """Wall and CPU seconds for all the records, at the writer's pace from its first commit to its last."""
    tables = ("positions", "histories", "journal", "outcomes", "totals")
    database.execute(f"TRUNCATE {', '.join(f'eci_private.{table}' for table in tables)} CASCADE")
    stored = "SELECT sum(entries + outcomes) FROM eci_private.histories"
    with redirect_stdout(None), Worker(settings, "--only", "audit") as writer:
        process = psutil.Process(writer.pid)
        _wait_for(lambda: database.execute(stored).fetchone()[0])
        wall, cpu = time.perf_counter(), sum(process.cpu_times()[:2])
        if not (timed := records - int(database.execute(stored).fetchone()[0])):
            raise ValueError("The writer stored every outcome at once. Give it more.")
        _wait_for(lambda: database.execute(stored).fetchone() == (records,))
        scale = records / timed
        return (time.perf_counter() - wall) * scale, (sum(process.cpu_times()[:2]) - cpu) * scale


def _run_copy(database: psycopg.Connection, ready_made: bytes) -> float:
    database.execute("TRUNCATE eci_private.outcomes")
    start = time.perf_counter()
    with database.cursor().copy("COPY eci_private.outcomes FROM STDIN (FORMAT binary)") as copy:
        copy.write(memoryview(ready_made))
    return time.perf_counter() - start


def _wait_for(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _DEADLINE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The audit writer is not making progress.")
        time.sleep(0.02)


def run_from_command_line(description: str, run: Callable[..., dict]) -> None:
    """Runs on the servers named by ECI_TEST_BROKERS and ECI_TEST_DATABASE_URL, or else on a new local stack."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--outcomes", type=int, default=argparse.SUPPRESS)
    parser.add_argument("--series", type=int, default=argparse.SUPPRESS)
    sizes = vars(parser.parse_args())
    given = Services(os.environ.get("ECI_TEST_BROKERS"), os.environ.get("ECI_TEST_DATABASE_URL"))
    if all(given):
        result = run(given, **sizes)
    else:
        with tempfile.TemporaryDirectory() as directory, running_stack(Path(directory)) as stack:
            result = run(Services(stack.brokers, stack.database_url), **sizes)
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    run_from_command_line(__doc__, lambda services, **sizes: measure(*services, **sizes))
