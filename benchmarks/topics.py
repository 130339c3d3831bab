"""What the harness asks of Kafka: topics, offsets, and holding a backlog back until it is whole."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from typing import Self

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from benchmarks.load import PARTITIONS
from eci_stream.kafka.topics import admin_client
from eci_stream.settings import Settings

Offsets = dict[tuple[str, int], int]

_PATIENCE_SECONDS = 120
# Inputs and the peers' outputs carry event times long past, which must neither expire nor roll segments.
_TIMELESS = {"retention.ms": "-1", "segment.ms": str(2**62)}


def create(settings: Settings, *roles: str, configs: dict[str, str] = _TIMELESS) -> None:
    names = [asdict(settings.topics)[role] for role in roles]
    topic = {"num_partitions": PARTITIONS, "replication_factor": 1, "configs": configs}
    with admin_client(settings) as admin:
        admin.create_topics(dict.fromkeys(names, topic))
        admin.wait_for_topics(names, timeout_ms=_PATIENCE_SECONDS * 1000)


def delete(settings: Settings) -> None:
    """Deletes every topic with the app in its name, which takes in those that a framework made."""
    with admin_client(settings) as admin:
        if names := [name for name in admin.list_topics() if settings.app in name]:
            admin.delete_topics(names, raise_errors=False)


def bytes_on_disk(settings: Settings, topic: str) -> int:
    with admin_client(settings) as admin:
        folders = [folder for broker in admin.describe_log_dirs([topic]) for folder in broker["log_dirs"]]
    return sum(
        each["partition_size"] for folder in folders for found in folder["topics"] for each in found["partitions"]
    )


class Progress:
    """A view of the app's consumer group from outside it."""

    def __init__(self, settings: Settings) -> None:
        self._inputs = _partitions_of([settings.topics.forecasts, settings.topics.labels])
        self._consumer = Consumer(
            {
                "bootstrap.servers": settings.brokers,
                "group.id": settings.group,
                "enable.auto.commit": False,
                "isolation.level": "read_uncommitted",  # or a request waits for the open transaction
            }
        )

    def committed(self) -> Offsets:
        found = self._consumer.committed(self._inputs, _PATIENCE_SECONDS)
        return {(each.topic, each.partition): max(each.offset, 0) for each in found}

    def ends(self, *topics: str) -> Offsets:
        return {
            (each.topic, each.partition): self._consumer.get_watermark_offsets(each, _PATIENCE_SECONDS)[1]
            for each in _partitions_of(topics)
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._consumer.close()


@contextmanager
def held_back(settings: Settings, partitions: Iterable[int]) -> Iterator[None]:
    """Whatever is published to the inputs inside the block reaches `read_committed` readers all at once, at its end.

    They cannot read past an open transaction, so one is opened here and then aborted.
    """
    options = {"transactional.id": f"{settings.app}.gate", "transaction.timeout.ms": 600_000, "log_level": 3}
    gate = Producer({"bootstrap.servers": settings.brokers, **options})
    gate.init_transactions(_PATIENCE_SECONDS)
    gate.begin_transaction()
    try:
        for topic in (settings.topics.forecasts, settings.topics.labels):
            gate.list_topics(topic, _PATIENCE_SECONDS)
            for partition in partitions:
                gate.produce(topic, b"", partition=partition)
        gate.flush(_PATIENCE_SECONDS)
        yield
    finally:
        gate.abort_transaction(_PATIENCE_SECONDS)


def reader(settings: Settings, topic: str, starts: Offsets | None = None, **options: object) -> closing[Consumer]:
    """A `read_committed` consumer of the whole topic."""
    consumer = Consumer(
        {
            "bootstrap.servers": settings.brokers,
            "group.id": f"{settings.app}.reader",
            "enable.auto.commit": False,
            "isolation.level": "read_committed",
            "fetch.queue.backoff.ms": 10,
            "fetch.wait.max.ms": 100,
            **options,
        }
    )
    consumer.assign([TopicPartition(topic, n, (starts or {}).get((topic, n), 0)) for n in range(PARTITIONS)])
    return closing(consumer)


def read(settings: Settings, topic: str, starts: Offsets | None = None) -> Iterator[Message]:
    """The committed records up to the topic's end."""
    with reader(settings, topic, starts, **{"enable.partition.eof": True}) as consumer:
        unfinished = set(range(PARTITIONS))
        while unfinished:
            for message in consumer.consume(10_000, 0.05):
                if (error := message.error()) is None:
                    yield message
                elif error.code() == KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition())
                else:
                    raise KafkaException(error)


def _partitions_of(topics: Iterable[str]) -> list[TopicPartition]:
    return [TopicPartition(topic, number) for topic in topics for number in range(PARTITIONS)]
