"""A forecast's id is stored and published, so the bytes that it is the hash of can never change."""

from math import nan
from struct import pack

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from xxhash import xxh3_128_hexdigest

from tests.engine.events import engine, forecast, label

fields = st.fixed_dictionaries(
    {
        "series": st.sampled_from(["a", "zürich/é", "long/" * 40]),
        "value": st.sampled_from([0.0, -0.0, 7312.5]),
        "horizon": st.sampled_from([None, 1, "1", "day-ahead"]),
        "dated": st.booleans(),
        "extra": st.sampled_from([None, {"model": "x"}, {"run": 17}]),
    }
)
bands = st.sampled_from([(nan, nan), (-0.0, 0.0), (-1.5, 8000.0)])


def id_of(event):
    has_band = event.lower == event.lower
    band = (event.lower + 0.0, event.upper + 0.0) if has_band else (0, 0)
    start = pack("<qqd?dd", event.time, event.known_at if event.dated else 2**62, event.value + 0.0, has_band, *band)
    return xxh3_128_hexdigest(start + f"{event.series}\0{event.horizon or ''}".encode())


@given(st.lists(st.tuples(fields, bands), min_size=1, max_size=8))
def test_each_forecast_of_a_mixed_batch_gets_its_own_id_horizon_and_extra_fields(drawn):
    forecasts = [
        replace(forecast(hour, lower=lower, upper=upper), **given) for hour, (given, (lower, upper)) in enumerate(drawn)
    ]
    events = [event for hour, one in enumerate(forecasts) for event in (label(hour, series="other"), one)]
    published = [(one["id"], one["horizon"], one.get("extra")) for one in engine().apply(events).intervals]
    assert published == [(id_of(one), one.horizon, one.extra) for one in forecasts]
