"""Instants: epoch milliseconds inside, RFC 3339 outside."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Final

from eci_stream.errors import InputError

_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND: Final = timedelta(milliseconds=1)
_SHAPE: Final = re.compile(r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d(:\d\d(\.\d+)?)?([Zz]|[+-]\d\d(:?\d\d)?)?", re.ASCII)
_CACHE_SIZE: Final = 20_000

DAY_MS: Final = 86_400_000
FIRST_YEAR: Final = 1700
LAST_YEAR: Final = 2199
EARLIEST: Final = (datetime(FIRST_YEAR, 1, 1, tzinfo=UTC) - _EPOCH) // _MILLISECOND
LATEST: Final = (datetime(LAST_YEAR + 1, 1, 1, tzinfo=UTC) - _EPOCH) // _MILLISECOND - 1


class TimeError(InputError):
    """A value is no usable instant. The message reads on from the name of the field."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def parse_time(value: str | int, zone: tzinfo | None = None) -> int:
    """Read RFC 3339 text or epoch milliseconds. Digits below a millisecond are dropped."""
    time = _parse_text(value, zone) if isinstance(value, str) else value
    if not EARLIEST <= time <= LATEST:
        raise TimeError(
            "time_out_of_range",
            f"is outside the years {FIRST_YEAR} to {LAST_YEAR}; check the year, and give epoch times in milliseconds",
        )
    return time


def _parse_text(text: str, zone: tzinfo | None) -> int:
    try:
        if not _SHAPE.fullmatch(text):
            raise ValueError
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        raise TimeError("bad_time", "is not a time; write it like 2026-03-01T12:30:00Z") from None
    if moment.tzinfo is None:
        if zone is None:
            raise TimeError("no_time_zone", "has no time zone; add Z or an offset such as +10:00, or set ECI_TZ")
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise TimeError("bad_time", f"is repeated or skipped by a clock change in {zone}; add its offset")
    return (moment - _EPOCH) // _MILLISECOND


class _Texts(dict[int, str]):
    """A cache that costs one dict look-up on a hit. Most events of a batch share their times."""

    def __missing__(self, time: int) -> str:
        if len(self) >= _CACHE_SIZE:
            self.clear()
        day, rest = divmod(time, DAY_MS)
        text = self[time] = _day_text(day) + _clock_text(rest)
        return text


@lru_cache(maxsize=1024)
def _day_text(day: int) -> str:
    return f"{(_EPOCH + timedelta(day)).date()}T"


@lru_cache(maxsize=4096)
def _clock_text(milliseconds: int) -> str:
    seconds, fraction = divmod(milliseconds, 1000)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{clock}.{fraction:03}Z" if fraction else f"{clock}Z"


TIME_TEXTS: Final = _Texts()


def format_time(time: int) -> str:
    """UTC with `Z`, and a fraction only where there is one."""
    return TIME_TEXTS[time]
