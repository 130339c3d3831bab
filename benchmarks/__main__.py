"""Runs the benchmarks and prints a Markdown table, a row at a time.

They run on the servers named by ECI_TEST_BROKERS and ECI_TEST_DATABASE_URL, or else on a local stack of their own.
The exit code is 1 if a benchmark could not be run.
"""

import argparse
import os
import platform
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import orjson
import psutil
import psycopg

from benchmarks import (
    dashboard,
    database,
    feed,
    formats,
    gathered,
    growth,
    latency,
    lookup,
    lookup_cost,
    offline,
    throughput,
)
from benchmarks.results import HEADING, Result, table_row
from benchmarks.session import PEERS_PYTHON, Session
from eci_stream.local.kafka import Kafka
from eci_stream.local.postgres import Postgres

BENCHMARKS: dict[str, Callable[[Session], Iterator[Result]]] = {
    "cpu": throughput.cpu,
    "rolling": throughput.rolling,
    "streams": throughput.streams,
    "faust": throughput.faust,
    "quix": throughput.quix,
    "formats": formats.cost,
    "gathered": gathered.cost,
    "latency": latency.latency,
    "step": offline.step,
    "audit-rows": database.rows,
    "series": growth.series,
    "memory": growth.memory,
    "changelog": growth.changelog,
    "second-worker": growth.second_worker,
    "idle": growth.idle,
    "start-up": offline.start_up,
    "first-replay": offline.first_replay,
    "replay": offline.replay_growth,
    "replay-pandas": offline.replay_against_pandas,
    "feed": feed.warm_start,
    "audit-queries": database.queries,
    "dashboard": dashboard.first_page,
    "lookup": lookup.answer,
    "lookup-delay": lookup.delay,
    "lookup-cost": lookup_cost.cost,
    "million": growth.million,
}


def parse_arguments(arguments: list[str] | None) -> argparse.Namespace:
    listing = "\n".join(f"  {name:15}{benchmark.__doc__}" for name, benchmark in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=f"benchmarks:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="BENCHMARK", help="which to run (default: all)")
    parser.add_argument("--skip", action="append", default=[], metavar="BENCHMARK", help="leave one out; repeatable")
    parser.add_argument("--quick", action="store_true", help="small sizes, whose figures are only rough")
    parser.add_argument("--runs", type=int, default=Session.runs, help="runs in each median (default: %(default)s)")
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="also write the table here")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the results here, with every run")
    parser.add_argument("--peers-python", type=Path, default=PEERS_PYTHON, help="a Python with Quix Streams and MAPIE")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names + options.skip if name not in BENCHMARKS]:
        parser.error(f"There is no benchmark {unknown[0]!r}. Choose from: {', '.join(BENCHMARKS)}.")
    if options.runs < 1:
        parser.error("--runs must be at least 1.")
    for path in (options.markdown, options.json):
        if path and not path.parent.is_dir():
            parser.error(f"There is no folder {path.parent}.")
    return options


def start_servers(directory: Path, cleanup: ExitStack) -> tuple[str, str]:
    given = os.environ.get("ECI_TEST_BROKERS"), os.environ.get("ECI_TEST_DATABASE_URL")
    if all(given):
        return given
    # With the optimising compiler, unlike `eci up`. Deleted topics go at once, before they are written to the disk.
    kafka = Kafka(directory / "kafka", java_options=["-Xmx2g"], properties={"log.segment.delete.delay.ms": 0})
    postgres = cleanup.enter_context(Postgres(directory / "postgres"))
    return cleanup.enter_context(kafka).brokers, postgres.url


def describe_run(session: Session) -> str:
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    model = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.machine())
    with psycopg.connect(session.database_url) as connection:
        postgres = connection.info.server_version // 10_000
    return (
        f"Measured on {time.strftime('%Y-%m-%d')}: {os.cpu_count()} cores ({model}), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, Python {platform.python_version()}, "
        f"PostgreSQL {postgres}. "
        f"Runs in each median: {session.runs}.{' Quick sizes.' if session.quick else ''}"
    )


class Report:
    """The files are written after every row, so an interrupted run keeps what it measured."""

    def __init__(self, setting: str, markdown: Path | None, json: Path | None) -> None:
        self.content = {"setting": setting, "results": [], "failures": {}, "seconds": {}}
        self._markdown, self._json = markdown, json
        self._lines: list[str] = []
        self._print(f"{setting}\n\n{HEADING}")

    def run(self, name: str, session: Session) -> None:
        started = time.monotonic()
        try:
            for result in BENCHMARKS[name](session):
                self.content["results"].append({"benchmark": name, **result.as_json()})
                self._print(result.row())
        except Exception as error:
            traceback.print_exc()
            self.content["failures"][name] = str(error)
            self._print(table_row([f"`{name}`", f"Failed: {str(error)[:120]}", "", ""]))
        self.content["seconds"][name] = round(time.monotonic() - started)
        self._save()

    def _print(self, line: str) -> None:
        print(line, flush=True)
        self._lines.append(line)
        self._save()

    def _save(self) -> None:
        if self._markdown:
            self._markdown.write_text("\n".join([*self._lines, ""]), encoding="utf-8")
        if self._json:
            self._json.write_bytes(orjson.dumps(self.content, option=orjson.OPT_INDENT_2))


def main(arguments: list[str] | None = None) -> int:
    options = parse_arguments(arguments)
    with ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="eci-bench-")))
        servers = start_servers(directory, cleanup)
        session = Session(*servers, directory, options.runs, options.quick, options.peers_python.absolute())
        report = Report(describe_run(session), options.markdown, options.json)
        for name in options.names or BENCHMARKS:
            if name not in options.skip:
                report.run(name, session)
    return 1 if report.content["failures"] else 0


if __name__ == "__main__":
    sys.exit(main())
