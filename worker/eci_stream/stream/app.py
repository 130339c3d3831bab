"""The Faust app: its topics, its table and its agent."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterable
from typing import Final

from aiokafka.errors import KafkaError

from eci_stream.kafka.failures import explain
from eci_stream.kafka.fetch import Fetcher
from eci_stream.settings import Settings
from eci_stream.stream.faust_hooks import TransactionalApp
from eci_stream.stream.inputs import PartitionInput
from eci_stream.stream.monitor import Monitor
from eci_stream.stream.pipeline import Pipeline
from eci_stream.stream.recovery import Recovery
from eci_stream.stream.resuming import ResumeFrom
from eci_stream.stream.table import STORE_URL, SeriesTable

log = logging.getLogger(__name__)

_WATCH_SECONDS: Final = 0.25
_STOP_SECONDS: Final = 10


def build_app(settings: Settings, monitor: Monitor) -> TransactionalApp:
    """It connects to nothing until `run_app`."""
    app = TransactionalApp(settings, monitor.answers)
    topics = settings.topics
    table = app.Table(
        "series",
        store=STORE_URL,  # here too, because a variable of Faust's can replace the app's default
        changelog_topic=app.topic(topics.changelog, acks=False),
        help="Each series' calibrators and waiting events.",
    )
    assert isinstance(table, SeriesTable)
    pipeline = app.pipeline = Pipeline(table.data, monitor, app.rejoin, settings.batch_events)
    monitor.partitions = table.data.partitions

    @app.agent(app.input_topics(topics.forecasts, topics.labels, topics.rerouted), name="calibrate")
    async def calibrate(stream: AsyncIterable[list[PartitionInput]]) -> None:
        """Join forecasts with labels, and publish intervals and outcomes."""
        async for fetched in stream:
            with pipeline.accept(fetched) as inputs:
                batches = [partition.decode() for partition in inputs]
                writes = table.join_and_calibrate(batches)
                await pipeline.commit(writes)
                del batches, writes  # megabytes, and the next input may be long in coming

    return app


async def run_app(
    app: TransactionalApp, partitions: int, resume_from: ResumeFrom, monitor: Monitor, stop: threading.Event
) -> None:
    """Run until `stop` is set, or raise why the app cannot go on."""
    settings, fetcher = app.settings, Fetcher(app.settings, monitor.answers)
    recovery = app.pipeline.store.recovery = Recovery(settings, partitions, fetcher, app.committed, resume_from)
    starting = None
    try:
        await fetcher.start(vars(settings.topics).values())
        monitor.wait_for("its partitions")
        starting = asyncio.create_task(app.start())
        while not stop.is_set():
            monitor.tick()
            monitor.log_a_long_wait()
            if app.pipeline.failure is not None:
                raise app.pipeline.failure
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
        recovery.reader_watch.stop()
        await fetcher.stop()
