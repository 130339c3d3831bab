"""Reads stretches of partitions once, for a command that must not hang on a broker."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Final

from aiokafka import TopicPartition

from eci_stream.kafka.failures import KafkaUnavailable, explain, remedy_for
from eci_stream.kafka.fetch import Cursor, Fetcher
from eci_stream.kafka.records import Record
from eci_stream.settings import Settings

_SILENCE_SECONDS: Final = 15

Take = Callable[[TopicPartition, Sequence[Record]], bool]


def read_stretches(settings: Settings, stretches: Mapping[tuple[str, int], range], take: Take) -> None:
    """Gives `take` each partition's committed records in order, for as long as it answers True."""
    stops = {
        Cursor(TopicPartition(*place), offsets.start): offsets.stop for place, offsets in stretches.items() if offsets
    }
    try:
        if stops:
            asyncio.run(_read(settings, stops, take))
    except Exception as error:
        if not remedy_for(error):
            raise
        raise explain(error, settings) from None


async def _read(settings: Settings, stops: dict[Cursor, int], take: Take) -> None:
    fetcher, moved_at = Fetcher(settings), time.monotonic()
    try:
        await fetcher.start({cursor.partition.topic for cursor in stops})
        while stops:
            await fetcher.fetch(list(stops))
            for cursor, stop in list(stops.items()):
                records, cursor.records = [record for record in cursor.records if record.offset < stop], []
                if (records and not take(cursor.partition, records)) or cursor.offset >= stop or cursor.at_end:
                    del stops[cursor]
                if cursor.answered:
                    moved_at = time.monotonic()
            if time.monotonic() > moved_at + _SILENCE_SECONDS:
                said = fetcher.answers.latest_trouble() or ""
                raise KafkaUnavailable(f"Kafka does not answer a fetch. {said}".strip())
    finally:
        await fetcher.stop()
