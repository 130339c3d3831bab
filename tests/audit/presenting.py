"""Fills `eci.latest` and `eci.health` as their followers would, with no Kafka."""

import msgspec

from eci_stream.audit import positions, waiting
from eci_stream.audit.database import driver
from eci_stream.audit.health_rows import store_health
from eci_stream.audit.pairs import without_pairs
from eci_stream.audit.positions import Extent, Source
from eci_stream.audit.records import Health
from eci_stream.audit.store import Slice
from eci_stream.audit.tracks import Tracks
from eci_stream.engine.times import format_time
from eci_stream.kafka.spans import Spans
from tests.audit.filling import START, FakeRecord


def change(series, state, previous=None, detail="Why."):
    head = {"v": 1, "id": "0" * 32, "series": series, "since": format_time(START)}
    return head | {"state": state, "previous": previous, "detail": detail}


class Present:
    def __init__(self, filler):
        self._filler, self._tracks, self._offset = filler, Tracks(filler.database, filler.app), 0
        opening = "INSERT INTO eci_private.tallies (app, partition) VALUES (%s, 0) RETURNING tally"
        self._tally = filler.sql(opening, filler.app)[0]["tally"]

    def read(self, intervals=(), outcomes=(), timestamp=START):
        """An outcome has all of an interval's fields that are stored, so it can stand for one."""
        with self._filler.database.begin() as connection:
            records = [
                Spans.of(self._record(event, timestamp) for event in events if type(event) is bytes or "id" in event)
                for events in (intervals, outcomes)
            ]
            read = [
                waiting.read(self._tracks, Slice(Source(stream, 0), stream, "id", 0, 0, left))
                for stream, left in zip(("intervals", "endings"), without_pairs(*records), strict=True)
            ]
            waiting.apply(driver(connection).cursor(), self._tally, *read)

    def health(self, *changes):
        with self._filler.database.begin() as connection:
            store_health(driver(connection).cursor(), self._filler.app, msgspec.convert(changes, list[Health]))

    def level(self, from_now="1 day"):
        """By default the views stay fresh for as long as any test runs."""
        with self._filler.database.begin() as connection:
            for stream in ("intervals", "health"):
                positions.move_to(connection, self._filler.app, Source(stream, 0), Extent(stream, "id", 0, 0), 0)
        update = "UPDATE eci_private.positions SET level_at = now() + %s::interval WHERE app = %s"
        self._filler.sql(update, from_now, self._filler.app)

    def _record(self, event, timestamp):
        self._offset += 1
        return FakeRecord(self._offset, timestamp, None, event if type(event) is bytes else msgspec.json.encode(event))
