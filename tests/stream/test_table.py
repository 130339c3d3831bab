"""The table and its store, as a Faust user would look at them, in a worker that runs in this process."""

import asyncio
import threading
from contextlib import asynccontextmanager

import pytest
from faust.stores.base import Store

from eci_stream.kafka.partitioning import home_partition
from eci_stream.kafka.topics import ensure_topics
from eci_stream.kafka.transactions import Transactions
from eci_stream.stream.app import build_app, run_app
from eci_stream.stream.monitor import Monitor
from eci_stream.stream.partition import PartitionState
from tests.stream.running import forecast
from tests.support.topics import read_topic, send

NAMES = list({home_partition(name, 2): name for name in "abcdefgh"}.values())  # one on each partition


@pytest.fixture(autouse=True)
def forecasts(settings):
    ensure_topics(settings)
    send(settings, settings.topics.forecasts, [forecast(hour, name) for name in NAMES for hour in range(3)])


@asynccontextmanager
async def table_with_every_series(settings):
    monitor, stop = Monitor(streaming=True, audit=None), threading.Event()
    app = build_app(settings, monitor)
    running = asyncio.create_task(run_app(app, 2, None, monitor, stop))
    try:
        async with asyncio.timeout(60):
            while len(app.tables["series"]) < len(NAMES) and not running.done():
                await asyncio.sleep(0.05)
        yield app.tables["series"]
    finally:
        stop.set()
        await running


def test_a_series_is_read_by_name_from_a_store_that_restores_it(settings):
    async def look():
        async with table_with_every_series(settings) as table:
            assert isinstance(table.data, Store)
            assert {name: table[name].waiting_count for name in table} == dict.fromkeys(NAMES, 3)
            assert ("unknown" in table, table.get("unknown")) == (False, None)
            with pytest.raises(TypeError, match="only forecasts and labels"):
                table["unknown"] = table[NAMES[0]]
            with pytest.raises(TypeError, match="cannot be deleted"):
                del table[NAMES[0]]

    asyncio.run(look())
    asyncio.run(look())  # with no input left, this one has its series from the changelog
    assert len(read_topic(settings, settings.topics.intervals)) == 6


def test_partitions_commit_at_the_same_time(settings, monkeypatch):
    commit, both = Transactions.commit, asyncio.Barrier(2)

    async def commit_together(self, records, offsets):
        if any(partition.topic == settings.topics.intervals for partition in records):
            await asyncio.wait_for(both.wait(), 20)
        return await commit(self, records, offsets)

    async def run():
        async with table_with_every_series(settings):
            pass

    monkeypatch.setattr(Transactions, "commit", commit_together)
    asyncio.run(run())
    assert len(read_topic(settings, settings.topics.intervals)) == 6


def test_an_error_in_the_agent_s_body_stops_the_worker_with_nothing_committed(settings, monkeypatch):
    process = PartitionState.process

    def fail_afterwards(self, *args):
        writes = process(self, *args)
        if self.engine.series:
            raise RuntimeError("A planted bug")
        return writes

    async def run():
        async with table_with_every_series(settings):
            pass

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="A planted bug"):
        patch.setattr(PartitionState, "process", fail_afterwards)
        asyncio.run(run())
    assert read_topic(settings, settings.topics.intervals) == []
    asyncio.run(run())
    assert len(read_topic(settings, settings.topics.intervals)) == 6
