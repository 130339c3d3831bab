"""How the worker's costs change with the number of series, of events, of waiting forecasts and of workers."""

import time
from collections.abc import Iterator
from statistics import median

from benchmarks import topics
from benchmarks.checks import WrongOutput
from benchmarks.cost import cpu_seconds, versus
from benchmarks.load import STEP_MS, Load
from benchmarks.results import Result, figure
from benchmarks.session import Session, follow
from benchmarks.turns import Entrant, in_turns
from benchmarks.workers import Workers, prepared_workers, running_workers

_STANDARD = "Standard load"
_MILLION = 1_000_000
_STEPS_TO_STEADY_STATE = 160  # by then a series remembers as many settled times as it ever will


def series(session: Session) -> Iterator[Result]:
    """CPU per event with 10,000 and 100,000 series and with one, and recovery time."""
    with prepared_workers(session, audit=True) as workers:
        workers.start()
        empty = _restart_seconds(session, workers)
        workers.feed(Load(), session.size(300_000, 20_000))
        yield _recovery("1,000 series", 1000, session, workers, empty)
    fewer, most = session.size((10_000, 100_000), (3000, 10_000))
    for count in (fewer, most, 1):
        with running_workers(session, audit=True) as workers, running_workers(session, audit=True) as usual:
            cost, standard = in_turns(session, Entrant(workers, Load(count)), Entrant(usual))
            title = f"{count:,} series" if count > 1 else "one hot series"
            yield versus(f"CPU per event, {title}", cost, _STANDARD, standard)
            if count == most:
                session.measured["cpu_us"] = cost.cpu_us
            if count > 1:
                yield _recovery(title, count, session, workers, empty)


