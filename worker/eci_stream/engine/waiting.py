"""The forecasts whose intervals are published and whose labels have not come.

They are rows of one table for a whole engine, and are known by their places in it. No forecast has place 0.
"""

from collections.abc import Iterator
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from eci_stream.engine.pool import CalibratorPool
from eci_stream.machine.marks import native
from eci_stream.machine.records import Byte, Int32, Row, Shared, Uint32, record
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Ints, Table

# How a forecast gave its horizon. 3 and "3" are one horizon, but each is published as it came.
NO_HORIZON, AS_TEXT, AS_NUMBER = range(3)

_SCRAMBLE: Final = 0x2545F4914F6CDD1D


@record
class Digest(Row):
    """The 16 bytes of an XXH3-128."""

    head: int
    tail: int

    @native
    def equals(self, other: "Digest") -> bool:
        return self.head == other.head and self.tail == other.tail


@record
class IssuedForecast(Row):
    """A forecast whose interval is published, and all that is needed to judge it and learn from it."""

    digest: Digest
    time: int
    issued_at: int
    value: float
    arrived: int
    pool: CalibratorPool  # that issued it
    result: int  # where it starts in that pool's results
    ticket: Int32  # its row of the tickets of its series' pool
    horizon_index: Int32
    spelling: Byte

    # A series' forecasts are one list, by the arrival of their times and then by their own.
    previous: Int32
    next: Int32
    last_of_time: Int32  # only a time's first forecast has it
    owner: int
    hashed: Uint32
    next_in_bucket: Int32

    @native
    def in_result(self, column: int) -> float:
        return self.pool.results[self.result + column]


@record
class ForecastTable(Shared):
    """A time's first forecast is found by its series and time, and any other by its digest."""

    rows: Table[IssuedForecast]
    free: Table[Int32]
    buckets: Table[Int32]  # a power of two of them

    def __init__(self) -> None:
        super().__init__()
        self.rows, self.free, self.buckets = Table(IssuedForecast), Table(Int32), Table(Int32)
        self.rows.add()
        self.buckets.append(0)
        self.owners = 0

    @native
    def take(self, pool: CalibratorPool) -> int:
        """The place of a new forecast. Rows may move."""
        if self.free.size:
            place = self.free.pop()
        else:
            place = self.rows.size
            self.rows.extend(1)
            if place >= self.buckets.size:
                self._double_buckets()
        forecast = self.rows[place]
        forecast.pool, forecast.result = pool, pool.take_result()
        return place

    @native
    def give_back(self, place: int) -> None:
        """It stays as it is until the next `take`."""
        forecast = self.rows[place]
        forecast.pool.free_results.append(forecast.result)
        self.free.append(place)

    @native
    def first_in_bucket(self, hashed: int) -> int:
        return self.buckets[hashed & (self.buckets.size - 1)]

    @native
    def index(self, place: int, hashed: int) -> None:
        forecast = self.rows[place]
        forecast.hashed, forecast.next_in_bucket = hashed, self.first_in_bucket(hashed)
        self.buckets[hashed & (self.buckets.size - 1)] = place

    @native
    def unindex(self, place: int) -> None:
        forecast = self.rows[place]
        before = self.first_in_bucket(forecast.hashed)
        if before == place:
            self.buckets[forecast.hashed & (self.buckets.size - 1)] = forecast.next_in_bucket
            return
        while self.rows[before].next_in_bucket != place:
            before = self.rows[before].next_in_bucket
        self.rows[before].next_in_bucket = forecast.next_in_bucket

    @native
    def _double_buckets(self) -> None:
        count = self.buckets.size
        self.buckets.extend(count)
        for bucket in range(count):
            place = self.buckets[bucket]
            self.buckets[bucket] = self.buckets[bucket + count] = 0
            while place:
                following = self.rows[place].next_in_bucket
                self.index(place, self.rows[place].hashed)
                place = following


@record
class Waiting(Row):
    """One series' forecasts. As a collection, it is their times."""

    table: ForecastTable
    owner: int  # tells the series from the table's others
    first: Int32
    last: Int32
    times: Int32
    count: Int32

    def __len__(self) -> int:
        return self.times

    def __iter__(self) -> Iterator[int]:
        return iter(dict.fromkeys(self.rows()["time"].tolist()))

    def begin(self, table: ForecastTable) -> None:
        table.owners += 1
        self.table, self.owner = table, table.owners

    def places(self) -> Ints:
        places = np.empty(self.count, np.int64)
        if self.count:
            list_places(self, places)
        return places

    def rows(self) -> NDArray[Any]:
        """A copy."""
        return self.table.rows.array()[self.places()]

    def forecasts(self) -> list[IssuedForecast]:
        return list(map(self.table.rows.__getitem__, self.places().tolist()))

    @native
    def find(self, time: int) -> int:
        """The time's first forecast, or 0."""
        rows, place = self.table.rows, self.table.first_in_bucket(self._hash(time))
        while place:
            forecast = rows[place]
            if forecast.time == time and forecast.owner == self.owner and forecast.last_of_time:
                break
            place = forecast.next_in_bucket
        return place

    @native
    def holds(self, first: int, digest: Digest) -> bool:
        rows, place = self.table.rows, self.table.first_in_bucket(digest.tail)
        while place and not rows[place].digest.equals(digest):
            place = rows[place].next_in_bucket
        return place != 0 or rows[first].digest.equals(digest)

    @native
    def add(self, place: int, first: int) -> None:
        """`first` is what `find` gave for its time."""
        rows = self.table.rows
        forecast = rows[place]
        forecast.owner, forecast.last_of_time = self.owner, 0
        if first:
            before = rows[first].last_of_time
            rows[first].last_of_time = place
            self.table.index(place, forecast.digest.tail)
        else:
            before, forecast.last_of_time = self.last, place
            self.table.index(place, self._hash(forecast.time))
            self.times += 1
        self._link(place, rows[before].next if before else 0)
        self._link(before, place)
        self.count += 1

    @native
    def remove(self, first: int) -> None:
        """Take a time's forecasts out. They remain a list of their own."""
        rows = self.table.rows
        last = rows[rows[first].last_of_time]
        self._link(rows[first].previous, last.next)
        last.next = 0
        self.times -= 1
        place = first
        while place:
            self.table.unindex(place)
            self.count -= 1
            place = rows[place].next

    @native
    def _link(self, before: int, after: int) -> None:
        if before:
            self.table.rows[before].next = after
        else:
            self.first = after
        if after:
            self.table.rows[after].previous = before
        else:
            self.last = before

    @native
    def _hash(self, time: int) -> int:
        mixed = (time + self.owner * _SCRAMBLE) * _SCRAMBLE
        return ((mixed ^ (mixed >> 32 & 0xFFFFFFFF)) * _SCRAMBLE) >> 32 & 0xFFFFFFFF


@routine
def list_places(waiting: Waiting, places: Ints) -> int:
    place = waiting.first
    for index in range(len(places)):
        places[index], place = place, waiting.table.rows[place].next
    return 0
