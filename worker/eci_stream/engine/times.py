"""The times of events: the years that they may fall in, and their RFC 3339 text."""

from datetime import UTC, date, tzinfo
from functools import lru_cache
from typing import Final

from eci_stream.instants import TimeError, datetime_of, epoch_ms, parse_iso

_CACHE_SIZE: Final = 20_000

DAY_MS: Final = 86_400_000
FIRST_YEAR: Final = 1700
LAST_YEAR: Final = 2199
EARLIEST: Final = epoch_ms(date(FIRST_YEAR, 1, 1), UTC)
LATEST: Final = epoch_ms(date(LAST_YEAR + 1, 1, 1), UTC) - 1


def parse_time(value: str | int, zone: tzinfo | None = None) -> int:
    """Read RFC 3339 text or epoch milliseconds. Digits below a millisecond are dropped."""
    time = epoch_ms(parse_iso(value, rfc_3339=True), zone) if isinstance(value, str) else value
    if not EARLIEST <= time <= LATEST:
        raise TimeError(
            "time_out_of_range",
            f"is outside the years {FIRST_YEAR} to {LAST_YEAR}; check the year, and give epoch times in milliseconds",
        )
    return time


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
    return f"{datetime_of(day * DAY_MS).date()}T"


@lru_cache(maxsize=4096)
def _clock_text(milliseconds: int) -> str:
    seconds, fraction = divmod(milliseconds, 1000)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{clock}.{fraction:03}Z" if fraction else f"{clock}Z"


TIME_TEXTS: Final = _Texts()


def format_time(time: int) -> str:
    """UTC with `Z`, and a fraction only where there is one."""
    return TIME_TEXTS[time]
