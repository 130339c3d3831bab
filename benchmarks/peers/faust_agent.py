"""The join as a plain Faust agent with a table, one event at a time.

It runs at least once, which is Faust's faster mode. Faust does not merge topics by time, so labels may come early.
"""

import asyncio
import logging
from collections.abc import AsyncIterable

import faust
from orjson import dumps, loads

from benchmarks.peers import join
from benchmarks.peers.arguments import read_arguments


async def main() -> None:
    given = read_arguments()
    app = faust.App(
        given.app,
        broker=f"kafka://{given.brokers}",
        store="memory://",
        key_serializer="raw",
        value_serializer="raw",
        web_enabled=False,
        topic_partitions=4,
        topic_replication_factor=1,
        topic_disable_leader=True,
        table_standby_replicas=0,
        broker_commit_interval=given.commit_ms / 1000,
        stream_recovery_delay=0,
        producer_linger=0.05,
        producer_max_batch_size=900_000,
    )
    intervals, outcomes = app.topic(given.intervals), app.topic(given.outcomes)
    table = app.Table("state", key_type=bytes, value_type=bytes)

    @app.agent(app.topic(given.forecasts, given.labels))
    async def calibrate(stream: AsyncIterable[bytes]) -> None:
        async for raw in stream:
            event = loads(raw)
            key = event["series"].encode()
            state = loads(stored) if (stored := table.get(key)) else join.new_state()
            interval, outcome = join.apply(state, event)
            table[key] = dumps(state)
            if interval:
                await intervals.send(key=key, value=dumps(interval))
            if outcome:
                await outcomes.send(key=key, value=dumps(outcome))

    await app.start()
    await app.wait_until_stopped()


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    asyncio.run(main())
