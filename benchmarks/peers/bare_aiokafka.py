"""The floor for latency: each fetch is parsed, serialised and committed with its offsets, in one transaction."""

import asyncio

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.producer import sender
from orjson import dumps, loads

from benchmarks.peers.arguments import read_arguments


async def main() -> None:
    given = read_arguments()
    # As in the worker. A transaction that follows another at once would otherwise wait for 20 ms.
    sender.BACKOFF_OVERRIDE = 0.002
    outputs = {given.forecasts: given.intervals, given.labels: given.outcomes}
    consumer = AIOKafkaConsumer(
        *outputs,
        bootstrap_servers=given.brokers,
        group_id=given.app,
        auto_offset_reset="earliest",
        enable_auto_commit=False,
        isolation_level="read_committed",
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=given.brokers, transactional_id=given.app, retry_backoff_ms=20, max_batch_size=900_000
    )
    async with consumer, producer:
        while True:
            if not (fetched := await consumer.getmany(timeout_ms=500)):
                continue
            async with producer.transaction():
                for (topic, partition), records in fetched.items():
                    for record in records:
                        await producer.send(outputs[topic], dumps(loads(record.value)), record.key, partition)
                offsets = {source: records[-1].offset + 1 for source, records in fetched.items()}
                await producer.send_offsets_to_transaction(offsets, given.app)


if __name__ == "__main__":
    asyncio.run(main())
