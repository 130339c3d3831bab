"""What a series' health does to its light: good coverage in the past says nothing of a feed that has failed since."""

from typing import Any, Final

from sqlalchemy import Connection, text

from eci_stream.audit.freshness import View, staleness
from eci_stream.audit.latest import has_present
from eci_stream.audit.lines import severity
from eci_stream.audit.statistics import Light

_Row = dict[str, Any]

_LIGHTS: Final[dict[str, Light]] = {
    "broken": "red",
    "silent": "red",
    "unjoined": "red",
    "rejected": "red",
    "revised": "yellow",
}
_HEALTH: Final = text("SELECT series, state, since, detail FROM eci.health WHERE app = :app")
_NO_OUTCOMES: Final[_Row] = {"horizon": None, "level": None, "light": None, "checked": True}


def with_health(connection: Connection, app: str, tracks: list[_Row], is_current: bool) -> list[_Row]:
    """The ranked `tracks` and the series that have none. Within each light, feeds in trouble come first."""
    stored = connection.execute(_HEALTH, {"app": app}).all() if has_present(connection) else ()
    healths = {name: with_light({"state": state, "since": at, "detail": why}) for name, state, at, why in stored}
    unsettled = sorted(healths.keys() - {track["series"] for track in tracks})
    rows = tracks + [{"series": series, **_NO_OUTCOMES} for series in unsettled]
    for row in rows:
        health, light = healths.get(row["series"]), row["light"]
        row |= {"health": health, "coverage_light": light, "forgotten": is_current and health is None}
        if health and severity(health["light"]) > severity(light):
            row["light"] = health["light"]
        elif row["forgotten"] and light == "green":
            row["light"] = None
    return sorted(rows, key=lambda row: (-severity(row["light"]), not (row["health"] and row["health"]["light"])))


def with_light(health: _Row) -> _Row:
    """A feed that is not in trouble has none."""
    return health | {"light": _LIGHTS.get(health["state"])}


def why_stale(connection: Connection, app: str, *views: View) -> str | None:
    if not has_present(connection):
        return "This database holds no health or upcoming intervals yet. Run this release's `eci worker` on it."
    return next(filter(None, (staleness(connection, app, view) for view in views)), None)
