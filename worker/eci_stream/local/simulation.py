"""A simulated half-hourly grid, whose series are each hard to calibrate in a different way."""

import itertools
import math
import random
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from operator import attrgetter
from typing import NamedTuple

from eci_stream.engine.events import Event, forecast_event, label_event

STEP_MS = 30 * 60 * 1000
STEPS_PER_DAY = 48
HISTORY_STEPS = 90 * STEPS_PER_DAY

_START_MS = int(datetime(2025, 1, 1, tzinfo=UTC).timestamp() * 1000)
_LEAD_MS = 2 * STEP_MS
_HOUR_MS = 2 * STEP_MS
_REGIME_CHANGE_STEP = 70 * STEPS_PER_DAY
_WRONG_UNIT_DAY = 60
_WIND_MEMORY = 0.96  # from one hour to the next

# Each model yields (forecast, actual) for one step after another.
_Model = Callable[[random.Random], Iterator[tuple[float, float]]]
# Each producer yields a named series' events for one step after another. They may be due at a later step.
_Producer = Callable[[str], Iterator[list[Event]]]


class _Series(NamedTuple):
    producer: _Producer
    story: str


def simulated_grid() -> Iterator[list[Event]]:
    """Yields, for ever and the same on every run, the events of each half hour in event-time order."""
    producers = [series.producer(name) for name, series in SERIES.items()]
    pending: list[Event] = []
    for step in itertools.count():
        for producer in producers:
            pending += next(producer)
        pending.sort(key=attrgetter("known_at", "kind"))
        now = _time(step) - _LEAD_MS
        yield [event for event in pending if event.known_at <= now]
        pending = [event for event in pending if event.known_at > now]


def _hour_ahead(model: _Model, every: int = 1) -> _Producer:
    """Forecasts every so many steps, made an hour ahead. An actual is known at the end of its period."""

    def produce(name: str) -> Iterator[list[Event]]:
        for step, (forecast, actual) in enumerate(model(random.Random(name))):
            time = _time(step)
            events = [
                forecast_event(name, time, round(forecast, 2), time - _LEAD_MS),
                label_event(name, time, round(actual, 2), time + every * STEP_MS),
            ]
            yield [] if step % every else events

    return produce


def _rolling_wind(name: str) -> Iterator[list[Event]]:
    """MW, hourly. Every eight hours the next 24 are forecast from the wind of the moment."""
    for hour, wind in enumerate(_wandering(random.Random(name), _WIND_MEMORY)):
        now = _time(2 * hour) - _LEAD_MS
        events = [label_event(name, now, round(3000 * _share(wind), 2), now + _HOUR_MS)] if hour else []
        for lead in () if hour % 8 else range(1, 25):
            forecast = 3000 * _share(wind * _WIND_MEMORY**lead)
            events.append(forecast_event(name, now + lead * _HOUR_MS, round(forecast, 2), now))
        yield events
        yield []


def _wrong_unit(name: str) -> Iterator[list[Event]]:
    """MW, hourly. For a day the meter reports kW, and each value is corrected two hours later."""
    for step, events in enumerate(_hour_ahead(_load, every=2)(name)):
        if events and step // STEPS_PER_DAY == _WRONG_UNIT_DAY:
            forecast, label = events
            wrong = label_event(name, label.time, 1000 * label.value, label.known_at)
            yield [forecast, wrong, label_event(name, label.time, label.value, label.known_at + 2 * _HOUR_MS)]
        else:
            yield events


def _load(rng: random.Random) -> Iterator[tuple[float, float]]:
    """MW. Errors last for hours, and are largest at the peaks."""
    for step, error in enumerate(_wandering(rng, memory=0.85)):
        forecast = (6000 + 2500 * _demand_shape(step)) * (0.9 if _is_weekend(step) else 1)
        yield forecast, forecast + error * (70 + 160 * _demand_shape(step))


def _solar(rng: random.Random) -> Iterator[tuple[float, float]]:
    """MW. Exactly zero at night; by day the forecaster sees only part of the cloud."""
    clouds = zip(_wandering(rng, memory=0.98), _wandering(rng, memory=0.6), strict=True)
    for step, (seen, unseen) in enumerate(clouds):
        clear_sky = 1800 * max(0.0, math.sin(math.pi * (_hour(step) - 6) / 13))
        yield clear_sky * _share(1 + seen), clear_sky * _share(1 + seen + 0.5 * unseen)


def _price(rng: random.Random) -> Iterator[tuple[float, float]]:
    """Per MWh. Heavy-tailed spikes that the forecaster never sees coming, mostly at the peaks."""
    for step, error in enumerate(_wandering(rng, memory=0.7)):
        forecast = 35 + 70 * _demand_shape(step)
        spike = 60 * rng.paretovariate(1.6) if rng.random() < 0.04 * _demand_shape(step) else 0
        yield forecast, forecast + 9 * error + spike


def _regime_change(rng: random.Random) -> Iterator[tuple[float, float]]:
    """MW at one substation. A factory connects and the forecaster is not told: errors shift and grow fourfold."""
    for step, error in enumerate(_wandering(rng, memory=0.5)):
        forecast = 200 + 80 * _demand_shape(step)
        yield forecast, forecast + (5 * error if step < _REGIME_CHANGE_STEP else 30 + 20 * error)


def _set_point(rng: random.Random) -> Iterator[tuple[float, float]]:
    """MW of one plant. At weekends it holds its set point, exactly as forecast."""
    for step, error in enumerate(_wandering(rng, memory=0.8)):
        forecast = 300 + 150 * _demand_shape(step)
        yield (250, 250) if _is_weekend(step) else (forecast, forecast + 12 * error)


SERIES = {
    "simulated/load": _Series(_hour_ahead(_load), "Errors last for hours, and are largest at the peaks."),
    "simulated/price": _Series(_hour_ahead(_price), "Spikes that the forecaster never sees coming."),
    "simulated/regime-change": _Series(
        _hour_ahead(_regime_change), "After 70 days the errors shift and grow fourfold."
    ),
    "simulated/rolling-wind": _Series(
        _rolling_wind, "Each hour is forecast three times. The longer the lead, the wider the interval."
    ),
    "simulated/set-point": _Series(
        _hour_ahead(_set_point, every=2), "No error all weekend, which lifts coverage; on Monday it moves again."
    ),
    "simulated/solar": _Series(_hour_ahead(_solar), "Exactly zero at night, which lifts coverage."),
    "simulated/wrong-unit": _Series(
        _wrong_unit, "A day in kW for MW, soon corrected. It inflates the mean width, and draws the warning."
    ),
}


def _time(step: int) -> int:
    return _START_MS + step * STEP_MS


def _hour(step: int) -> float:
    return step % STEPS_PER_DAY * 24 / STEPS_PER_DAY


def _is_weekend(step: int) -> bool:
    return step // STEPS_PER_DAY % 7 in (3, 4)


def _demand_shape(step: int) -> float:
    """From about 0 at night to about 1, with a morning and an evening peak."""
    peaks = ((8.0, 2.0, 0.55), (13.0, 4.0, 0.35), (18.5, 2.5, 0.95))
    return sum(height * math.exp(-(((_hour(step) - hour) / width) ** 2)) for hour, width, height in peaks)


def _wandering(rng: random.Random, memory: float) -> Iterator[float]:
    """Autoregressive noise with a variance of 1."""
    value = 0.0
    while True:
        value = memory * value + math.sqrt(1 - memory**2) * rng.gauss()
        yield value


def _share(value: float) -> float:
    return 1 / (1 + math.exp(-value))
