"""Reads a time that a user gives, in whatever form. Inside, an instant is whole milliseconds since the epoch."""

import re
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta, tzinfo
from numbers import Integral
from typing import TYPE_CHECKING, Any, Final, TypeAlias

from eci_stream.errors import InputError

if TYPE_CHECKING:
    from numpy import datetime64
else:
    datetime64 = Any  # Importing numpy would slow the start of every command.

Time: TypeAlias = datetime | date | datetime64 | str | int

EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)
MILLISECOND: Final = timedelta(milliseconds=1)

# The years 1980 to 2099, counted in seconds.
SECONDS_FROM: Final = 315_532_800
SECONDS_UNTIL: Final = 4_102_444_800

_HOUR_MS: Final = 3_600_000
_YEAR_MS: Final = 366 * 24 * _HOUR_MS
_LARGEST: Final = 2**53  # The kernel holds times as floats.
_RFC_3339: Final = re.compile(r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d(:\d\d(\.\d+)?)?([Zz]|[+-]\d\d(:?\d\d)?)?", re.ASCII)
_COUNT: Final = re.compile(r"[\d.]{9,}")  # Python would read 1701011200000 as 12 January 1701.


class TimeError(InputError):
    """A value is no usable instant. The message reads on from the name of the field."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def epoch_ms(time: Any, zone: tzinfo | None) -> int:
    """The instant of a datetime, a date, a pandas or numpy time, ISO 8601 text, or whole epoch milliseconds.

    A time with no zone of its own is read in `zone`, and refused if that is None. Digits below a millisecond are
    dropped.
    """
    # The two commonest kinds come first, for speed.
    if type(time) is int and abs(time) < _LARGEST:
        return time
    if type(time) is datetime and time.tzinfo is not None:
        return (time - EPOCH) // MILLISECOND
    if getattr(getattr(time, "dtype", None), "kind", None) == "M" and not time.shape:  # numpy's, which has no zone
        time = time.astype("datetime64[ms]").tolist()
    if isinstance(time, str):
        time = parse_iso(time)
    if isinstance(time, date) and time == time:  # pandas' NaT is a datetime.
        return (_placed(time, zone) - EPOCH) // MILLISECOND
    if isinstance(time, float) and time.is_integer():  # One missing value turns a column of integers into floats.
        time = int(time)
    if isinstance(time, Integral) and not isinstance(time, bool) and abs(int(time)) < _LARGEST:
        return int(time)
    raise TimeError("bad_time", "is not a time; give ISO 8601 text, a datetime or whole epoch milliseconds")


def parse_iso(text: str, *, rfc_3339: bool = False) -> datetime:
    """A date or time as written, with a zone only if it states one. Events are held to RFC 3339's spelling."""
    try:
        if _RFC_3339.fullmatch(text) or not (rfc_3339 or _COUNT.fullmatch(text)):
            return datetime.fromisoformat(text.upper())
    except ValueError:
        pass
    raise TimeError("bad_time", "is not a time; write it like 2026-03-01T12:30:00Z")


def check_not_seconds(time: int, known_at: int | None, counts_from_zero: Callable[[], bool] = bool) -> None:
    """Refuse epoch seconds, which as milliseconds fall in the first weeks of 1970.

    A program that counts its times from 0 passes through those weeks too. It shows by an earlier time in the same
    series, or by a whole hour. `known_at` is when the event was made, if that is known.
    """
    if not SECONDS_FROM <= time < SECONDS_UNTIL:
        return
    is_near_if_seconds = known_at is not None and abs(1000 * time - known_at) < _YEAR_MS
    if (time % _HOUR_MS or is_near_if_seconds) and not counts_from_zero():
        raise TimeError(
            "epoch_seconds",
            f"is {time}, which looks like epoch seconds ({datetime_of(1000 * time):%Y-%m-%d}); give milliseconds, "
            "or text like 2026-03-01T12:30:00Z",
        )


def is_real_date(time: int) -> bool:
    """Whether it is too late to be seconds, or to be counted from 0: 1980 or after."""
    return time >= 1000 * SECONDS_FROM


def datetime_of(instant: int) -> datetime:
    """In UTC. Raises OverflowError outside the years 1 to 9999."""
    return EPOCH + instant * MILLISECOND


def _placed(time: date, zone: tzinfo | None) -> datetime:
    if isinstance(time, datetime) and time.tzinfo is not None:
        return time
    if zone is None:
        raise TimeError("no_time_zone", "has no time zone; add Z or an offset such as +10:00, or set ECI_TZ")
    moment = datetime.combine(time, time.time() if isinstance(time, datetime) else EPOCH.time(), zone)
    if zone is not UTC and moment.replace(fold=0).utcoffset() != moment.replace(fold=1).utcoffset():
        raise TimeError("bad_time", f"is repeated or skipped by a clock change in {zone}; add its offset")
    return moment
