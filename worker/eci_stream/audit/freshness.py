"""Whether `eci.latest` and `eci.health` can be taken for the present."""

from datetime import UTC, datetime
from typing import Final, Literal, NamedTuple, TypeAlias

from sqlalchemy import Connection, text

View: TypeAlias = Literal["latest", "health"]

_STALE_SECONDS: Final = 30
_READ: Final = text("""
    SELECT as_of, extract(epoch FROM now() - as_of) AS age FROM eci.freshness WHERE (app, view) = (:app, :view)
""")


class Freshness(NamedTuple):
    as_of: datetime | None
    warning: str | None


def read_freshness(connection: Connection, app: str, view: View) -> Freshness:
    row = connection.execute(_READ, {"app": app, "view": view}).first()
    advice = "Check that `eci worker` is running with this database and app, and read its log."
    if row is None or row.as_of is None:
        return Freshness(None, f"eci.{view} has not caught up with Kafka yet, so it may be out of date. {advice}")
    as_of = row.as_of.astimezone(UTC)
    if row.age <= _STALE_SECONDS:
        return Freshness(as_of, None)
    when = f"{as_of:%Y-%m-%d %H:%M:%S} UTC"
    return Freshness(as_of, f"eci.{view} was last level with Kafka at {when}, so it may be out of date. {advice}")


def staleness(connection: Connection, app: str, view: View) -> str | None:
    return read_freshness(connection, app, view).warning
