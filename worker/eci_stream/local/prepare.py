"""Makes a running stack ready for the worker."""

from eci_stream.audit.migrate import migrate
from eci_stream.kafka.topics import ensure_topics
from eci_stream.local.stack import Stack
from eci_stream.settings import Settings

_FOR_OTHER_SERVERS = (
    *("security_protocol", "sasl_", "ssl_", "replication"),
    *("schema_registry_", "output_format", "input", "webhook_"),
)


def prepare(stack: Stack, wanted: Settings) -> Settings:
    """Creates the topics and tables. Returns `wanted`, pointed at the stack instead of the user's own servers."""
    kept = {name: value for name, value in wanted if not name.startswith(_FOR_OTHER_SERVERS)}
    settings = Settings.model_validate({**kept, "brokers": stack.brokers, "database_url": stack.database_url})
    ensure_topics(settings)
    migrate(stack.database_url)
    return settings
