"""What the engine keeps for one series."""

from dataclasses import dataclass
from struct import Struct
from typing import Any, Final, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from eci_stream.calibration.spec import Calibration
from eci_stream.engine.events import Horizon
from eci_stream.engine.policy import Policy
from eci_stream.engine.pool import CalibratorPool
from eci_stream.engine.time_set import TimeSet

NEVER: Final = 2**62
NO_TICKET: Final = -1

# One row per settled forecast, and one with the horizon_index REVISION per revised label.
SETTLED_ROW: Final = np.dtype(
    [("time", "<i8"), ("actual", "<f8"), ("observed_at", "<i8"), ("digest", "<u4"), ("horizon_index", "<u2")]
)
REVISION: Final = 0xFFFF
_ROW_BYTES: Final = SETTLED_ROW.itemsize
_pack_row: Final = Struct("<qdq4sH").pack_into
_TIME: Final = Struct("<q")
_TIME_OF_ROW: Final = Struct(f"<q{_ROW_BYTES - _TIME.size}x")
_SPARE_ROWS: Final = 12
_FIRST_BUFFER_BYTES: Final = 128 * _ROW_BYTES
_SCATTERED_HOLD_MS: Final = 300_000
_SCATTERED_BYTES: Final = 32_768 * _ROW_BYTES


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
    result: Any = None  # [labels_seen, calibrated, lower, upper, ...] once the pool has run; None is unbounded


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
        "early",
        "early_due",
        "forecast_clock",
        "forgotten",
        "horizons",
        "label_clock",
        "last_early_time",
        "marked_at",
        "marked_bytes",
        "name",
        "name_tag",
        "newest_settled",
        "policy",
        "pool",
        "rows",
        "scattered",
        "settled",
        "settled_room",
        "settled_size",
        "waiting",
        "waiting_count",
        "waiting_due",
        "wall_due",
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
        self.active_at = now

        self.settled = bytearray()
        self.settled_size = 0  # bytes in use
        self.settled_room = 0  # what that may reach before the buffer is grown or trimmed
        self.marked_at = self.marked_bytes = 0  # how much of `settled` was there at a past moment
        self.newest_settled = -NEVER
        self.forgotten = TimeSet()  # settled times that have left `settled`

        # How far the last label and forecast had come, and lower bounds on when a wait began: see expiry.py.
        self.scattered = False
        self.label_clock = -NEVER
        self.forecast_clock = -NEVER
        self.last_early_time = -NEVER
        self.waiting_due = NEVER
        self.early_due = NEVER
        self.wall_due = now

    def settled_at(self, time: int) -> NDArray[Any] | None:
        """The remembered rows for a time, oldest first."""
        if self.settled.find(_TIME.pack(time), 0, self.settled_size) < 0:
            return None
        rows = np.frombuffer(self.settled, SETTLED_ROW, self.settled_size // _ROW_BYTES)
        found: NDArray[Any] = rows[rows["time"] == time]
        return found if len(found) else None

    def remember(self, time: int, actual: float, observed_at: int, digest: bytes, horizon_index: int) -> None:
        if time > self.newest_settled:
            self.newest_settled = time
        if self.settled_size >= self.settled_room:
            self._make_room()
        _pack_row(self.settled, self.settled_size, time, actual, observed_at, digest, horizon_index)
        self.settled_size += _ROW_BYTES

    def _make_room(self) -> None:
        """Forget the oldest rows if there are too many. The buffer is reused, or the heap would fragment."""
        assert self.policy is not None
        kept = self.policy.remembered_times * max(len(self.rows), 1) * _ROW_BYTES
        limit, size = kept + _SPARE_ROWS * _ROW_BYTES, self.settled_size
        if size >= limit and (cut := self._cut_when_scattered(size - kept) if self.scattered else size - kept):
            times = [time for (time,) in _TIME_OF_ROW.iter_unpack(self.settled[:cut])]
            self.forgotten.add(times, self.policy.limits.gaps_per_series)
            self.settled[: size - cut] = self.settled[cut:size]
            size = self.settled_size = size - cut
        wanted = max(2 * size, _FIRST_BUFFER_BYTES)
        if size < limit:
            wanted = min(wanted, limit)
        if not size < len(self.settled) <= 2 * wanted:
            self.settled = self.settled[:size].ljust(wanted, b"\0")
        self.settled_room = min(limit, len(self.settled))

    def _cut_when_scattered(self, spare: int) -> int:
        """Another horizon's forecasts may still be on their way from another partition, so recent rows stay."""
        cut = 0
        if self.active_at >= self.marked_at + _SCATTERED_HOLD_MS:
            cut = min(spare, self.marked_bytes)
            self.marked_at, self.marked_bytes = self.active_at, self.settled_size
        if spare - cut > _SCATTERED_BYTES:
            cut = spare - _SCATTERED_BYTES // 2
        self.marked_bytes = max(self.marked_bytes - cut, 0)
        return cut

    def recalibrate(self, pool: CalibratorPool) -> None:
        """Move to another calibration. Unless it can use the old state, learning starts afresh."""
        old, self.pool = self.pool, pool
        keep = pool.calibration.keeps_state_of(old.calibration)
        old.retired += self.rows
        self.rows = [pool.states.take_filled(old.states.matrix[row] if keep else 0.0) for row in self.rows]
        for waiting in self.waiting.values():
            for forecast in waiting.values():
                if (ticket := forecast.ticket) != NO_TICKET:
                    forecast.ticket = pool.tickets.take_filled(old.tickets.matrix[ticket]) if keep else NO_TICKET
                    old.tickets.free.append(ticket)
