"""The table of waiting forecasts, against plain dicts."""

import random

from eci_stream.engine.snapshot import dump_series, load_series
from tests.engine.events import HOUR, engine, forecast, label


def test_forecasts_keep_their_order_and_are_found_however_the_table_grows_and_is_reused():
    chance, joined, expected, settled = random.Random(1), engine(), {name: {} for name in "abc"}, set()
    for round_ in range(60):
        events, repeats, closed = [], 0, []
        for _ in range(chance.choice([5, 400])):
            name, hour = chance.choice("abc"), 4 * round_ + chance.randrange(60)
            times = expected[name]
            if (name, hour) in settled:
                continue
            if hour in times and chance.random() < 0.2:
                events.append(label(hour, series=name))
                closed += [(name, value) for value in times.pop(hour)]
                settled.add((name, hour))
            else:
                value = float(chance.randrange(8))
                events.append(forecast(hour, value, series=name))
                repeats += value in times.setdefault(hour, {})
                times[hour][value] = None
        output = joined.apply(events)
        assert [(one.series, one.forecast) for one in output.outcome_structs] == closed
        assert (output.duplicates, output.refusals) == (repeats, [])
        for name, series in joined.series.items():
            waiting = [(hour * HOUR, value) for hour, values in expected[name].items() for value in values]
            assert series.waiting.rows()[["time", "value"]].tolist() == waiting
            assert (len(series.waiting), series.waiting_count) == (len(expected[name]), len(waiting))
        if round_ == 30:
            snapshots, joined = [dump_series(joined, name) for name in "abc"], engine()
            for snapshot in snapshots:
                load_series(joined, snapshot)


def test_settled_forecasts_leave_their_rows_to_later_ones():
    joined = engine()
    for hour in range(200):
        joined.apply([forecast(hour), forecast(hour, horizon=2), label(hour)])
    (pool,) = joined.pools
    assert (len(joined.forecasts.rows), len(pool.results) // pool.result_size, pool.tickets.used) == (3, 2, 2)
