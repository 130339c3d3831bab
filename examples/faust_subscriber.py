"""A Faust app of your own that reads the intervals as typed records.

It finds Kafka through ECI_BROKERS and ECI_APP. Usage: faust -A faust_subscriber worker --without-web
"""

import os
from collections.abc import AsyncIterable
from datetime import datetime

import faust

PREFIX = os.environ.get("ECI_APP", "eci")
BROKERS = os.environ.get("ECI_BROKERS", "127.0.0.1:9092").split(",")


# Declare the fields that you use. A record ignores the others, those that a later release adds too.
class Band(faust.Record):
    level: float
    lower: float | None  # None is unbounded
    upper: float | None


class Interval(faust.Record, coerce=True):
    id: str
    series: str
    time: datetime
    forecast: float
    status: str
    intervals: list[Band]


app = faust.App(
    f"{PREFIX}-example-subscriber",
    broker=[f"kafka://{broker}" for broker in BROKERS],
    # Only with this does Faust read with `read_committed`. Without it you also get intervals that were rolled back.
    # It does not make what your agent sends exactly-once: see "What Faust does" in docs/architecture.md.
    processing_guarantee="exactly_once",
    topic_disable_leader=True,
)
intervals = app.topic(f"{PREFIX}.intervals", key_type=str, key_serializer="raw", value_type=Interval)


@app.agent(intervals)
async def show(stream: AsyncIterable[Interval]) -> None:
    """Print each interval's widest band to Faust's log. After a crash one may come again; tell it by its `id`."""
    async for interval in stream:
        band = interval.intervals[-1]
        print(
            f"{interval.series} at {interval.time:%Y-%m-%d %H:%M}: {interval.forecast}, {interval.status}, "
            f"{band.level:.0%} between {band.lower} and {band.upper}",
        )
