"""A simulated half-hourly grid, with a forecaster that is wrong in a different way on each series."""

import itertools
import math
import random
from collections import deque
from collections.abc import Callable, Iterator
from datetime import UTC, datetime

from eci_stream.engine.events import Event, forecast_event, label_event

STEP_MS = 30 * 60 * 1000
STEPS_PER_DAY = 48
HISTORY_STEPS = 90 * STEPS_PER_DAY

_START_MS = int(datetime(2025, 1, 1, tzinfo=UTC).timestamp() * 1000)
_LEAD_MS = 2 * STEP_MS
_REGIME_CHANGE_STEP = 70 * STEPS_PER_DAY

# Each model yields (forecast, actual) for one step after another.
_Model = Callable[[random.Random], Iterator[tuple[float, float]]]


def simulated_grid() -> Iterator[list[Event]]:
    """Yields, for ever and the same on every run, the events of each half hour in event-time order.

    Forecasts are made an hour ahead, and an actual is known at the end of its half hour.
    """
    models = {name: model(random.Random(name)) for name, model in _MODELS.items()}
    labels: deque[Event] = deque()
    for step in itertools.count():
        time = _START_MS + step * STEP_MS
        now = time - _LEAD_MS
        events = []
        while labels and labels[0].known_at <= now:
            events.append(labels.popleft())
        for name, model in models.items():
            forecast, actual = next(model)
            events.append(forecast_event(name, time, round(forecast, 2), now))
            labels.append(label_event(name, time, round(actual, 2), time + STEP_MS))
        yield events


def _load(rng: random.Random) -> Iterator[tuple[float, float]]:
    """MW. Errors last for hours, and are largest at the peaks."""
    for step, error in enumerate(_wandering(rng, memory=0.85)):
        weekend = step // STEPS_PER_DAY % 7 in (3, 4)
        forecast = (6000 + 2500 * _demand_shape(step)) * (0.9 if weekend else 1)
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


_MODELS: dict[str, _Model] = {
    "simulated/load": _load,
    "simulated/solar": _solar,
    "simulated/price": _price,
    "simulated/regime-change": _regime_change,
}


def _hour(step: int) -> float:
    return step % STEPS_PER_DAY * 24 / STEPS_PER_DAY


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
