"""The rows under `eci.health`: each series' last change of state."""

from collections.abc import Iterable, Sequence
from datetime import UTC
from functools import partial
from typing import Any, Final

import orjson
from kafka import KafkaAdminClient
from psycopg import Cursor
from sqlalchemy import Engine
from xxhash import xxh3_128_hexdigest

from eci_stream.audit import positions
from eci_stream.audit.database import driver
from eci_stream.audit.following import Follower, readable
from eci_stream.audit.positions import Extent, Source
from eci_stream.audit.records import Health, parse_health
from eci_stream.audit.store import Slice
from eci_stream.audit.tasks import in_thread
from eci_stream.audit.tracks import series_key
from eci_stream.kafka.fetch import Fetcher
from eci_stream.settings import Settings

_STORE: Final = """
    WITH changes AS (
        SELECT * FROM json_to_recordset(%(changes)s::json)
        AS c (digest uuid, likeness bigint, since timestamptz, series text, state text, previous text, detail text)
    ), forgotten AS (
        DELETE FROM eci_private.health WHERE digest = ANY(ARRAY(SELECT digest FROM changes WHERE state IS NULL))
    )
    INSERT INTO eci_private.health (digest, likeness, since, app, series, state, previous, detail)
    SELECT digest, likeness, since, %(app)s, series, state, previous, detail FROM changes WHERE state IS NOT NULL
    ON CONFLICT (digest) DO UPDATE
    SET (since, state, previous, detail) = (excluded.since, excluded.state, excluded.previous, excluded.detail)
"""
_CLAIM: Final = """
    INSERT INTO eci_private.health_origins AS o
    SELECT * FROM json_to_recordset(%(changes)s::json) AS c (digest uuid, partition integer, since timestamptz)
    ORDER BY digest
    ON CONFLICT (digest) DO UPDATE SET (partition, since) = (excluded.partition, excluded.since)
    WHERE o.partition = excluded.partition OR o.since <= excluded.since
    RETURNING replace(digest::text, '-', '')
"""


class HealthFollower(Follower):
    view = "eci.health"

    def __init__(self, settings: Settings, database: Engine) -> None:
        super().__init__(settings, database, {"health": settings.topics.health})

    async def _prepare(self, fetcher: Fetcher, admin: KafkaAdminClient, partition: int, *, is_lost: bool) -> None:
        """The topic keeps each series' last change, so reading it from its start is enough."""
        if is_lost:
            source = Source("health", partition)
            await in_thread(partial(self._rewind, source, (await self._read_extents(admin))[source]))

    def _rewind(self, source: Source, extent: Extent) -> None:
        with self._database.begin() as connection:
            positions.move_to(connection, self._app, source, extent, extent.first)

    def _store(self, batch: Sequence[Slice]) -> None:
        with self._transaction() as connection:
            self._advance(connection, batch)
            cursor = driver(connection).cursor()
            for part in batch:
                changes = readable(part, enumerate(part.records), _parse_storable).values()
                store_health(cursor, self._app, _not_outdated(cursor, self._app, part.source.partition, changes))


def likeness(series: str) -> str:
    """The same for names that differ only in case or spacing."""
    return "".join(series.casefold().split())


def store_health(cursor: Cursor[Any], app: str, changes: Iterable[Health]) -> None:
    """`changes` are in each series' own order."""
    rows = [
        {
            "digest": _digest(app, name),
            "likeness": series_key(app, likeness(name)),
            "since": change.since.astimezone(UTC),
            "series": name,
            "state": change.state,
            "previous": change.previous,
            "detail": change.detail.replace("\0", "\\0"),
        }
        for name, change in {change.series: change for change in changes}.items()
    ]
    if rows:
        cursor.execute(_STORE, {"app": app, "changes": orjson.dumps(rows).decode()})


def _not_outdated(cursor: Cursor[Any], app: str, partition: int, changes: Iterable[Health]) -> list[Health]:
    """Each series' last, unless a later one was read on the partition that it has moved to."""
    last = {_digest(app, change.series): change for change in changes}
    if not last:
        return []
    rows = [{"digest": key, "partition": partition, "since": one.since.astimezone(UTC)} for key, one in last.items()]
    return [last[key] for (key,) in cursor.execute(_CLAIM, {"changes": orjson.dumps(rows).decode()}).fetchall()]


def _digest(app: str, series: str) -> str:
    return xxh3_128_hexdigest(orjson.dumps([app, series]))


def _parse_storable(value: bytes) -> Health:
    change = parse_health(value)
    if "\0" in change.series or not 1 < change.since.year < 9999:
        raise ValueError("Postgres cannot hold its name or time")
    return change
