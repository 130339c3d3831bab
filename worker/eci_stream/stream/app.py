"""The Faust app: its topics, its table and its agent."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterable
from typing import Final

from aiokafka.errors import KafkaError

from eci_stream.kafka.fetch import Fetcher
from eci_stream.kafka.topics import explain
from eci_stream.settings import Settings
from eci_stream.stream.faust_hooks import TransactionalApp
from eci_stream.stream.monitor import Monitor
from eci_stream.stream.pipeline import Pipeline
from eci_stream.stream.recovery import Recovery, ResumeFrom

log = logging.getLogger(__name__)

_WATCH_SECONDS: Final = 0.25
_STOP_SECONDS: Final = 10


def build_app(
    settings: Settings, partitions: int, resume_from: ResumeFrom, fetcher: Fetcher, monitor: Monitor
) -> TransactionalApp:
    app = TransactionalApp(settings)
    topics = settings.topics
    inputs = app.topic(topics.forecasts, topics.labels, topics.rerouted, acks=False, allow_empty=True)
    # Partition -> its calibrators and waiting events. The changelog is written in each batch's transaction,
    # so entries go straight into the store, past the table's own sends.
    table = app.Table("state", changelog_topic=app.topic(topics.changelog, acks=False))
    monitor.shards = table.data
    recovery = Recovery(settings, partitions, fetcher, app.committed, resume_from)
    pipeline = app.pipeline = Pipeline(recovery, table.data, monitor, app.rejoin)

    @app.agent(inputs, name="calibrate")
    async def calibrate(batches: AsyncIterable[None]) -> None:
        async for _ in batches:
            await asyncio.shield(pipeline.process())  # stopping the agent must not cut a commit short
            app.agent_idle.set()

    return app


async def run_app(
    settings: Settings, partitions: int, resume_from: ResumeFrom, monitor: Monitor, stop: threading.Event
) -> None:
    """Run until `stop` is set, or raise why the app cannot go on."""
    fetcher = Fetcher(settings)
    app = build_app(settings, partitions, resume_from, fetcher, monitor)
    starting = None
    try:
        await fetcher.start(vars(settings.topics).values())
        starting = asyncio.create_task(app.start())
        while not stop.is_set():
            monitor.tick()
            if app.pipeline.failure.done():
                raise app.pipeline.failure.result()
            if error := (starting.done() and starting.exception()) or await app.membership_error():
                raise error
            await asyncio.sleep(_WATCH_SECONDS)
    except KafkaError as error:
        raise explain(error, settings) from error
    finally:
        if starting is not None:
            await app.release()
            _, late = await asyncio.wait([asyncio.create_task(app.stop())], timeout=_STOP_SECONDS)
            if late:
                log.warning("Kafka did not confirm that this worker left the group")
        await fetcher.stop()
