"""What the engine keeps for one series."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Final, TypeAlias

import msgspec

from eci_stream.calibration.columns import NO_TICKET
from eci_stream.calibration.feed_watch import FeedWatch
from eci_stream.calibration.held_labels import HeldLabels
from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import Horizon
from eci_stream.engine.health.vitals import Vitals
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import CalibratorPool
from eci_stream.engine.time_set import TimeSet

NEVER: Final = 2**62


class IssuedForecast(msgspec.Struct, gc=False):
    """A forecast whose interval is published, and all that is needed to judge it and learn from it."""

    digest: bytes
    series: str
    time: int
    horizon: Horizon
    issued_at: int
    value: float
    arrived: int
    horizon_index: int
    ticket: int  # its row of pool.tickets
    calibration: Calibration
    result: Any = None  # the kernel's row, once the pool has run; None is unbounded


class Lesson(msgspec.Struct, gc=False):
    """A settled forecast's ticket, which is about to learn its label."""

    horizon_index: int
    ticket: int
    superseded: bool


@dataclass(slots=True)
class EarlyLabel:
    """A label with no forecast yet, and the revisions that followed it."""

    arrived: int
    observed_at: int
    values: dict[tuple[float, int | None], int]  # (value, observed_at if dated) -> observed_at, in order of arrival


Waiting: TypeAlias = dict[bytes, IssuedForecast]


class Series:
    """A calibrator for each horizon, the events that wait for their other half, and the times settled lately."""

    __slots__ = (
        "active_at",
        "counts_from_zero",
        "early",
        "early_due",
        "fingerprints",
        "forecast_clock",
        "forgotten",
        "held",
        "horizons",
        "label_clock",
        "label_delay",
        "last_early_time",
        "marked_at",
        "marked_bytes",
        "name",
        "name_tag",
        "newest_settled",
        "policy",
        "pool",
        "resumed_at",
        "rows",
        "scattered",
        "settled",
        "settled_room",
        "settled_size",
        "trim_at",
        "vitals",
        "waiting",
        "waiting_count",
        "waiting_due",
        "wall_due",
        "watch",
    )

    def __init__(self, name: str, pool: CalibratorPool, now: int) -> None:
        self.name = name
        self.name_tag = name.encode() + b"\0"  # its part of a forecast's id
        self.pool = pool
        self.policy: Policy | None = None  # the policy that `pool` was last checked against
        self.horizons: dict[str, int] = {}  # horizon -> index into `rows`
        self.rows: list[int] = []  # each horizon's row of pool.states
        self.waiting: dict[int, Waiting] = {}
        self.early: dict[int, EarlyLabel] = {}
        self.waiting_count = 0  # forecasts and labels
        self.held: HeldLabels[Lesson] | None = None
        self.active_at = now
        self.counts_from_zero = False  # so its times in January 1970 are not epoch seconds
        self.watch: FeedWatch | None = None
        self.vitals = Vitals()

        # See forgetting.py.
        self.settled = bytearray()
        self.settled_size = 0  # bytes in use
        self.settled_room = 0  # what that may reach before the buffer is grown or trimmed
        self.trim_at = 0
        self.marked_at = self.marked_bytes = 0  # how much of `settled` was there at a past moment
        self.newest_settled = -NEVER
        self.forgotten = TimeSet()  # settled times that have left `settled`
        self.fingerprints: dict[int, bytes] = {}  # of their forecasts, by day

        # How far the last label and forecast had come, and lower bounds on when a wait began: see expiry.py.
        self.scattered = False
        self.label_clock = -NEVER
        self.resumed_at = -NEVER  # where the labels went on after their last long gap
        self.label_delay = 0  # of the last label, from its time
        self.forecast_clock = -NEVER
        self.last_early_time = -NEVER
        self.waiting_due = NEVER
        self.early_due = NEVER
        self.wall_due = now

    def ticket_holders(self) -> Iterator[IssuedForecast | Lesson]:
        for waiting in self.waiting.values():
            yield from (forecast for forecast in waiting.values() if forecast.ticket != NO_TICKET)
        for label in (self.held or {}).values():
            yield from label.lessons

    def watched(self) -> FeedWatch:
        if self.watch is None:
            self.watch = FeedWatch(self.name)
        return self.watch