def memory(session: Session) -> Iterator[Result]:
    """Memory per series, and over ten million events."""
    load, chunk = Load(session.size(10_000, 500), prefix="grid/wind"), session.size(1_000_000, 40_000)
    with prepared_workers(session, audit=False) as workers:
        workers.start()
        empty = workers.restart()
        # The first series make the buffers of a full batch, which the later ones then do not pay for.
        first = Load()
        events = workers.feed(first, session.size(400_000, 100_000)).events
        events += workers.feed(first, chunk // 2).events
        before = _resident_at_rest(session, workers)
        resident: dict[int, int] = {}
        for _ in range(10):
            resident[max(resident, default=0) + workers.feed(load, chunk).events] = workers.resident_bytes()
        # The counter moves a moment after the commit shows.
        follow(workers.children, lambda: round((events + max(resident)) / 2 - sum(workers.gauges("eci_outcomes"))))
        steady = {n: size for n, size in resident.items() if load.steps_for(n) >= _STEPS_TO_STEADY_STATE}
        start, end = min(steady), max(steady)
        rested = _resident_at_rest(session, workers)
        per_series = (rested - before) / load.series
        yield Result(
            "Memory per series, steady state",
            per_series / 1000,
            "KB",
            f"{load.series:,} more series: {_megabytes(rested)}",
            f"{first.series:,} series: {_megabytes(before)}",
        )
        yield Result(
            f"Memory after {end:,} events",
            steady[end] / steady[start],
            ours=_megabytes(steady[end]),
            compared_with=f"After {start:,}: {_megabytes(steady[start])}",
            samples={"resident_bytes": list(resident.items())},
        )
        # The first rise includes batch buffers that long-lived objects pin. A second one does not.
        more = Load(load.series, prefix="grid/solar")
        for _ in range(4):
            workers.feed(more, 2 * more.series * _STEPS_TO_STEADY_STATE // 4)
        after = _resident_at_rest(session, workers)
        per_series = session.measured["bytes_per_series"] = (after - rested) / more.series
        yield Result(
            "Memory per series, as many again",
            per_series / 1000,
            "KB",
            f"{more.series:,} more series: {_megabytes(after)}",
            f"Before: {_megabytes(rested)}",
        )
        count = first.series + load.series + more.series
        recovery = _recovery(f"{count:,} series in steady state", count, session, workers, empty)
        session.measured["recovery_seconds_per_series"] = recovery.value / count
        yield recovery


def changelog(session: Session) -> Iterator[Result]:
    """Changelog bytes per event, against the number of forecasts waiting."""
    few = _changelog_bytes_per_event(session, 1)
    for waiting in session.size((100, 1000, 4000), (100, 1000)):
        many = _changelog_bytes_per_event(session, waiting)
        session.measured["changelog_bytes"] = max(many, session.measured.get("changelog_bytes", few))
        measure = f"Changelog per event, {waiting:,} forecasts waiting in each series"
        yield Result(measure, many / few, ours=f"{figure(many)} bytes", compared_with=f"One: {figure(few)} bytes")


def second_worker(session: Session) -> Iterator[Result]:
    """CPU per event when two workers share the partitions."""
    with running_workers(session, audit=True) as alone, running_workers(session, audit=True, count=2) as pair:
        one, two = in_turns(session, Entrant(alone), Entrant(pair))
    session.measured["sharing"] = two.cpu_us / one.cpu_us
    yield versus("CPU per event, two workers together", two, "One worker", one)


def idle(session: Session) -> Iterator[Result]:
    """CPU of a worker that has state and nothing to do."""
    with prepared_workers(session, audit=True) as workers:
        workers.start()
        workers.feed(Load(), 20_000)
        shares = []
        for _ in range(session.runs):
            cpu, wall = cpu_seconds(workers.children), time.perf_counter()
            time.sleep(session.size(5, 1))  # the audit writer's slowest timer
            shares.append(100 * (cpu_seconds(workers.children) - cpu) / (time.perf_counter() - wall))
        workers.children[0].check()
    yield Result("Idle worker, share of a core", median(shares), "%", samples={"ours": shares})


def million(session: Session) -> Iterator[Result]:
    """Scales this run's figures to a million series at 5-minute resolution. It measures nothing."""
    rate = 2 * _MILLION / (STEP_MS / 1000)
    known = session.measured
    yield Result("A million series: input", rate, "events/s")
    for key, title, scale, unit, basis in (
        ("cpu_us", "CPU", rate * known.get("sharing", 1) / 1e6, "cores", "µs per event"),
        ("bytes_per_series", "memory", _MILLION / 1e9, "GB", "bytes per series"),
        ("changelog_bytes", "changelog writes", rate / 1e6, "MB/s", "bytes per event, the most measured"),
        ("recovery_seconds_per_series", "recovery on one core", _MILLION, "s", "s per series"),
        ("bytes_per_row", "outcomes in Postgres", rate / 2 * 86_400 / 1e9, "GB/day", "bytes per row"),
    ):
        if key in known:
            ours = f"{figure(known[key])} {basis}"
            yield Result(f"A million series: {title}, scaled up", known[key] * scale, unit, ours)


def _resident_at_rest(session: Session, workers: Workers) -> int:
    time.sleep(session.size(11, 0))  # the worker gives freed memory back after five quiet seconds
    return workers.resident_bytes()


def _restart_seconds(session: Session, workers: Workers) -> float:
    return median(workers.restart() for _ in range(session.runs))


def _recovery(title: str, count: int, session: Session, workers: Workers, empty: float) -> Result:
    stored = topics.bytes_on_disk(workers.settings, workers.settings.topics.changelog)
    seconds = _restart_seconds(session, workers)
    if (restored := workers.gauges("eci_series")) != [count]:
        raise WrongOutput(f"The worker restored {restored} series, not {count:,}.")
    ours = f"Ready in {figure(seconds)} s, from {_megabytes(stored)} of changelog"
    return Result(f"Recovery, {title}", max(seconds - empty, 0), "s", ours, f"No state: {figure(empty)} s")


def _changelog_bytes_per_event(session: Session, waiting: int) -> float:
    load = Load(100, ahead=waiting - 1)
    with prepared_workers(session, audit=False) as workers:
        settings = workers.settings
        # Nothing may be compacted away before it is counted.
        topics.create(settings, "changelog", configs={"cleanup.policy": "compact", "min.compaction.lag.ms": "86400000"})
        workers.start()
        workers.feed(load, session.size(100_000, 10_000))
        start = workers.progress.ends(settings.topics.changelog)
        events = workers.feed(load, session.size(300_000, 30_000)).events
        workers.check(load)
        records = topics.read(settings, settings.topics.changelog, start)
        return sum(len(record.key()) + len(record.value() or b"") for record in records) / events


def _megabytes(size: float) -> str:
    return f"{figure(size / 1e6)} MB"
