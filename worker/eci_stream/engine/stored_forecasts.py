"""A series' waiting forecasts in its snapshot: a JSON array, with an array for each.

That holds its id, time, horizon, issued_at, value, arrival, horizon index, whether it has a ticket, which of the
snapshot's calibrations issued it, and the kernel's result.
"""

from ctypes import addressof
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eci_stream.calibration.columns import NO_TICKET
from eci_stream.engine.drafts import Draft, put_bool, put_int
from eci_stream.engine.event_rows import spelling_of
from eci_stream.engine.pool import CalibratorPool
from eci_stream.engine.series import Series
from eci_stream.engine.waiting import IssuedForecast
from eci_stream.engine.writing import put_horizon, put_id
from eci_stream.machine.marks import native
from eci_stream.machine.records import Shared, record, stored_name
from eci_stream.machine.routines import routine
from eci_stream.machine.tables import Floats, Table, put


@record
class Dumping(Shared):
    """Room to work in, which one series after another uses."""

    draft: Draft
    pools: Table[int]  # their numbers
    tickets: Table[int]

    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self.draft, self.pools, self.tickets = draft, Table(int), Table(int)

    def dump(self, series: Series) -> tuple[bytes, list[int], list[int]]:
        """The JSON, the numbers of the pools that it refers to, and the rows of the tickets."""
        if not series.waiting.count:
            return b"[]", [series.pool.number], []
        draft_forecasts(self, series)
        return bytes(self.draft.take().data.content()), list(self.pools), list(self.tickets)


@routine
def draft_forecasts(dumping: Dumping, series: Series) -> int:
    draft, place = dumping.draft, series.waiting.first
    dumping.pools.size = dumping.tickets.size = 0
    dumping.pools.append(series.pool.number)
    put(draft.text, b"[")
    while place:
        forecast = series.waiting.table.rows[place]
        _put_forecast(draft, series, forecast, _place_of(dumping.pools, forecast.pool.number))
        if forecast.ticket != NO_TICKET:
            dumping.tickets.append(forecast.ticket)
        place = forecast.next
        if place:
            put(draft.text, b",")
    put(draft.text, b"]")
    draft.end_piece()
    return 0


def load_forecasts(series: Series, stored: list[list[Any]], pools: list[CalibratorPool]) -> NDArray[np.int32]:
    """Returns the rows of the tickets, which are still to be filled."""
    ids, times, horizons, issued_at, values, arrived, indexes, has_ticket, which, results = zip(*stored, strict=True)
    issuers = [pools[place] for place in which]
    if list(map(len, results)) != [pool.result_size for pool in issuers] or max(indexes) >= len(series.horizons):
        raise ValueError("a waiting forecast does not fit its series")
    table: Table[IssuedForecast] = Table(IssuedForecast)
    table.extend(len(stored))
    rows = table.array()
    rows["digest"] = np.frombuffer(bytes.fromhex("".join(ids)), rows["digest"].dtype)
    rows["time"], rows["issued_at"], rows["value"], rows["arrived"] = times, issued_at, values, arrived
    rows["horizon_index"], rows["spelling"] = indexes, list(map(spelling_of, horizons))
    rows["ticket"] = np.where(has_ticket, 0, NO_TICKET)
    rows[stored_name("pool", CalibratorPool)] = list(map(addressof, issuers))
    add_forecasts(series, table, np.array(list(chain.from_iterable(results)), np.float64))
    return rows["ticket"][rows["ticket"] != NO_TICKET]  # type: ignore[no-any-return]


@routine
def add_forecasts(series: Series, loaded: Table[IssuedForecast], results: Floats) -> int:
    """Each that is to have a ticket gets one, in `loaded` too."""
    table, read = series.waiting.table, 0
    for index in range(loaded.size):
        given = loaded[index]
        if given.ticket != NO_TICKET:
            given.ticket = series.pool.tickets.take()
        place = table.take(given.pool)
        forecast = table.rows[place]
        forecast.digest.head, forecast.digest.tail = given.digest.head, given.digest.tail
        forecast.time, forecast.issued_at, forecast.value = given.time, given.issued_at, given.value
        forecast.arrived, forecast.ticket = given.arrived, given.ticket
        forecast.horizon_index, forecast.spelling = given.horizon_index, given.spelling
        for column in range(given.pool.result_size):
            given.pool.results[forecast.result + column] = results[read + column]
        read += given.pool.result_size
        series.waiting.add(place, series.waiting.find(given.time))
    return 0


@native
def _put_forecast(draft: Draft, series: Series, forecast: IssuedForecast, calibration: int) -> None:
    text = draft.text
    put(text, b'["')
    put_id(text, forecast)
    put(text, b'",')
    put_int(text, forecast.time)
    put(text, b",")
    put_horizon(text, series, forecast)
    put(text, b",")
    put_int(text, forecast.issued_at)
    put(text, b",")
    draft.put_float(forecast.value)
    for number in (forecast.arrived, forecast.horizon_index):
        put(text, b",")
        put_int(text, number)
    put(text, b",")
    put_bool(text, forecast.ticket != NO_TICKET)
    put(text, b",")
    put_int(text, calibration)
    put(text, b",[")
    for column in range(forecast.pool.result_size):
        if column:
            put(text, b",")
        draft.put_float(forecast.in_result(column))
    put(text, b"]]")


@native
def _place_of(numbers: Table[int], number: int) -> int:
    """It is added if it is new."""
    for place in range(numbers.size):
        if numbers[place] == number:
            return place
    numbers.append(number)
    return numbers.size - 1
