"""The worker against a bare loop, and against the same join on other frameworks."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

from benchmarks.cost import Cost, versus
from benchmarks.load import DayAhead, Load, Rolling
from benchmarks.peer_runs import Peer, python_peer, streams_peer, waiting_peer
from benchmarks.results import Result
from benchmarks.session import Session
from benchmarks.turns import Entrant, in_turns
from benchmarks.workers import running_workers

_BARE = "Bare confluent-kafka loop"


def cpu(session: Session) -> Iterator[Result]:
    """CPU per event on the standard and day-ahead loads, against a bare confluent-kafka loop."""
    for title, load in (("standard", Load()), ("day-ahead", DayAhead())):
        with (
            running_workers(session, audit=True) as whole,
            waiting_peer(session, _BARE, python_peer("bare_confluent"), joins=False) as bare,
            running_workers(session, audit=False) as alone,
        ):
            audited, peer, stream = in_turns(session, *(Entrant(each, load) for each in (whole, bare, alone)))
        for part, ours in (("audit writer included", audited), ("stream only", stream)):
            yield versus(f"CPU per event, {title} load, {part}", ours, _BARE, peer)
            yield Result(f"Throughput, {title} load, {part}", ours.per_second, "events/s")


def rolling(session: Session) -> Iterator[Result]:
    """CPU per forecast on the rolling load, against the standard load."""
    loads = Rolling(), Load()
    with running_workers(session, audit=True) as one, running_workers(session, audit=True) as other:
        costs = in_turns(session, Entrant(one, loads[0], turn=200_000), Entrant(other, loads[1]))
    ours, standard = map(_per_forecast, costs, loads)
    yield versus("CPU per forecast, rolling load, audit writer included", ours, "Standard load", standard)


def streams(session: Session) -> Iterator[Result]:
    """Events per CPU second with method eci, against Kafka Streams."""
    peer = waiting_peer(session, "Kafka Streams", streams_peer())
    yield _per_core(session, "Kafka Streams", peer, turn=400_000, warm_up=3_000_000)


def faust(session: Session) -> Iterator[Result]:
    """The same against a plain Faust agent."""
    peer = waiting_peer(session, "Faust", python_peer("faust_agent"))
    yield _per_core(session, "Plain Faust agent", peer, turn=20_000, warm_up=20_000)


def quix(session: Session) -> Iterator[Result]:
    """The same against Quix Streams."""
    peer = waiting_peer(session, "Quix", python_peer("quix_app", session.require_peers_python()))
    yield _per_core(session, "Quix Streams", peer, turn=100_000, warm_up=200_000)


def _per_core(session: Session, name: str, starting: AbstractContextManager[Peer], **sizes: int) -> Result:
    """The peers write no audit, so the worker does not."""
    with running_workers(session, audit=False, method="eci") as worker, starting as peer:
        ours, theirs = in_turns(session, Entrant(worker), Entrant(peer, **sizes))
    return versus("Throughput per core, method `eci`, stream only", ours, name, theirs, as_speed=True)


def _per_forecast(cost: Cost, load: Load) -> Cost:
    share = load.issues_per_time / (load.issues_per_time + 1)
    return Cost([replace(run, events=round(run.events * share)) for run in cost.runs])
