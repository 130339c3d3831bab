"""What runs with no broker: the batch API and the commands."""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import orjson

from benchmarks.checks import WrongOutput
from benchmarks.cost import Cost, Run, versus
from benchmarks.load import STEP_MS, Load, curve, time_of
from benchmarks.peer_runs import python_peer
from benchmarks.results import Result, figure
from benchmarks.session import ROOT, Session, plain_environment
from eci_stream import replay
from eci_stream.engine.times import DAY_MS, format_time
from eci_stream.local.environment import ECI

# A child starts with its parent's peak memory as its own, so the command is started from a small process.
_STOPWATCH = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print([time.perf_counter() - started, usage.ru_maxrss, usage.ru_utime + usage.ru_stime])
"""
_PANDAS = "import pandas, sys; pandas.read_csv(sys.argv[1]).to_csv(sys.argv[2], index=False)"
_BYTES_PER_MAXRSS = 1 if sys.platform == "darwin" else 1024


class Usage(NamedTuple):
    seconds: float
    peak_bytes: float


def step(session: Session) -> Iterator[Result]:
    """One eci-auto step through the batch API, against MAPIE's ACI step."""
    forecast, actual = map(np.array, curve())
    times = time_of(np.arange(len(forecast)))
    ours = []
    for _ in range(session.runs + 1):
        started = time.process_time()
        result = replay(forecast=forecast, actual=actual, time=times)
        ours.append((time.process_time() - started) / len(forecast))
    if not 0.89 < (coverage := result.score().coverage) < 0.91:
        raise WrongOutput(f"The intervals cover {coverage:.1%}.")
    rows = orjson.dumps([column[: session.size(2100, 400)] for column in curve()])
    peer = _run(session, [*python_peer("mapie_step", session.require_peers_python()), str(session.runs)], rows)
    here, there = median(ours[1:]), median(peer)
    yield Result(
        "Speed of one `eci-auto` step, batch API",
        there / here,
        ours=f"{figure(here * 1e6)} µs",
        compared_with=f"MAPIE's ACI: {figure(there * 1e6)} µs",
        samples={"ours": ours[1:], "peer": peer},
    )


def start_up(session: Session) -> Iterator[Result]:
    """`eci --help`, and a warm `eci replay` of 3,000 rows."""
    yield Result("`eci --help`", _usage(session, "--help").seconds, "s")
    _replay(session, 100)  # compiles the method, if no earlier command has
    yield Result("Warm `eci replay` of 3,000 rows", _replay(session, 3000).seconds, "s")


def first_replay(session: Session) -> Iterator[Result]:
    """The first `eci replay` after `pip install`, against the second."""
    pip, wheels = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"], session.directory / "wheels"
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", wheels, ROOT], check=True)
    command, turns = [*ECI, "replay", _write_rows(session, 3000)], []
    for run in range(session.runs):
        site = session.directory / f"installed-{run}"
        subprocess.run([*pip, "install", "--no-deps", "--target", site, *wheels.iterdir()], check=True)
        fresh = {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(site / "cache")}
        turns.append([_run(session, [sys.executable, "-S", "-c", _STOPWATCH, *command], **fresh)[0] for _ in range(2)])
    first, second = zip(*turns, strict=True)
    yield Result(
        "The first `eci replay` of 3,000 rows after `pip install`",
        median(one / other for one, other in turns),
        ours=f"{figure(median(first))} s",
        compared_with=f"The second: {figure(median(second))} s",
        samples={"ours": first, "peer": second},
    )


def replay_growth(session: Session) -> Iterator[Result]:
    """Time and memory of `eci replay`, from 100,000 rows to a million."""
    few, many = session.size((100_000, 1_000_000), (10_000, 100_000))
    base, small, large = (_replay(session, rows) for rows in (100, few, many))
    for index, (title, scale, unit) in enumerate((("time", 1, "s"), ("peak memory", 1e-6, "MB"))):
        yield Result(
            f"`eci replay`: {title} per row at {many:,} rows, start-up taken off",
            (large[index] - base[index]) / many / ((small[index] - base[index]) / few),
            ours=f"{figure(large[index] * scale)} {unit}",
            compared_with=f"{few:,} rows: {figure(small[index] * scale)} {unit}",
            samples={"start_up": base[index], "few": small[index], "many": large[index]},
        )


