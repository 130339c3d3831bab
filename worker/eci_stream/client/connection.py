"""What the sender and the subscriptions share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from eci_stream.errors import EciError
from eci_stream.kafka.options import connection_options
from eci_stream.settings import Settings


@contextmanager
def kafka_errors(settings: Settings, doing: str) -> Iterator[None]:
    """Retells kafka-python's errors as a sentence."""
    from kafka.errors import KafkaError

    from eci_stream.kafka.failures import explain

    try:
        yield
    except KafkaError as error:
        raise EciError(f"Could not {doing}. {explain(error, settings)}") from None


def client_options(settings: Settings) -> dict[str, Any]:
    return {
        **connection_options(settings),
        # A mistyped name must fail, and the broker's defaults are not the worker's.
        "allow_auto_create_topics": False,
        "bootstrap_timeout_ms": 10_000,
        "metrics_enabled": False,
    }


def require_topics(settings: Settings, *topics: str) -> None:
    """Fails at once, where kafka-python would wait for a missing topic to appear."""
    from eci_stream.kafka.topics import admin_client

    with admin_client(settings) as admin:
        present = admin.list_topics()
    for topic in topics:
        if topic not in present:
            raise missing_topic(settings, topic)


def missing_topic(settings: Settings, topic: str) -> EciError:
    return EciError(
        f"There is no topic {topic} at {settings.brokers}, or no access to it. "
        "Start `eci worker`, which creates it, or check ECI_APP."
    )
