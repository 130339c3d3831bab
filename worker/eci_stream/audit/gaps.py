"""An operator's decision to go on without records that Kafka has lost."""

from kafka.errors import KafkaError

from eci_stream.audit import positions
from eci_stream.audit.database import connected
from eci_stream.audit.extents import MissingTopic, open_admin, read_extents
from eci_stream.audit.migrate import upgrade
from eci_stream.errors import EciError
from eci_stream.settings import Settings


def accept_gaps(settings: Settings) -> list[positions.Gap]:
    """Record every gap in `eci.gaps` and move the audit past it. A waiting writer then carries on by itself."""
    with connected(settings.require_database_url()) as connection:
        upgrade(connection)
        stored = positions.read(connection, settings.app)
        try:
            with open_admin(settings) as admin:
                extents = read_extents(admin, settings)
        except MissingTopic as topic:
            raise EciError(f"There is no topic {topic}. Start `eci worker`, which creates it.") from None
        except KafkaError as error:
            raise EciError(f"Cannot use Kafka at {settings.brokers}: {error}") from None
        gaps = positions.find_gaps(stored, extents)
        positions.create(connection, settings.app, extents)
        for gap in gaps:
            positions.accept(connection, settings.app, gap)
        connection.commit()
    return gaps
