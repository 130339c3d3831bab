"""One series' current intervals, as `eci get`, `GET /v1/intervals` and `latest_intervals` give them."""

import re
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, Final, TypedDict, cast

from sqlalchemy import Connection, text

from eci_stream.audit.database import has_relation, snapshot
from eci_stream.audit.freshness import read_freshness, staleness
from eci_stream.engine.published import State, Status
from eci_stream.engine.times import EARLIEST, LATEST, format_time, parse_time
from eci_stream.errors import EciError, FeedWarning, InputError
from eci_stream.instants import Time, TimeError, check_not_seconds, datetime_of, epoch_ms
from eci_stream.settings import Settings, load_settings

_INTERVALS: Final = text("""
    SELECT series, horizon, time, level, lower, upper, forecast, status, issued_at, quantiles, method, id
    FROM eci.latest WHERE app = :app AND series = :series AND time BETWEEN :since AND :until
    ORDER BY time, horizon NULLS FIRST, level
""")
_HEALTH: Final = text("SELECT state, since, detail FROM eci.health WHERE app = :app AND series = :series")
_IS_KNOWN: Final = text("""
    SELECT EXISTS (SELECT FROM eci.coverage WHERE app = :app AND series = :series)
        OR EXISTS (SELECT FROM eci.latest WHERE app = :app AND series = :series)
""")
_NOT_IN_A_NAME: Final = re.compile("[\0\ud800-\udfff]")
_MILLISECONDS: Final = re.compile(r"\d{9,15}", re.ASCII)


class _Quantile(TypedDict):
    p: float
    value: float | None


class LatestInterval(TypedDict):
    """A row of `eci.latest`. A bound of None is unbounded, and times are RFC 3339 text in UTC."""

    series: str
    horizon: str | None
    time: str
    level: float
    lower: float | None
    upper: float | None
    forecast: float
    status: Status
    issued_at: str
    quantiles: list[_Quantile] | None
    method: str
    id: str


class SeriesHealth(TypedDict):
    state: State
    since: str
    detail: str


class UnknownSeries(EciError):
    pass


@dataclass(frozen=True)
class Answer:
    series: str
    intervals: list[LatestInterval]
    health: SeriesHealth | None
    as_of: str | None
    warnings: list[FeedWarning]

    def as_json(self) -> dict[str, Any]:
        return {**vars(self), "warnings": [{"reason": w.reason, "message": w.message} for w in self.warnings]}


def latest_intervals(
    series: str,
    time: Time | None = None,
    *,
    database_url: str | None = None,
    app: str | None = None,
    config: Path | str | None = None,
) -> list[LatestInterval]:
    """The series' newest interval for each time, horizon and level whose label has not come, or for that `time` alone.

    It reads the audit's database, and raises EciError for a series that it does not know. A FeedWarning tells if the
    feed is in trouble or the answer may be out of date. Settings that are not given come from `ECI_*` and eci.toml.

        for interval in latest_intervals("nsw/demand"):
            print(interval["time"], interval["lower"], interval["upper"])
    """
    settings = load_settings(config, database_url=database_url, app=app)
    answer = look_up(settings, series, None if time is None else read_time("time", time, settings.zone()))
    for warning in answer.warnings:
        warnings.warn(warning, stacklevel=2)
    return answer.intervals


def look_up(settings: Settings, series: str, time: int | None) -> Answer:
    with snapshot(settings.require_database_url()) as connection:
        return read_answer(connection, settings.app, series, time, time)


def read_answer(connection: Connection, app: str, series: str, since: int | None, until: int | None) -> Answer:
    """Both ends are included."""
    if not isinstance(series, str) or not series or _NOT_IN_A_NAME.search(series):
        raise InputError(f"{series!a} cannot be the name of a series.")
    if not has_present(connection):
        raise EciError(
            "This database holds no current intervals yet. Run this release's `eci worker` on it, or check "
            "ECI_DATABASE_URL."
        )
    values = {"app": app, "series": series}
    period = {"since": EARLIEST if since is None else since, "until": LATEST if until is None else until}
    rows = connection.execute(_INTERVALS, values | {end: datetime_of(at) for end, at in period.items()})
    intervals = [
        cast(LatestInterval, {**row, "time": _text(row["time"]), "issued_at": _text(row["issued_at"])})
        for row in rows.mappings()
    ]
    health = read_health(connection, app, series)
    as_of, stale = read_freshness(connection, app, "latest")
    stale = stale or staleness(connection, app, "health")  # or a broken feed would go untold
    if not (intervals or health or connection.scalar(_IS_KNOWN, values)):
        advice = stale or "Give its whole name, in the case that it is published in."
        raise UnknownSeries(f"App {app} has no series {series!r}. {advice}")
    doubts = [FeedWarning(series, "stale", stale)] if stale else []
    if health and health["state"] not in ("ok", "warming"):
        doubts.append(FeedWarning(series, health["state"], health["detail"]))
    return Answer(series, intervals, health, _text(as_of) if as_of else None, doubts)


def read_health(connection: Connection, app: str, series: str) -> SeriesHealth | None:
    row = connection.execute(_HEALTH, {"app": app, "series": series}).first()
    return None if row is None else {"state": row.state, "since": _text(row.since), "detail": row.detail}


def has_present(connection: Connection) -> bool:
    """Whether the database has `eci.latest` and `eci.health`, which an earlier release's lacks."""
    return has_relation(connection, "eci", "latest")


def read_time(name: str, given: Time, zone: tzinfo | None) -> int:
    """`name` is what the user calls it. A time with no zone is in `zone`, or else in UTC."""
    if isinstance(given, str) and _MILLISECONDS.fullmatch(given):
        given = int(given)
    try:
        instant = parse_time(epoch_ms(given, zone or UTC))
        if isinstance(given, int):
            check_not_seconds(instant, None)
    except TimeError as error:
        raise InputError(f"{name} {error}.") from None
    return instant


def _text(moment: datetime) -> str:
    return format_time(epoch_ms(moment, UTC))
