"""Asks Kafka which topics the audit reads and what they still hold."""

from collections.abc import Mapping

from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import OffsetSpec
from kafka.errors import UnknownTopicOrPartitionError, for_code

from eci_stream.audit.positions import STREAMS, Extent, Source
from eci_stream.kafka.topics import connect_admin
from eci_stream.settings import Settings

_TIMEOUT_MS = 10_000


class MissingTopic(Exception):
    pass


def topics_of(settings: Settings) -> dict[str, str]:
    """The stream that each topic holds."""
    return {getattr(settings.topics, stream): stream for stream in STREAMS}


def open_admin(settings: Settings) -> KafkaAdminClient:
    """aiokafka cannot tell a topic's id, which is how a recreated topic shows."""
    return connect_admin(settings, request_timeout_ms=_TIMEOUT_MS, bootstrap_timeout_ms=_TIMEOUT_MS // 2)


def read_extents(admin: KafkaAdminClient, settings: Settings) -> dict[Source, Extent]:
    return read_extents_of(admin, topics_of(settings))


def read_extents_of(admin: KafkaAdminClient, streams: Mapping[str, str]) -> dict[Source, Extent]:
    """`streams` has the stream that each topic holds."""
    ids = {}
    for topic in admin.describe_topics(list(streams)):
        if topic["error_code"] == UnknownTopicOrPartitionError.errno:
            raise MissingTopic(topic["name"])
        if topic["error_code"]:
            raise for_code(topic["error_code"])(topic["name"])
        for partition in topic["partitions"]:
            ids[TopicPartition(topic["name"], partition["partition_index"])] = str(topic.get("topic_id"))
    first = admin.list_partition_offsets(dict.fromkeys(ids, OffsetSpec.EARLIEST))
    end = admin.list_partition_offsets(dict.fromkeys(ids, OffsetSpec.LATEST))
    return {
        Source(streams[tp.topic], tp.partition): Extent(tp.topic, topic_id, first[tp].offset, end[tp].offset)
        for tp, topic_id in ids.items()
    }
