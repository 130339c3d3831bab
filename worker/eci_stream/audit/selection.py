"""Which outcomes a report is about, and the parts of the queries that choose them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase

from sqlalchemy import Connection, text

from eci_stream.audit.database import has_relation
from eci_stream.errors import EciError

SELECTED = """
    app = :app AND (CAST(:horizon AS text) IS NULL OR coalesce(horizon, '') = :horizon)
    AND time >= coalesce(CAST(:since AS timestamptz), '-infinity')
    AND time < coalesce(CAST(:until AS timestamptz), 'infinity')
"""
"""A condition for all of a `Selection` but its series and level."""

_REVISIONS = text("""
    SELECT series, count(*) AS n FROM eci.revisions
    WHERE app = :app AND (CAST(:only AS text) IS NULL OR series = :only) GROUP BY series
""")
# Stands in for the view, slowly and with no scores, until a writer has upgraded the schema.
_REVISED_BEFORE_THE_UPGRADE = """(
    SELECT app, series, horizon, level, time, lower, upper, status, forecast, width, issued_at, superseded, id,
        latest AS actual, CASE WHEN latest < lower THEN 'below' WHEN latest > upper THEN 'above' END AS missed,
        CAST(NULL AS float8) AS winkler, coalesce(o.observed_at, r.observed_at) AS observed_at,
        o.actual AS first_actual, r.observed_at AS revised_at
    FROM eci.outcomes o LEFT JOIN (
        SELECT DISTINCT ON (app, series, time) app, series, time, actual, observed_at
        FROM eci.revisions ORDER BY app, series, time, revision DESC
    ) r USING (app, series, time), LATERAL (SELECT coalesce(r.actual, o.actual) AS latest) label
) outcomes_revised"""


@dataclass(frozen=True)
class Selection:
    """Which of an app's outcomes a report is about."""

    app: str
    series: Sequence[str] = ()
    """Names or globs. Empty means every series."""
    horizon: str | None = None
    """The empty string selects the forecasts that have no horizon."""
    level: float | None = None
    since: datetime | None = None
    until: datetime | None = None
    """Exclusive."""

    def has_series(self, name: str) -> bool:
        return not self.series or name in self.series or any(fnmatchcase(name, glob) for glob in self.series)


def select_series(connection: Connection, selection: Selection) -> list[str]:
    require_views(connection)
    names = connection.scalars(
        text("SELECT DISTINCT series FROM eci.coverage WHERE app = :app"), {"app": selection.app}
    )
    return list(filter(selection.has_series, names))


def count_revisions(connection: Connection, app: str, only: str | None = None) -> dict[str, int]:
    """By series, for those that have any."""
    return {row.series: row.n for row in connection.execute(_REVISIONS, {"app": app, "only": only})}


def revised_outcomes(connection: Connection) -> str:
    """What to select from for outcomes by their labels' latest values."""
    is_upgraded = has_relation(connection, "eci", "outcomes_revised")
    return "eci.outcomes_revised" if is_upgraded else _REVISED_BEFORE_THE_UPGRADE


def require_views(connection: Connection) -> None:
    if not has_relation(connection, "eci", "coverage"):
        raise EciError("This database holds no audit yet. Run `eci worker` on it, or check ECI_DATABASE_URL.")
