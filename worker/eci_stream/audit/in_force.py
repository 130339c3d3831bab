"""The settings under which a report's forecasts were calibrated. They come from the journal, not from any file."""

from collections.abc import Collection, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import datetime
from math import inf

import orjson
from sqlalchemy import Connection

from eci_stream.audit import chain
from eci_stream.audit.replaying import History
from eci_stream.audit.selection import Selection
from eci_stream.engine.events import FORECAST
from eci_stream.engine.journal import decode_entry
from eci_stream.engine.policy import Policy
from eci_stream.engine.stored import StateError


@dataclass
class InForce:
    """One set of settings, and the selected forecasts that met it. Times are epoch milliseconds."""

    policy: Policy | None
    """None where a gap or a damaged entry hides it."""
    forecasts: int = 0
    series: set[str] = field(default_factory=set)
    times: list[int] = field(default_factory=list)
    """The first and last time forecast."""
    applied: list[int] = field(default_factory=list)
    """The first and last moment, by the worker's clock."""


def read_in_force(
    connection: Connection, histories: Sequence[History], selection: Selection, names: Collection[str]
) -> list[InForce]:
    """The earliest first. Those in force where retention has cut the journal are there even with no forecast."""
    found: list[InForce] = []

    def under(policy: Policy | None) -> InForce:
        if not any(each.policy == policy for each in found):
            found.append(InForce(policy))
        return next(each for each in found if each.policy == policy)

    since, until, horizon = _ms(selection.since, -inf), _ms(selection.until, inf), selection.horizon
    at_cuts = []
    for history in histories:
        current = under(Policy.from_dict(orjson.loads(history.base_policy)) if history.base_policy else None)
        at_cuts += [current] if history.base_policy else []
        unhashed = chain.Start(history.entries, b"")
        with closing(chain.walk(connection, history, unhashed, history.entries)) as entries:
            for stored in entries:
                entry = None
                with suppress(StateError):  # which the verify result tells of
                    entry = decode_entry(stored.entry)
                if entry is None or entry.policy:
                    current = under(entry.policy if entry else None)
                forecasts = [
                    e
                    for e in (entry.events if entry else ())
                    if e.kind == FORECAST and since <= e.time < until and e.series in names
                    if horizon is None or horizon == ("" if e.horizon is None else str(e.horizon))
                ]
                if entry and forecasts:
                    current.forecasts += len(forecasts)
                    current.series.update(event.series for event in forecasts)
                    current.times = _ends([*current.times, *(event.time for event in forecasts)])
                    current.applied = _ends([*current.applied, entry.now])
    return sorted((each for each in found if each.forecasts or each in at_cuts), key=lambda each: each.applied)


def _ms(moment: datetime | None, otherwise: float) -> float:
    return otherwise if moment is None else moment.timestamp() * 1000


def _ends(values: list[int]) -> list[int]:
    return [min(values), max(values)]
