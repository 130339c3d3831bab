"""What the dashboard may do to Postgres, and how often."""

import asyncio
from contextlib import closing

import pytest
from sqlalchemy import text

from eci_stream.web.errors import ApiError
from eci_stream.web.ranking import Ranking
from eci_stream.web.reader import Reader
from tests.audit.filling import sql
from tests.web.serving import as_role, closed


def run(reader, query):
    return asyncio.run(reader.read(lambda connection: connection.scalar(text(query))))


def test_even_the_owner_cannot_write(database_url):
    with closing(Reader(database_url, "UTC")) as reader:
        for _ in range(2):  # on a new connection, then on a pooled one
            with pytest.raises(ApiError, match="read-only transaction"):
                run(reader, "CREATE TABLE t ()")


def test_a_slow_query_is_stopped(database_url):
    with closing(Reader(database_url, "UTC", timeout_seconds=1)) as reader, pytest.raises(ApiError) as caught:
        run(reader, "SELECT pg_sleep(60)")
    assert caught.value.kind == "too_slow"


def test_closing_stops_a_running_query(database_url):
    sleeping = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'"

    async def close_midway(reader):
        reading = asyncio.create_task(reader.read(lambda connection: connection.execute(text("SELECT pg_sleep(60)"))))
        while not sql(database_url, sleeping) and not reading.done():
            await asyncio.sleep(0.05)
        reader.close()
        await reading

    with pytest.raises(ApiError):
        asyncio.run(close_midway(Reader(database_url, "UTC", timeout_seconds=120)))


def test_a_user_without_the_role_is_told_to_get_it(sample_database):
    with closing(Reader(as_role(sample_database, "pg_monitor"), "UTC")) as reader, pytest.raises(ApiError) as caught:
        run(reader, "SELECT 1 FROM eci.coverage")
    assert (caught.value.kind, "eci_reader" in str(caught.value)) == ("no_access", True)


def test_a_connection_lost_while_idle_is_replaced_unnoticed(stack, database_url):
    with closing(Reader(database_url, "UTC")) as reader:
        before = run(reader, "SELECT pg_backend_pid()")
        with closed(stack.database_url, database_url):
            pass
        assert run(reader, "SELECT pg_backend_pid()") != before


class HeldReader(Reader):
    """Counts its reads, and starts none until told."""

    def __init__(self, url):
        super().__init__(url, "UTC")
        self.reads, self.go = 0, asyncio.Event()

    async def read(self, query):
        self.reads += 1
        await self.go.wait()
        return await super().read(query)


def test_viewers_share_one_ranking_and_do_not_wait_for_the_next(sample_database):
    async def watch(reader):
        ranking = Ranking(reader, "other")
        reader.go.set()
        pages = await asyncio.gather(*(ranking.page("", None, 1) for _ in range(20)))
        assert (reader.reads, {page["total"] for page in pages}) == (1, {2})
        reader.go.clear()
        while reader.reads == 1:
            await asyncio.sleep(0.1)
            await ranking.page("", None, 1)
        page = await ranking.page("theirs", None, 1)
        assert (reader.reads, page["matching"], page["age"] > 1) == (2, 1, True)

    with closing(HeldReader(sample_database)) as reader:
        asyncio.run(asyncio.wait_for(watch(reader), 120))