def replay_against_pandas(session: Session) -> Iterator[Result]:
    """`eci replay --out` of a million rows, against pandas reading and writing the table that it gives."""
    rows, out = session.size(1_000_000, 100_000), session.directory / "intervals.csv"
    _replay(session, 100)  # compiles the method, if no earlier command has
    for title, write in (
        ("one series", _write_rows),
        ("1,000 series interleaved, day-ahead, with gaps", partial(_write_fleet, series=1000, is_dated=True)),
        ("100 series in turn, local times, with gaps", partial(_write_fleet, series=100, is_dated=False)),
    ):
        commands = {
            "ours": [*ECI, "replay", write(session, rows), "--tz", "+01:00", "--out", out],
            "peer": [sys.executable, "-c", _PANDAS, out, session.directory / "copy.csv"],
        }
        runs, peaks = {name: [] for name in commands}, {name: [] for name in commands}
        for turn in range(session.runs):
            for name in list(commands)[:: -1 if turn % 2 else 1]:
                seconds, peak, cpu = _run(session, [sys.executable, "-S", "-c", _STOPWATCH, *commands[name]])
                runs[name].append(Run(rows, cpu, seconds))
                peaks[name].append(peak * _BYTES_PER_MAXRSS / 1e6)
        if (written := out.read_bytes().count(b"\n") - 1) != rows:
            raise WrongOutput(f"`eci replay` wrote {written:,} rows, not {rows:,}.")
        measure = f"`eci replay --out` of {rows:,} rows, {title}"
        yield versus(f"{measure}: CPU per row", Cost(runs["ours"]), "pandas", Cost(runs["peer"]))
        theirs = f"pandas: {figure(max(peaks['peer']))} MB"
        yield Result(f"{measure}: peak memory", max(peaks["ours"]), "MB", compared_with=theirs, samples=peaks)


def _write_fleet(session: Session, rows: int, series: int, is_dated: bool) -> Path:
    """One label in 50 is missing, and so is one time in 100. Dated series are interleaved."""
    source, (forecasts, actuals) = session.directory / "rows.csv", curve()
    with source.open("w") as file:
        file.write(f"series,time,{'issued_at,observed_at,' * is_dated}forecast,actual\n")
        for row in range(rows):
            number, step = divmod(row, series)[::-1] if is_dated else divmod(row, rows // series)
            time_ms, at = time_of(step + step // 100), (step + 7919 * number) % len(forecasts)
            if is_dated:
                times = map(format_time, (time_ms, time_ms // DAY_MS * DAY_MS - DAY_MS // 2, time_ms + STEP_MS))
            else:
                times = [format_time(time_ms)[:-1].replace("T", " ")]
            file.write(f"{Load().name(number)},{','.join(times)},{forecasts[at]},{actuals[at] if at % 50 else ''}\n")
    return source


def _write_rows(session: Session, rows: int) -> Path:
    source = session.directory / "rows.csv"
    forecasts, actuals = curve()
    with source.open("w") as file:
        file.write("time,forecast,actual\n")
        for row in range(rows):
            file.write(f"{format_time(time_of(row))},{forecasts[row % len(forecasts)]},{actuals[row % len(actuals)]}\n")
    return source


def _replay(session: Session, rows: int) -> Usage:
    out = session.directory / "intervals.csv"
    usage = _usage(session, "replay", _write_rows(session, rows), "--out", out)
    if (written := out.read_bytes().count(b"\n") - 1) != rows:
        raise WrongOutput(f"`eci replay` wrote {written:,} rows, not {rows:,}.")
    return usage


def _usage(session: Session, *arguments: str | Path) -> Usage:
    runs = [_run(session, [sys.executable, "-S", "-c", _STOPWATCH, *ECI, *arguments]) for _ in range(session.runs)]
    seconds, peak, _ = map(median, zip(*runs, strict=True))
    return Usage(seconds, peak * _BYTES_PER_MAXRSS)


def _run(session: Session, command: list[str | Path], given: bytes = b"", **variables: str) -> list[float]:
    options = {"cwd": session.directory, "env": plain_environment() | variables, "timeout": 1800}
    return orjson.loads(subprocess.run(command, input=given, stdout=subprocess.PIPE, check=True, **options).stdout)
