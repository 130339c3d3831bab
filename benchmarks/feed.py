"""A warm start: how long `eci feed` takes to publish a fleet's history."""

import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import orjson

from benchmarks import topics
from benchmarks.checks import WrongOutput
from benchmarks.load import Load
from benchmarks.peer_runs import python_peer
from benchmarks.results import Result, figure
from benchmarks.session import Session, plain_environment
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.environment import ECI


def warm_start(session: Session) -> Iterator[Result]:
    """`eci feed`, against a bare kafka-python producer of the same events."""
    for series, steps in session.size([(1000, 500), (20, 2500)], [(1000, 20)]):
        history, records = _write(session, Load(series), steps)
        events, seconds = 2 * series * steps, {"ours": [], "peer": []}
        with session.app() as settings:
            ensure_topics(settings)
            inputs = settings.topics.forecasts, settings.topics.labels
            commands = {
                "ours": [*ECI, "feed", history, "--brokers", settings.brokers, "--app", settings.app],
                "peer": [*python_peer("bare_producer"), settings.brokers, *inputs, records],
            }
            with topics.Progress(settings) as progress:
                for turn in range(session.runs):
                    for name in list(commands)[:: -1 if turn % 2 else 1]:
                        seconds[name].append(_time(session, commands[name]))
                        held = sum(progress.ends(*inputs).values())
                        if held != (sent := events * sum(map(len, seconds.values()))):
                            raise WrongOutput(f"The topics hold {held:,} records, not {sent:,}.")
        ratios = [ours / peer for ours, peer in zip(*seconds.values(), strict=True)]
        yield Result(
            f"`eci feed` of {events:,} events of {series:,} series",
            median(ratios),
            ours=f"{figure(median(seconds['ours']))} s",
            compared_with=f"A bare kafka-python producer: {figure(median(seconds['peer']))} s",
            samples=seconds,
            spread=(min(ratios), max(ratios)),
        )


def _write(session: Session, load: Load, steps: int) -> tuple[Path, Path]:
    """The history as a table, and as the records that it stands for. Each series changes topic at every step."""
    history, records = session.directory / "history.csv", session.directory / "records.tsv"
    with history.open("w") as table, records.open("wb") as lines:
        table.write("series,time,issued_at,forecast,actual\n")
        for step in range(steps):
            sides = [list(side(range(step, step + 1))) for side in (load.forecasts, load.labels)]
            lines.writelines(b"%d\t%s\t%s\n" % (topic, *one[:2]) for topic, side in enumerate(sides) for one in side)
            for pair in zip(*sides, strict=True):
                forecast, label = (orjson.loads(record[1]) for record in pair)
                table.write("{series},{time},{issued_at},{value},".format(**forecast) + f"{label['value']}\n")
    return history, records


def _time(session: Session, command: list[str | Path]) -> float:
    options = {"cwd": session.directory, "env": plain_environment(), "timeout": 1800}
    started = time.perf_counter()
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True, **options)
    return time.perf_counter() - started
