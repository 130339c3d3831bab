"""The floor for CPU: consume, parse, serialise, produce. It has no state and no transactions."""

import signal
import sys

from confluent_kafka import Consumer, Producer
from orjson import dumps, loads

from benchmarks.peers.arguments import read_arguments


def main() -> None:
    given = read_arguments()
    consumer = Consumer(
        {
            "bootstrap.servers": given.brokers,
            "group.id": given.app,
            "auto.offset.reset": "earliest",
            "auto.commit.interval.ms": 100,
            "fetch.queue.backoff.ms": 10,  # by default it sleeps for a second whenever its queue is full
        }
    )
    producer = Producer(
        {
            "bootstrap.servers": given.brokers,
            "linger.ms": 100,
            "queue.buffering.max.messages": 0,
            "delivery.report.only.error": True,
        }
    )
    outputs = {given.forecasts: given.intervals, given.labels: given.outcomes}
    for topic in outputs.values():
        producer.list_topics(topic)
    consumer.subscribe(list(outputs))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    produce = producer.produce
    try:
        while True:
            for message in consumer.consume(1000, 0.1):
                produce(outputs[message.topic()], dumps(loads(message.value())), message.key(), message.partition())
            producer.poll(0)
    finally:
        producer.flush()


if __name__ == "__main__":
    main()
