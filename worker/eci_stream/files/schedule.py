"""Turns a history's rows into events, in the order they would have reached the worker."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from math import nan
from typing import Final, Self

import numpy as np

from eci_stream.engine.events import FORECAST, LABEL, Event, Horizon, known_at_of
from eci_stream.files.columns import NO_TIME, Floats, InputColumns, Times
from eci_stream.files.keys import Integers, Mask, first_alike, key_of, order_of, starts

_BATCH: Final = 5000


@dataclass(frozen=True)
class Schedule:
    """The rows that give a forecast and those that give a label, each in event-time order.

    A label comes before a forecast of the same instant. Iterating gives the events, whose origin is their line.
    """

    columns: InputColumns
    forecasts: Integers
    issued_at: Times
    labels: Integers
    observed_at: Times

    def __len__(self) -> int:
        return len(self.forecasts) + len(self.labels)

    def __iter__(self) -> Iterator[Event]:
        for forecasts, labels in self.batches(_BATCH):
            yield from in_order(self.forecast_events(forecasts), self.label_events(labels))

    def batches(self, size: int) -> Iterator[tuple[slice, slice]]:
        """The places of the forecasts and of the labels among each `size` events."""
        places = np.arange(len(self.forecasts)) + np.searchsorted(self.observed_at, self.issued_at, side="right")
        cuts = np.searchsorted(places, np.arange(0, len(self) + size, size)).tolist()
        del places
        for at, start in enumerate(range(0, len(self), size)):
            yield slice(cuts[at], cuts[at + 1]), slice(start - cuts[at], start + size - cuts[at + 1])

    def forecast_events(self, places: slice | Integers = slice(None)) -> list[Event]:
        columns, rows = self.columns, self.forecasts[places]
        ends = (columns.forecast_lower, columns.forecast_upper)
        return list(
            map(
                Event,
                self.issued_at[places].tolist(),
                repeat(FORECAST),
                columns.series[rows].tolist(),
                columns.time[rows].tolist(),
                columns.forecast[rows].tolist(),
                columns.horizon[rows].tolist(),
                *(repeat(nan) if end is None else end[rows].tolist() for end in ends),
                repeat(True),
                columns.line[rows].tolist(),
            )
        )

    def label_events(self, places: slice | Integers = slice(None)) -> list[Event]:
        columns, rows = self.columns, self.labels[places]
        return list(
            map(
                Event,
                self.observed_at[places].tolist(),
                repeat(LABEL),
                columns.series[rows].tolist(),
                columns.time[rows].tolist(),
                columns.actual[rows].tolist(),
                *map(repeat, (None, nan, nan, True)),
                columns.line[rows].tolist(),
            )
        )

    def series(self) -> list[str]:
        """Those that have an event."""
        return self.columns.series[np.concatenate((self.forecasts, self.labels))].present()

    def take(self, forecasts: Integers | Mask, labels: Integers | Mask | slice) -> Self:
        """Some of the events, dated as they were among all."""
        issues = self.forecasts[forecasts], self.issued_at[forecasts]
        return type(self)(self.columns, *issues, self.labels[labels], self.observed_at[labels])

    def without_repeats(self) -> tuple[Self, Integers]:
        """Less the forecasts that the engine takes as one sent again; and where each forecast, or its first, now is."""
        columns, rows = self.columns, self.forecasts
        firsts = np.arange(len(rows))
        alike = [self.issued_at, columns.series.codes[rows], columns.time[rows]]
        if np.logical_or.reduce(list(map(starts, alike))).all():
            return self, firsts
        alike.append(columns.horizon[rows].map(lambda horizon: None if horizon is None else str(horizon)).codes)
        alike.append(_bits(columns.forecast[rows]))
        if (lower := columns.forecast_lower) is not None and (upper := columns.forecast_upper) is not None:
            alike += [_bits(np.where(np.isnan(lower), nan, end)[rows]) for end in (lower, upper)]
        is_first = (firsts := first_alike(key_of(np.zeros(len(rows), np.int64), *alike))) == np.arange(len(rows))
        distinct = replace(self, forecasts=rows[is_first], issued_at=self.issued_at[is_first])
        return distinct, (np.cumsum(is_first) - 1)[firsts]


def horizon_key(horizon: Horizon) -> str:
    """Equal for horizons that the engine calibrates as one."""
    return "" if horizon is None else str(horizon)


def in_order(forecasts: list[Event], labels: list[Event]) -> list[Event]:
    return sorted(labels + forecasts, key=known_at_of)


def schedule_of(columns: InputColumns) -> Schedule:
    # Ties on the instant and the kind go by series and time, so that the order of the rows changes nothing.
    series = columns.series.ranks()
    keys = key_of(series, columns.time)
    order = order_of(keys)
    forecasts, labels = (order[~np.isnan(values)[order]] for values in (columns.forecast, columns.actual))
    del order
    if len(columns.horizon.values) > 1:
        horizons = columns.horizon[forecasts].ranks(horizon_key)
        forecasts = forecasts[order_of(key_of(keys[forecasts], horizons))]

    observed_at = columns.time[labels]
    if columns.observed_at is not None:
        np.copyto(observed_at, given := columns.observed_at[labels], where=given != NO_TIME)
    if not starts(keys[labels]).all():
        # A file with several horizons repeats each label on every one of their rows.
        firsts = first_alike(key_of(keys[labels], observed_at, _bits(columns.actual[labels])))
        labels, observed_at = (column[firsts == np.arange(len(firsts))] for column in (labels, observed_at))

    issued_at = np.full(len(forecasts), NO_TIME) if columns.issued_at is None else columns.issued_at[forecasts]
    if (undated := issued_at == NO_TIME).any():
        issued_at[undated] = _just_after_previous(series, columns.time, keys, forecasts[undated], labels, observed_at)
    issued, observed = order_of(issued_at), order_of(observed_at)
    return Schedule(columns, forecasts[issued], issued_at[issued], labels[observed], observed_at[observed])


def _just_after_previous(
    series: Integers, time: Times, keys: Integers, forecasts: Integers, labels: Integers, observed_at: Times
) -> Times:
    """The last arrival before any label of the forecast's time or later is known. Labels sort first, so it is seen.

    `keys` are of series and time, and the labels are in their order.
    """
    issued_at = time[forecasts] - 1
    if not len(labels):
        return issued_at
    if not (is_first := starts(keys[labels])).all():
        labels, observed_at = labels[is_first], np.minimum.reduceat(observed_at, np.flatnonzero(is_first))
    order = order_of(key_of(series[labels], observed_at))
    turns = np.full(len(labels) + 1, len(labels))
    turns[order] = np.arange(len(labels))
    owners, arrivals = np.append(series[labels], -1), np.append(observed_at[order], 0)
    # Labels that arrive together share a turn.
    is_new = starts(owners) | starts(arrivals)
    turns = np.maximum.accumulate(np.where(is_new, np.arange(len(turns)), 0))[turns]
    # The turn of the first label of that time or a later one. Without any, it is the first of the next series.
    deadlines = np.minimum.accumulate(turns[::-1])[::-1][np.searchsorted(keys[labels], keys[forecasts])]
    own = series[forecasts]
    np.minimum(issued_at, arrivals[deadlines] - 1, out=issued_at, where=owners[deadlines] == own)
    return np.where(owners[deadlines - 1] == own, arrivals[deadlines - 1], issued_at)


def _bits(numbers: Floats) -> Integers:
    """Equal where the numbers are."""
    return (numbers + 0.0).view(np.int64)
