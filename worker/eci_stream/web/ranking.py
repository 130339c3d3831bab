"""All series, the worst first: one ranking in memory, which every viewer searches and pages through."""

import asyncio
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import translate
from functools import cached_property
from typing import Any

import numpy as np
from sqlalchemy import Connection, text

from eci_stream.audit.overview import overview
from eci_stream.miss_statistics import LIGHTS
from eci_stream.web.health import Listing, why_stale
from eci_stream.web.reader import Reader

STATES = (*LIGHTS, "none")
PAGE_SIZE = 50

_SEVERITIES = dict(zip(STATES, (*range(len(LIGHTS)), -1), strict=True))
_FRESH_SECONDS = 1.0
_REST_PER_WORK = 4  # However many are watching, ranking keeps Postgres busy a fifth of the time at most.
_PATIENCE_SECONDS = 0.5
_APPS = text("SELECT DISTINCT app FROM eci.coverage ORDER BY app LIMIT 10")


@dataclass(frozen=True)
class _Snapshot:
    listing: Listing
    unchecked: int
    other_apps: list[str]
    stale: str | None
    taken_at: float
    good_until: float

    @cached_property
    def names(self) -> list[str]:
        """Each row's series, case-folded."""
        return [name.casefold() for name in self.listing.series()]


class Ranking:
    def __init__(self, reader: Reader, app: str) -> None:
        self._reader = reader
        self._app = app
        self._remembered: dict[Any, Any] = {}
        self._snapshot: _Snapshot | None = None
        self._refresh: asyncio.Task[_Snapshot] | None = None

    async def page(self, search: str, state: str | None, page: int) -> dict[str, Any]:
        """A page past the end gives the last one. The counts follow the search, but not the state."""
        snapshot = await self._current()
        severities = snapshot.listing.severities
        ranks = np.arange(len(severities))
        if search.strip():
            ranks = ranks[np.fromiter(map(_matcher(search), snapshot.names), bool, len(ranks))]
        by_state = {name: ranks[severities[ranks] == _SEVERITIES[name]] for name in STATES}
        if state:
            ranks = by_state[state]
        pages = max(-(-len(ranks) // PAGE_SIZE), 1)
        page = min(page, pages)
        skipped = (page - 1) * PAGE_SIZE
        return {
            "rows": list(map(snapshot.listing.row, ranks[skipped : skipped + PAGE_SIZE])),
            "page": page,
            "pages": pages,
            "skipped": skipped,
            "matching": len(ranks),
            "total": len(severities),
            "counts": {name: len(found) for name, found in by_state.items()},
            "unchecked": snapshot.unchecked,
            "other_apps": snapshot.other_apps,
            "stale": snapshot.stale,
            "age": time.monotonic() - snapshot.taken_at,
        }

    async def _current(self) -> _Snapshot:
        """A slow refresh goes on in the background, so that searching never waits for it."""
        if self._snapshot and time.monotonic() < self._snapshot.good_until:
            return self._snapshot
        if self._refresh is None:
            self._refresh = asyncio.create_task(self._reader.read(self._rank))
            self._refresh.add_done_callback(self._keep)
            patience = _PATIENCE_SECONDS
        else:
            patience = 0
        refresh, previous = self._refresh, self._snapshot
        await asyncio.wait([refresh], timeout=patience if previous else None)
        return previous if previous and not refresh.done() else refresh.result()

    def _keep(self, refresh: asyncio.Task[_Snapshot]) -> None:
        self._refresh = None
        self._snapshot = None if refresh.cancelled() or refresh.exception() else refresh.result()

    def _rank(self, connection: Connection) -> _Snapshot:
        started = time.monotonic()
        stale = why_stale(connection, self._app, "health")
        tracks = overview(connection, self._app, self._remembered)
        listing = Listing(connection, self._app, tracks, stale is None)
        other_apps = [] if len(listing.severities) else list(connection.scalars(_APPS))
        now = time.monotonic()
        good_until = now + max(_FRESH_SECONDS, _REST_PER_WORK * (now - started))
        return _Snapshot(listing, tracks.unchecked, other_apps, stale, started, good_until)


def _matcher(search: str) -> Callable[[str], bool]:
    """Any part of a name, or a glob for the whole of it."""
    search = search.strip().casefold()
    if not any(sign in search for sign in "*?["):
        return lambda name: search in name
    glob = re.compile(translate(search))
    return lambda name: search in name or glob.match(name) is not None
