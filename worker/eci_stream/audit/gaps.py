"""An operator's decision to go on without records that Kafka has lost."""

import asyncio
from collections.abc import Mapping

from eci_stream.audit import positions
from eci_stream.audit.database import connected
from eci_stream.audit.extents import MissingTopic, open_admin, read_extents, topics_of
from eci_stream.audit.migrate import upgrade
from eci_stream.audit.positions import Extent, Position, Source
from eci_stream.audit.reading import Reading
from eci_stream.errors import EciError
from eci_stream.kafka.failures import explain, remedy_for
from eci_stream.kafka.fetch import Fetcher
from eci_stream.settings import Settings


def accept_gaps(settings: Settings) -> list[positions.Gap]:
    """Record every gap in `eci.gaps` and move the audit past it. A waiting writer then carries on by itself."""
    with connected(settings.require_database_url()) as connection:
        upgrade(connection)
        stored = positions.read(connection, settings.app)
        try:
            with open_admin(settings) as admin:
                extents = read_extents(admin, settings)
            truncations = asyncio.run(_find_truncations(settings, stored, extents))
        except MissingTopic as topic:
            raise EciError(f"There is no topic {topic}. Start `eci worker`, which creates it.") from None
        except Exception as error:
            if not remedy_for(error):
                raise
            raise explain(error, settings) from None
        gaps = positions.find_gaps(stored, extents, truncations)
        positions.create(connection, settings.app, extents)
        for gap in gaps:
            positions.accept(connection, settings.app, gap)
        connection.commit()
    return gaps


async def _find_truncations(
    settings: Settings, stored: Mapping[Source, Position], extents: Mapping[Source, Extent]
) -> dict[Source, int]:
    fetcher = Fetcher(settings)
    try:
        await fetcher.start(topics_of(settings))
        starts = {source: stored[source] for source in stored.keys() & extents.keys()}
        return await Reading(fetcher, starts, extents).find_truncations()
    finally:
        await fetcher.stop()
