"""Writes to and reads from topics, sharing nothing with the worker but its connection options."""

import json
import time

from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from eci_stream.kafka.options import connection_options


def _series_of(value):
    first = value[0] if isinstance(value, list) and value else value
    series = first.get("series") if isinstance(first, dict) else None
    return series if isinstance(series, str) else None


def send(settings, topic, values, key=_series_of, partition=None):
    """Sends each value as one record: bytes and None as they are, anything else as JSON.

    `key` is a string, bytes, None, or a function of the value. By default it is the value's series.
    """
    with KafkaProducer(**connection_options(settings)) as producer:
        sent = []
        for value in values:
            name = key(value) if callable(key) else key
            record_key = name.encode(errors="surrogatepass") if isinstance(name, str) else name
            payload = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
            # kafka-python refuses a record that has neither a key nor a value.
            if payload is None and record_key is None:
                record_key = b""
            sent.append(producer.send(topic, key=record_key, value=payload, partition=partition))
        producer.flush()
        for future in sent:
            future.get(timeout=60)


def read_records(settings, topic, seconds=120):
    """Every committed record up to the topic's current end, by partition and then by offset."""
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", "fetch_max_wait_ms": 50}
    with KafkaConsumer(**{**connection_options(settings), **options}) as consumer:
        partitions = [TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic) or ()]
        assert partitions, f"There is no topic {topic}."
        consumer.assign(partitions)
        ends = consumer.end_offsets(partitions)
        deadline = time.monotonic() + seconds
        records = []
        while any(consumer.position(partition) < end for partition, end in ends.items()):
            assert time.monotonic() < deadline, f"Did not reach the end of {topic} in {seconds} s."
            for batch in consumer.poll(timeout_ms=100, max_records=10_000).values():
                records += batch
    return sorted(records, key=lambda record: (record.partition, record.offset))


def read_topic(settings, topic):
    return [json.loads(record.value) for record in read_records(settings, topic)]
