"""Series as the changelog holds them, read without disturbing the workers."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import orjson

from eci_stream.engine.checkpoint import Checkpoint, refuse_if_moving, series_in
from eci_stream.engine.checks import Refused
from eci_stream.engine.core import Engine
from eci_stream.engine.events import REPAIRS
from eci_stream.engine.health.board import standings_in
from eci_stream.engine.health.verdict import Standing
from eci_stream.engine.policy import Limits, Policy
from eci_stream.engine.repairs import ACTIONS, note_of
from eci_stream.engine.series_summary import summarise, summarise_unaccepted
from eci_stream.engine.times import format_time
from eci_stream.errors import EciError
from eci_stream.stream.app_topics import AppTopics
from eci_stream.stream.gathering import READER
from eci_stream.stream.origins import decode_reroute
from eci_stream.stream.progress import PROGRESS_KEY, Progress


@dataclass
class SavedPartition:
    """A summary of each chosen series, and the progress record that was committed with them."""

    summaries: dict[str, dict[str, Any]] = field(default_factory=dict)
    progress: bytes | None = None


async def read_partition(topics: AppTopics, number: int, chosen: Callable[[str], bool]) -> SavedPartition:
    log = await _read_log(topics, number, chosen)
    saved = SavedPartition(progress=log.get(PROGRESS_KEY))
    if saved.progress is None:
        return saved
    progress, checkpoint = Progress.decode(saved.progress), Checkpoint(Engine(Policy()))
    for _ in checkpoint.restore(log, chosen) if progress.has_checkpoint else ():
        pass
    known, policy = checkpoint.engine.series, checkpoint.logged_policy or checkpoint.engine.policy
    standings = {name: standing for name, standing, _ in standings_in(log) if chosen(name)}
    repairs = await _waiting_repairs(topics, number, progress.positions["rerouted"][0])
    if number != READER and topics.is_gathered:
        for name, more_repairs in (await _waiting_repairs(topics, READER, topics.rerouted_read(READER))).items():
            repairs[name] += more_repairs
    for name in known.keys() | standings.keys():
        standing = standings.get(name) or Standing()
        summary = summarise(known[name], policy) if name in known else summarise_unaccepted(name, standing.heard)
        more = {"partition": number, "state": standing.state, "waiting_repairs": repairs.get(name, [])}
        saved.summaries[name] = summary | more
    return saved


def require_upgraded_worker(progress: bytes | None) -> None:
    """A worker from before there were orders would stop at the first one."""
    if progress is not None and orjson.loads(progress)["v"] == 1:
        raise EciError("The last worker to run was of an earlier release, which knows no repairs. Upgrade the workers.")


async def _read_log(topics: AppTopics, number: int, chosen: Callable[[str], bool]) -> dict[bytes, bytes]:
    """The latest values, as of the last whole transaction. Other series' snapshots are there only to be counted."""
    log: dict[bytes, bytes] = {}
    unfinished: dict[bytes, bytes | None] = {}
    async for record in topics.read(topics.settings.topics.changelog, number):
        key = record.key or b""
        is_wanted = record.value is None or (name := series_in(key)) is None or chosen(name)
        unfinished[key] = record.value if is_wanted else b""
        if key == PROGRESS_KEY:  # the last record of each of the worker's transactions
            for written, value in unfinished.items():
                if value is None:
                    log.pop(written, None)
                else:
                    log[written] = value
            unfinished.clear()
    refuse_if_moving(log | unfinished)
    return log


async def _waiting_repairs(topics: AppTopics, number: int, start: int) -> dict[str, list[dict[str, str]]]:
    waiting = defaultdict(list)
    async for record in topics.read(topics.settings.topics.rerouted, number, start):
        try:
            event = decode_reroute(record, Limits())
        except Refused:
            continue
        if event.kind in REPAIRS:
            asked = {"asked_at": format_time(event.known_at), "asked_by": note_of(event).by}
            waiting[event.series].append({"action": ACTIONS[event.kind], **asked})
    return waiting
