"""Machine code writes the published events. Their structs, and the library's spelling, say what is right."""

import math

import msgspec
from hypothesis import example, given
from hypothesis import strategies as st
from msgspec.structs import replace

from eci_stream.calibration.spec import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.drafts import Draft, put_int
from eci_stream.engine.events import DROP, forecast_event, label_event, upkeep_event
from eci_stream.engine.policy import Policy
from eci_stream.engine.times import DAY_MS, EARLIEST, LATEST, format_time
from eci_stream.instants import SECONDS_UNTIL
from tests.engine.events import HOUR, OGD, engine, forecast, kinds, label, pairs

names = st.text(st.characters(exclude_categories=["Cc", "Cs"]) | st.sampled_from('"\\/'), min_size=1, max_size=8)
times = st.integers(SECONDS_UNTIL, LATEST)
numbers = st.floats(-1e30, 1e30)
horizons = st.none() | names | st.integers(-(2**53) + 1, 2**53 - 1)


def assert_written_as_structs(output):
    for records, structs in (
        (output.interval_records, output.interval_structs),
        (output.outcome_records, output.outcome_structs),
    ):
        assert records.split()[::2] == [one.series.encode() for one in structs]
        assert records.split()[1::2] == list(map(msgspec.json.encode, structs))


@given(names, horizons, times, times, numbers, numbers)
@example("a", 0, LATEST, LATEST, 1e16, -1.5e-7)
def test_an_events_own_values_come_back_whole(series, horizon, time, at, value, actual):
    sent = forecast_event(series, time, value, at, horizon)
    output = engine().apply([replace(sent, extra={series: [horizon]}), label_event(series, time, actual, at)])
    assert_written_as_structs(output)
    repeated = {"series": series, "horizon": horizon, "forecast": value}
    repeated |= {"time": format_time(time), "issued_at": format_time(at)}
    assert output.intervals[0].items() >= (repeated | {"extra": {series: [horizon]}}).items()
    assert output.outcomes[0].items() >= (repeated | {"actual": actual, "observed_at": format_time(at)}).items()


def test_every_kind_of_event_is_written_as_its_struct():
    many = Calibration(levels=(0.5, 0.9), quantiles=(0.1, 0.5))
    joined = Engine(Policy(default=many, rules=(("b", OGD),), remembered_times=2))
    noisy = [replace(event, value=10.0 + place * 7 % 5) for place, event in enumerate(pairs(range(90)))]
    events = [*noisy, *pairs(range(3), series="b"), label(89, 99.0), label(0), forecast(90), forecast(90, issued=88)]
    output = joined.apply([*events, label(90, -50.0), label(91, 99.0), forecast(91), forecast(92, horizon=3)])
    dropped = joined.apply([upkeep_event(DROP, "a", 100 * HOUR)])
    assert {*kinds(output), *kinds(dropped)} == {"settled", "revision", "late_label", "unlabelled"}
    assert {one["missed"] for outcome in output.outcomes for one in outcome.get("intervals", ())} == {
        None,
        "below",
        "above",
    }
    assert_written_as_structs(output)
    assert_written_as_structs(dropped)


def test_every_day_that_an_event_may_name_is_spelt_as_format_time_spells_it():
    days = [time + time // DAY_MS * 7_654_321 % DAY_MS for time in range(EARLIEST, LATEST, DAY_MS)]
    joined = Engine(Policy(default=OGD, join_rules=1))  # which take no time for epoch seconds
    output = joined.apply([forecast_event("a", time, 1.0, time - time % 1000) for time in days])
    assert [(one.time, one.issued_at) for one in output.interval_structs] == [
        (format_time(time), format_time(time - time % 1000)) for time in days
    ]


def test_a_draft_spells_numbers_as_json_does():
    draft = Draft()
    for number in (math.nan, -math.inf, 1e22, -0.0):
        draft.put_float(number)
        put_int(draft.text, -10)
    draft.end_piece()
    assert draft.take().split() == [b"null-10null-101e22-10-0.0-10"]
    assert draft.take().split() == []
