from itertools import chain, islice

import numpy as np
from msgspec.structs import astuple

from eci_stream.backtest.rolling import rolling_tracks
from eci_stream.engine.events import FORECAST
from eci_stream.local.simulation import HISTORY_STEPS, STEPS_PER_DAY, simulated_grid


def history():
    return list(chain.from_iterable(islice(simulated_grid(), HISTORY_STEPS)))


def errors_of(name):
    """Actual minus forecast, in time order."""
    forecasts, errors = {}, []
    for event in history():
        kind, series, time, value = event.kind, event.series, event.time, event.value
        if series == name and kind == FORECAST:
            forecasts[time] = value
        elif series == name:
            errors.append(value - forecasts[time])
    return np.array(errors)


def test_events_repeat_are_in_order_and_say_they_are_simulated():
    events = [astuple(event)[:5] for event in history()]
    assert events == [astuple(event)[:5] for event in history()]
    assert events == sorted(events, key=lambda event: event[:2])
    assert all(series.startswith("simulated/") for _, _, series, _, _ in events)
    assert all((at < time) == (kind == FORECAST) for at, kind, _, time, _ in events)


def test_each_series_is_hard_in_its_own_way():
    load, price = errors_of("simulated/load"), errors_of("simulated/price")
    assert np.corrcoef(load[1:], load[:-1])[0, 1] > 0.7
    assert 0.4 < np.mean(errors_of("simulated/solar") == 0) < 0.55
    assert price.max() > 20 * np.median(np.abs(price))
    regime, fortnight = errors_of("simulated/regime-change"), 14 * STEPS_PER_DAY
    assert regime[-fortnight:].std() > 3 * regime[:fortnight].std()
    assert 0.25 < np.mean(errors_of("simulated/set-point") == 0) < 0.3
    assert np.count_nonzero(errors_of("simulated/wrong-unit") > 1e6) == 24
    assert rolling_tracks(history()) == {("simulated/rolling-wind", None)}
