"""Coverage by time, by hour of the day and by lead: of one track, or of many together."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Final, Literal, NamedTuple, TypeAlias

import numpy as np

from eci_stream.audit.intervals import Intervals, judged, missed
from eci_stream.audit.report import lead_ranges
from eci_stream.calibration.leads import LEAD_NAMES

Axis: TypeAlias = Literal["time", "hour", "lead"]

_ORIGIN: Final = datetime(2000, 1, 1, tzinfo=UTC)  # of Postgres's times
_MICROSECOND: Final = timedelta(microseconds=1)
_HOUR_US: Final = 3_600_000_000
_MOST_STEPS: Final = 60
_STEPS: Final = {
    "minute": timedelta(minutes=1),
    "10 minutes": timedelta(minutes=10),
    "hour": timedelta(hours=1),
    "6 hours": timedelta(hours=6),
    "day": timedelta(days=1),
    "week": timedelta(weeks=1),
    "4 weeks": timedelta(weeks=4),
    "13 weeks": timedelta(weeks=13),
    "52 weeks": timedelta(weeks=52),
}


class Share(NamedTuple):
    label: str
    n: int
    coverage: float | None


@dataclass(frozen=True)
class Calendar:
    """A period cut into few enough steps to draw."""

    start: datetime
    step: str
    steps: int

    @classmethod
    def spanning(cls, first: datetime, last: datetime) -> "Calendar":
        step = next((name for name, size in _STEPS.items() if last - first <= _MOST_STEPS * size), "52 weeks")
        start = (first - (first - _ORIGIN) % min(_STEPS[step], _STEPS["day"])).astimezone(UTC)
        return cls(start, step, max((last - start) // _STEPS[step], 0) + 1)

    def labels(self) -> list[str]:
        size = _STEPS[self.step]
        form = "%Y-%m-%d" if size >= _STEPS["day"] else "%m-%d %H:%M"
        return [f"{self.start + place * size:{form}}" for place in range(self.steps)]


class Breakdown:
    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar
        sizes: dict[Axis, int] = {"time": calendar.steps, "hour": 24, "lead": len(LEAD_NAMES)}
        self._counts = {axis: np.zeros((2, size), np.int64) for axis, size in sizes.items()}

    def add(self, intervals: Intervals) -> None:
        rows, calendar = judged(intervals), self.calendar
        is_miss, since_start = missed(rows), rows["time"] - (calendar.start - _ORIGIN) // _MICROSECOND
        steps = (since_start // (_STEPS[calendar.step] // _MICROSECOND)).clip(0, calendar.steps - 1)
        hours = rows["time"] // _HOUR_US % 24
        for counts, places in zip(self._counts.values(), (steps, hours, lead_ranges(rows)), strict=True):
            counts[0] += np.bincount(places, minlength=counts.shape[1])
            counts[1] += np.bincount(places[is_miss], minlength=counts.shape[1])

    @property
    def total(self) -> Share:
        return _share("all", *self._counts["hour"].sum(axis=1).tolist())

    def by(self, axis: Axis) -> list[Share]:
        """Every step and every hour, but only the leads that occur."""
        labels = {"time": self.calendar.labels(), "hour": [f"{hour:02}" for hour in range(24)], "lead": LEAD_NAMES}
        shares = map(_share, labels[axis], *self._counts[axis].tolist())
        return [share for share in shares if share.n or axis != "lead"]


def _share(label: str, n: int, misses: int) -> Share:
    return Share(label, n, (n - misses) / n if n else None)
