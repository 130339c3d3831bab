"""Short ways to write events. Times are in hours."""

from hypothesis import strategies as st
from msgspec.structs import replace

from eci_stream.calibration.spec import Calibration
from eci_stream.engine.core import Engine
from eci_stream.engine.events import forecast_event, label_event
from eci_stream.engine.policy import Limits, Policy

HOUR = 3_600_000
# With this method, a label that misses moves the bounds by a known amount.
OGD = Calibration(method="ogd", rate=1.0)


def engine(calibration=OGD, limits=None, **policy):
    return Engine(Policy(default=calibration, limits=Limits(**(limits or {})), **policy))


def forecast(hour, value=10.0, issued=None, series="a", **more):
    return forecast_event(series, hour * HOUR, value, (hour - 1 if issued is None else issued) * HOUR, **more)


def label(hour, value=12.0, observed=None, series="a"):
    return label_event(series, hour * HOUR, value, (hour if observed is None else observed) * HOUR)


def undated(event, at):
    """The event as it is when the record's timestamp stands in for issued_at or observed_at."""
    return replace(event, known_at=at, dated=False)


def pairs(hours, **more):
    return [event for hour in hours for event in (forecast(hour, **more), label(hour, **more))]


def kinds(output):
    return [outcome["kind"] for outcome in output.outcomes]


def reasons(output):
    return [reason for _, reason, _ in output.refusals]


_hours, _series = st.integers(0, 40), st.sampled_from(["a", "b/é", "c"])
_values = st.sampled_from([1.0, 2.5, -3.0, 0.0, 1e6])
any_event = st.one_of(
    st.builds(forecast, _hours, _values, st.none() | _hours, _series, horizon=st.sampled_from([None, 1, "d+2"])),
    st.builds(label, _hours, _values, st.none() | _hours, _series),
)
