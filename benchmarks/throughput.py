"""The worker on the standard load, against a bare loop and against the same join on other frameworks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.checks import check_counts, check_join
from benchmarks.cost import Cost, versus
from benchmarks.load import Load
from benchmarks.peer_runs import app_on_backlog, drain, python_peer, steady_cost, streams_peer
from benchmarks.results import Result
from benchmarks.session import Session
from benchmarks.workers import standard_cost

_LOAD = Load()


def cpu(session: Session) -> Iterator[Result]:
    """CPU per event, against a bare confluent-kafka loop."""
    steps = _long_backlog(session)
    events = _LOAD.events_in(range(steps))
    with app_on_backlog(session, _LOAD, steps) as settings:
        commits = drain(session, "The bare loop", python_peer("bare_confluent"), settings, events)
        check_counts(settings, events // 2, events // 2)
    peer = steady_cost(commits, events // 10, session.runs)
    for audit, measure in ((True, "CPU per event, audit writer included"), (False, "CPU per event, stream only")):
        ours = standard_cost(session, audit=audit)
        yield versus(measure, ours.cpu_us / peer.cpu_us, ours, "Bare confluent-kafka loop", peer)


def streams(session: Session) -> Iterator[Result]:
    """Events per CPU second with method eci, against Kafka Streams."""
    peer = _join_cost(session, "Kafka Streams", streams_peer(), _long_backlog(session), warm_up=0.5)
    ours = standard_cost(session, audit=False, method="eci")
    measure = "Throughput per core, method `eci`, stream only"
    yield versus(measure, peer.cpu_us / ours.cpu_us, ours, "Kafka Streams", peer)


def faust(session: Session) -> Iterator[Result]:
    """Throughput, against a plain Faust agent."""
    peer = _join_cost(session, "Faust", python_peer("faust_agent"), session.size(25, 4), in_order=False)
    yield from _throughput(session, "Plain Faust agent", peer)


def quix(session: Session) -> Iterator[Result]:
    """Throughput, against Quix Streams."""
    command = python_peer("quix_app", session.require_peers_python())
    yield from _throughput(session, "Quix Streams", _join_cost(session, "Quix", command, session.size(125, 10)))


def _long_backlog(session: Session) -> int:
    return session.size(3000, 250)


def _join_cost(
    session: Session, name: str, command: Sequence[str | Path], steps: int, warm_up: float = 0.1, in_order: bool = True
) -> Cost:
    events = _LOAD.events_in(range(steps))
    with app_on_backlog(session, _LOAD, steps) as settings:
        commits = drain(session, name, command, settings, events)
        check_join(settings, _LOAD, steps, in_order=in_order)
    return steady_cost(commits, round(events * warm_up), session.runs)


def _throughput(session: Session, name: str, peer: Cost) -> Iterator[Result]:
    """The peers write no audit, so the like-for-like row is the stream alone."""
    ours = standard_cost(session, audit=False)
    yield versus("Throughput, stream only", ours.per_second / peer.per_second, ours, name, peer)
    ours = standard_cost(session, audit=True)
    yield versus("Throughput, into Postgres", ours.per_second / peer.per_second, ours, name, peer)
