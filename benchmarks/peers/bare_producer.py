"""A plain kafka-python producer, with the durability of `eci feed` and no care for the order between the topics.

Its arguments are the brokers, the forecasts' topic, the labels', and a file with a line for each event: 0 or 1 for
the topic, the key and the value, with tabs between them.
"""

import sys
from pathlib import Path

from kafka import KafkaProducer

if __name__ == "__main__":
    brokers, *topics, events = sys.argv[1:]
    producer = KafkaProducer(
        bootstrap_servers=brokers, acks="all", enable_idempotence=True, linger_ms=5, batch_size=256 * 1024
    )
    for line in Path(events).read_bytes().splitlines():
        topic, key, value = line.split(b"\t")
        producer.send(topics[int(topic)], value, key)
    producer.flush()
    producer.close()
