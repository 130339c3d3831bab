"""What a series' health does to its light: good coverage in the past says nothing of a feed that has failed since."""

from typing import Any, Final

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from eci_stream.audit.database import fetch_many
from eci_stream.audit.freshness import View, staleness
from eci_stream.audit.latest import has_present
from eci_stream.audit.lines import severity
from eci_stream.audit.overview import Overview
from eci_stream.miss_statistics import LIGHTS, Light

_Row = dict[str, Any]

_LIGHTS: Final[dict[str, Light]] = {
    "broken": "red",
    "silent": "red",
    "unjoined": "red",
    "rejected": "red",
    "revised": "yellow",
}
_HEALTH: Final = "SELECT series, state, since, detail FROM eci.health WHERE app = %s"
_NO_OUTCOMES: Final[_Row] = {"horizon": None, "level": None, "light": None, "checked": True}
_SEVERITIES: Final = {state: severity(light) for state, light in _LIGHTS.items()}


class Listing:
    """The tracks, and the series that have none, the worst first. Within each light, feeds in trouble come first."""

    def __init__(self, connection: Connection, app: str, tracks: Overview, is_current: bool) -> None:
        stored = fetch_many(connection, _HEALTH, app) if has_present(connection) else []
        self._healths = {health[0]: health for health in stored}
        self._tracks, self._is_current = tracks, is_current
        self._series = tracks.series + sorted(self._healths.keys() - tracks.series)
        healths = list(map(self._healths.get, self._series))
        troubles = np.array([_SEVERITIES.get(health[1], -1) if health else -1 for health in healths], np.int64)
        is_forgotten = np.array([is_current and health is None for health in healths], bool)
        unsettled = np.arange(len(tracks.series), len(self._series))
        by_coverage = np.concatenate([tracks.severities, np.full(len(unsettled), -1)])
        severities = np.where(is_forgotten & (by_coverage == 0), -1, np.maximum(by_coverage, troubles))
        places = np.concatenate([tracks.worst_first(), unsettled])
        self._places = places[np.lexsort((troubles[places] < 0, -severities[places]))]
        self.severities: NDArray[np.int64] = severities[self._places]

    def series(self) -> list[str]:
        return list(map(self._series.__getitem__, self._places.tolist()))

    def row(self, rank: int) -> _Row:
        place, worst = int(self._places[rank]), self.severities[rank]
        series = self._series[place]
        row = self._tracks.row(place) if place < len(self._tracks.series) else {"series": series, **_NO_OUTCOMES}
        stored = self._healths.get(series)
        health = with_light(dict(zip(("state", "since", "detail"), stored[1:], strict=True))) if stored else None
        row |= {"health": health, "coverage_light": row["light"], "forgotten": self._is_current and health is None}
        return row | {"light": LIGHTS[worst] if worst >= 0 else None}


def with_light(health: _Row) -> _Row:
    """A feed that is not in trouble has none."""
    return health | {"light": _LIGHTS.get(health["state"])}


def why_stale(connection: Connection, app: str, *views: View) -> str | None:
    if not has_present(connection):
        return "This database holds no health or upcoming intervals yet. Run this release's `eci worker` on it."
    return next(filter(None, (staleness(connection, app, view) for view in views)), None)
