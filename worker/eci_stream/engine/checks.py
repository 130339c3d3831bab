"""Checks on an event that need no state. Kafka records and rows of a file pass the same ones."""

import re
from math import isnan
from typing import Final

from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import LABEL, Event
from eci_stream.engine.policy import Limits
from eci_stream.engine.times import EARLIEST, LATEST, parse_time
from eci_stream.instants import TimeError

_UNSTORABLE: Final = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_LARGEST_HORIZON: Final = 2**53 - 1


class Refused(Exception):
    """An event cannot be used. `reason` is a stable code; the message names the field and the fix."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Skipped(Exception):
    """A record rightly holds no event, as a tombstone does. It is counted, and is no rejection."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


def check_name(field: str, name: str, limits: Limits) -> None:
    if not name:
        raise Refused("bad_name", f'"{field}" is empty; give it a name.')
    if len(name) > limits.name_length:
        raise Refused(
            "name_too_long",
            f'"{field}" has {len(name)} characters; shorten it to {limits.name_length} or raise limits.name_length.',
        )
    if found := _UNSTORABLE.search(name):
        raise Refused("bad_name", f'"{field}" holds the character U+{ord(found[0]):04X}, which is not text; remove it.')


def check_horizon(horizon: str | int, limits: Limits) -> None:
    if isinstance(horizon, str):
        check_name("horizon", horizon, limits)
    elif abs(horizon) > _LARGEST_HORIZON:
        raise Refused("bad_name", '"horizon" is too large an integer for JSON readers; send it as a string.')


def check_number(field: str, number: float, limits: Limits) -> None:
    if number != number or abs(number) == float("inf"):
        raise Refused("not_finite", f'"{field}" is {number}; send a finite number, or no event if it is missing.')
    if abs(number) > limits.magnitude:
        raise Refused(
            "value_too_large", f'"{field}" is beyond ±{limits.magnitude:g}; correct it or raise limits.magnitude.'
        )


def check_band(lower: float, upper: float, limits: Limits) -> None:
    if isnan(lower) != isnan(upper):
        missing, given = ("lower", "upper") if isnan(lower) else ("upper", "lower")
        raise Refused("missing_field", f'"{missing}" is missing beside "{given}"; send both ends of a band or neither.')
    if not isnan(lower):
        check_number("lower", lower, limits)
        check_number("upper", upper, limits)


def check_positive(forecast: Event, calibration: Calibration) -> None:
    for field in ("value", "lower", "upper") if calibration.band else ("value",):
        number = getattr(forecast, field)
        if number == number and not calibration.admits(number):
            raise Refused(
                "not_positive", f'"{field}" is {number}, and the series is on a log scale; correct it or turn log off.'
            )


def check_event(event: Event, limits: Limits) -> None:
    """Check an event that did not come through the decoder."""
    at, series, time, value, horizon = event.known_at, event.series, event.time, event.value, event.horizon
    lower, upper = event.lower, event.upper
    if not (0 < len(series) <= limits.name_length and series.isprintable()):
        check_name("series", series, limits)
    if not abs(value) <= limits.magnitude:
        check_number("value", value, limits)
    if horizon is not None:
        check_horizon(horizon, limits)
    if lower == lower or upper == upper:
        check_band(lower, upper, limits)
    if not (EARLIEST <= time <= LATEST and EARLIEST <= at <= LATEST):
        for field, instant in (("time", time), ("observed_at" if event.kind == LABEL else "issued_at", at)):
            try:
                parse_time(instant)
            except TimeError as error:
                raise Refused(error.reason, f'"{field}" {error}.') from None
