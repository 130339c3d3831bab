"""What the sender and the subscriptions share."""

from collections.abc import Iterator
from contextlib import contextmanager

from eci_stream.errors import EciError
from eci_stream.settings import Settings


@contextmanager
def kafka_errors(settings: Settings, doing: str) -> Iterator[None]:
    """Retells kafka-python's errors as a sentence."""
    from kafka.errors import KafkaError

    try:
        yield
    except KafkaError as error:
        raise EciError(f"Could not {doing} on Kafka at {settings.brokers}: {error}") from error
